"""The search for cosmic rays and flashes."""

from typing import Any

import numpy as np
from astropy import log

from .. import checks
from ..bvector import BVector
from ..cube import RampCube
from ..illumination import Illumination
from ..kernels.pool import serial_blas
from ..solvers.rates import jump_search
from ..solvers.stream import Block
from ..solvers.survey import survey
from .light import fit_illumination
from .rates import curve_map
from .streams import electron_stages, finish, pending, ramps_of


@serial_blas()
def flag_jumps(
    cube: RampCube,
    b: BVector | Illumination | np.ndarray | None = None,
    *,
    background: str | BVector | None = None,
    threshold: float = 4.5,
    add_keyword: Any = True,
) -> RampCube:
    """Flag cosmic rays, snowballs and flashes, allowing for the changing light.

    Each difference is tested by how much chi-squared drops when it is left out
    (Brandt 2024), and so is each pair around an averaged group. A pixel needs three
    usable differences. Where no curve describes a pixel, only what stands out from
    its own scatter is flagged.

    A snowball is a clump that leaps to saturation; its halo loses that interval.
    A flash adds the same to every pixel; the whole frame loses that interval.

    Parameters
    ----------
    cube : `RampCube`
        The exposure, with a read noise, and a gain if in adu.
    b : `BVector`, array-like or `Illumination`, optional
        How the light varied. By default it is measured as for an image; for fibers,
        pass ``fit_illumination(cube, traces)``.
    background : "constant" or `BVector`, optional
        A second curve beside a single ``b``, as in `fit_ramp`.
    threshold : float, optional
        In standard deviations, up or down. Each clean difference is flagged with the
        Gaussian probability of that: 7 in a million at 4.5.
    add_keyword : bool, str, dict or `~ccdproc.Keyword`, optional
        What to record in the metadata, as in ccdproc. By default, the call.

    Returns
    -------
    cube : `RampCube`
        With `Flag.JUMP` or `Flag.FLASH` on the read after each event. Those reads
        are not masked: the fits skip just the difference that ends there.
    """
    ramps, stages = electron_stages(cube)
    threshold = checks.positive("threshold", threshold)
    if b is None and background is None:
        b = fit_illumination(cube)
    elif b is None:
        b = fit_illumination(cube).bvectors[0]
    model = curve_map(cube, b, background)
    if isinstance(b, Illumination):
        model, events = b._search, b._events
    else:
        events = survey(ramps_of(cube)).events
    search, flashes = jump_search(ramps, model, threshold), np.flatnonzero(events.flash).tolist()
    if flashes:
        log.info(f"A flash lit the field in intervals {flashes}, which will not be used.")

    def stage(block: Block) -> None:
        electrons = Block(block.window, block.reads.copy(), block.flags) if stages else block
        for convert in stages:
            convert(electrons)
        events.flag(electrons)
        search(electrons)

    result = pending(cube, ramps.stream.then(stage), changed=False)
    arguments = {"b": b, "background": background, "threshold": threshold, "flashes": flashes}
    return finish(result, add_keyword, "flag_jumps", per_read=True, **arguments)
