"""The options of `ramp_process`, which documents them."""

from dataclasses import dataclass

from ...core.cube import RampCube
from ...support.types import Map, Mask, Meta, Normalization, Number, Numbers, Path


@dataclass(frozen=True)
class Options:
    """The keywords as they were given; each step puts its own through the door."""

    model: str
    normalize: Normalization
    regions: Numbers | Path | None
    drop: int | None
    drop_last: int | None
    bad_reads: bool
    saturation: Map | None
    reference: bool | Meta | None
    linearity: Numbers | Meta | Path | bool | None
    dark: Map | RampCube | None
    mask: Mask | Path | None
    gain: Map | None
    read_noise: Map | None
    jumps: bool | Number
    lamp: bool | None
    adapt: bool
    scattered: bool
    stripes: bool | Mask | Path
