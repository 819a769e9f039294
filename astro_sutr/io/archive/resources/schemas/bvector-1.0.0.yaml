%YAML 1.1
---
$schema: http://stsci.edu/schemas/asdf/asdf-schema-1.1.0
id: asdf://astro_sutr/schemas/bvector-1.0.0
title: An illumination curve
description: |
  One factor for each read difference.
examples:
  - - A light that halves
    - asdf-standard-1.6.0
    - |
      !<asdf://astro_sutr/tags/bvector-1.0.0>
        value: !core/ndarray-1.1.0 [1.0, 0.5]
        covariance: !core/ndarray-1.1.0 [[0.0, 0.0], [0.0, 0.01]]
        intervals: !core/ndarray-1.1.0 [[10.0, 20.0], [20.0, 30.0]]
        meta: {}
type: object
properties:
  value:
    description: The factors.
    tag: tag:stsci.edu:asdf/core/ndarray-1.*
    ndim: 1
    datatype: float64
  covariance:
    description: Their covariance.
    tag: tag:stsci.edu:asdf/core/ndarray-1.*
    ndim: 2
    datatype: float64
  intervals:
    description: Start and end of each interval, in seconds since reset.
    tag: tag:stsci.edu:asdf/core/ndarray-1.*
    ndim: 2
    datatype: float64
  start:
    description: When the detector was reset.
    allOf:
      - $ref: "common-1.0.0#/definitions/time"
  meta:
    description: Notes, header values and the log of steps.
    type: object
required: [value, covariance, meta]
...
