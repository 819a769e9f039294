"""The search for cosmic rays and flashes."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import log

from ..core.bvector import BVector
from ..core.cube import RampCube
from ..core.illumination import Illumination, plan_of
from ..solvers.base.stream import Block
from ..solvers.light.sources import find_sources
from ..solvers.light.survey import survey
from ..solvers.rates.frame import Rates
from ..solvers.rates.hits import find_hits
from ..solvers.rates.jumps import Jumps
from ..solvers.rates.learning import learn
from ..solvers.rates.plan import Plan
from ..support import arguments
from ..support.checks import check
from ..support.types import (
    Keyword,
    Number,
    Numbers,
    Path,
)
from ..support.working import working
from .light import fit_illumination
from .rates import model_of
from .streams import finish, judged_stream, pending, ramps_of

THRESHOLD = 4.5  # sigma, as in Brandt (2024): 7 false alarms in a million differences


def _plan_for(cube: RampCube, b: Any, background: Any) -> Plan:
    model = model_of(cube, b, background)  # which also checks that they belong to the cube
    if isinstance(b, Illumination):
        return plan_of(b)
    ramps = ramps_of(cube)
    first_look = survey(ramps)
    excess, level = find_sources(first_look, first_look.usable, None, ramps.image).light()
    terms = learn(first_look.steadied(ramps), first_look, model, excess, level)
    model, reads = replace(model, terms=terms), np.arange(cube.shape[0])
    return Plan(first_look, model, excess, first_look.seen, reads, given=True)


@working()
def with_verdict(
    cube: RampCube, b: Any, background: Any, threshold: float | None
) -> tuple[RampCube, dict[str, Any], Rates]:
    """Return a pending cube with its events and misfits flagged, its log, and the rates so far.

    Without a ``threshold`` nothing is taken for an event, and only misfits are flagged.
    """
    plan = _plan_for(cube, b, background)
    ramps = ramps_of(cube).keep(plan.reads)
    events = plan.survey.events
    ramps = replace(plan.survey.steadied(ramps), stream=ramps.stream.then(events.flag))
    verdict = find_hits(ramps, plan, threshold or THRESHOLD)
    flashes = (plan.reads[1:][events.flash != 0] - 1).tolist()
    if threshold is None:
        verdict = replace(verdict, hits=Jumps.join([]), kept=0, starlike=0)
    elif flashes:
        log.info(f"A flash lit the field in intervals {flashes}, which will not be used.")

    def stage(block: Block) -> None:
        whole = len(plan.reads) == len(block.flags)
        part = block if whole else replace(block, flags=block.flags[plan.reads])
        if threshold is not None:
            events.flag(part)
        verdict.flag(part)
        if not whole:
            block.flags[plan.reads] = part.flags

    check(
        "jumps_kept",
        verdict.kept,
        f"{verdict.kept:,} pixels have jumps, too many among pixels of their brightness to be "
        "cosmic rays, so those differences were kept, along with any true hits. The light may "
        "change from pixel to pixel, or the noise may be understated.",
    )
    check(
        "wide_hits",
        verdict.starlike,
        f"{verdict.starlike:,} of the hits that were removed are as wide as a star. They may be "
        "showers or small snowballs; if a source was lit for just one interval, use jumps=False.",
    )
    result = pending(cube, judged_stream(cube).then(stage), changed=False)
    return result, {"flashes": flashes, "kept": verdict.kept}, verdict.rates


def flag_jumps(
    cube: RampCube,
    b: BVector | Illumination | Numbers | Path | None = None,
    *,
    background: BVector | Numbers | Path | None = None,
    threshold: Number = THRESHOLD,
    add_keyword: Keyword = True,
) -> RampCube:
    """Flag cosmic rays, snowballs and flashes, allowing for the changing light.

    Each difference is tested by how much chi-squared drops when it is left out
    (Brandt 2024), and so is each pair around an averaged group. A pixel needs three
    usable differences. The test is made under the covariance that the rates are fitted
    with, which allows for as much departure from the curves as the frame shows. Jumps
    that are wide, that move, or that are too many to be cosmic rays are light: they are kept,
    and their pixels get `Flag.POOR_FIT`.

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

    Warns
    -----
    SutrWarning
        If jumps were kept for their number, or some that were flagged may be light.
    """
    return search_cube(cube, b, background, threshold, add_keyword)[0]


@working()
def search_cube(
    cube: RampCube, b: Any, background: Any, threshold: Number, add_keyword: Keyword
) -> tuple[RampCube, Rates]:
    """Do the work of `flag_jumps`. Also return the rates with no hit removed."""
    arguments.instance("cube", cube, RampCube)
    threshold = arguments.positive("threshold", threshold)
    logged: dict[str, Any] = {"b": b, "background": background, "threshold": threshold}
    if b is None and background is None:
        b = fit_illumination(cube)
    elif b is None:
        b = fit_illumination(cube).bvectors[0]
    result, found, rates = with_verdict(cube, b, background, threshold)
    return finish(result, add_keyword, "flag_jumps", per_read=True, **logged, **found), rates
