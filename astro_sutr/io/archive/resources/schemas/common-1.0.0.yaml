%YAML 1.1
---
$schema: http://stsci.edu/schemas/asdf/asdf-schema-1.1.0
id: asdf://astro_sutr/schemas/common-1.0.0
title: Shared definitions
description: |
  Parts that several schemas use.
definitions:
  quantity:
    type: object
    properties:
      value:
        description: The numbers.
        tag: tag:stsci.edu:asdf/core/ndarray-1.*
      unit:
        description: Their unit, as astropy writes it.
        type: string
    required: [value, unit]
  time:
    description: A Julian date in two parts, which add up to it.
    type: object
    properties:
      jd1: {type: number}
      jd2: {type: number}
      scale: {type: string}
    required: [jd1, jd2, scale]
...
