%YAML 1.1
---
$schema: http://stsci.edu/schemas/asdf/asdf-schema-1.1.0
id: asdf://astro_sutr/schemas/detector-1.0.0
title: The calibration of a detector
description: |
  Maps have one shape. What is not known is left out.
examples:
  - - A gain alone
    - asdf-standard-1.6.0
    - |
      !<asdf://astro_sutr/tags/detector-1.0.0>
        gain: {value: !core/ndarray-1.1.0 [[1.9, 2.0]], unit: electron / adu}
        undetermined: {}
        provenance: {inputs: []}
type: object
properties:
  gain:
    description: Electrons per adu.
    allOf:
      - $ref: "common-1.0.0#/definitions/quantity"
  read_noise:
    description: Noise of a single read.
    allOf:
      - $ref: "common-1.0.0#/definitions/quantity"
  dark:
    description: Dark current, as a rate.
    allOf:
      - $ref: "common-1.0.0#/definitions/quantity"
  dark_error:
    description: Its standard deviation.
    allOf:
      - $ref: "common-1.0.0#/definitions/quantity"
  saturation:
    description: The raw level from which reads are not used.
    allOf:
      - $ref: "common-1.0.0#/definitions/quantity"
  hot:
    description: True for a high dark current.
    tag: tag:stsci.edu:asdf/core/ndarray-1.*
    ndim: 2
    datatype: bool8
  dead:
    description: True for little response to light.
    tag: tag:stsci.edu:asdf/core/ndarray-1.*
    ndim: 2
    datatype: bool8
  telegraph:
    description: True for an unsteady level.
    tag: tag:stsci.edu:asdf/core/ndarray-1.*
    ndim: 2
    datatype: bool8
  mask:
    description: True for all bad pixels.
    tag: tag:stsci.edu:asdf/core/ndarray-1.*
    ndim: 2
    datatype: bool8
  linearity:
    description: Polynomial in the adu above the level at reset, lowest power first.
    tag: tag:stsci.edu:asdf/core/ndarray-1.*
    max_ndim: 3
  linear_to:
    description: The adu up to which it was measured.
    allOf:
      - $ref: "common-1.0.0#/definitions/quantity"
  settling:
    description: What all pixels gain after a reset.
    type: object
    properties:
      times:
        description: Since reset.
        allOf:
          - $ref: "common-1.0.0#/definitions/quantity"
      offsets:
        description: The adu gained by then.
        allOf:
          - $ref: "common-1.0.0#/definitions/quantity"
    required: [times, offsets]
  coupling:
    description: The share of a pixel's charge that shows in each of four neighbors.
    type: number
  persistence:
    description: After a time t, scale * rate(fluence) * ((t + delay) / (time + delay)) ** -power.
    type: object
    properties:
      fluence:
        description: Electrons in the earlier exposure.
        allOf:
          - $ref: "common-1.0.0#/definitions/quantity"
      rate:
        description: The persistence after each.
        allOf:
          - $ref: "common-1.0.0#/definitions/quantity"
      time:
        description: When it has that rate.
        allOf:
          - $ref: "common-1.0.0#/definitions/quantity"
      delay:
        description: Added to the times.
        allOf:
          - $ref: "common-1.0.0#/definitions/quantity"
      power: {type: number}
      error:
        description: The share by which a prediction may be off.
        type: number
      scale:
        description: A factor for each pixel.
        tag: tag:stsci.edu:asdf/core/ndarray-1.*
    required: [fluence, rate, time, delay, power, error]
  reference:
    description: Whether reference pixels were subtracted, or the keywords for that.
    type: [boolean, object]
  undetermined:
    description: Why each of some things could not be measured.
    type: object
    additionalProperties: {type: string}
  provenance:
    description: How it came about.
    type: object
required: [undetermined, provenance]
...
