"""Fitting the rates, given the light curves."""

from typing import Any

import numpy as np
from astropy.nddata import StdDevUncertainty

from ..core.bvector import BVector, as_curve, matching
from ..core.cube import RampCube, state_of
from ..core.illumination import Illumination, plan_of
from ..core.image import RateImage
from ..solvers.base import linear
from ..solvers.base.mixtures import CurveMap
from ..solvers.rates import frame
from ..solvers.rates.lags import source_lags
from ..solvers.rates.model import Model
from ..support import arguments, units
from ..support.exceptions import SutrError
from ..support.provenance import log_step
from ..support.types import (
    Keyword,
    Numbers,
    Path,
)
from ..support.working import working
from .joint import background_curve
from .streams import as_map, frame_shape, ramps_of, timing_of
from .sums import note_shared_noise


def model_of(cube: RampCube, b: Any, background: Any) -> Model:
    """Return the model for the arguments ``b`` and ``background``."""
    count, shape = cube.shape[0] - 1, frame_shape(cube)
    if isinstance(b, Illumination):
        if background is not None:
            raise SutrError("an Illumination holds its own background; leave out background=.")
        matching("b", b.bvectors[0], count, cube.intervals)
        model = plan_of(b).for_rates
        if model.curves.index.shape != shape:
            raise SutrError(
                f"b is for {model.curves.index.shape} pixels, not {shape}; measure it on this cube."
            )
        return model
    value = np.ones(count) if b is None else matching("b", b, count, cube.intervals).value
    if not np.any(value > 1e-30):
        raise SutrError("b has no positive value; it must show some light.")
    other = None if background is None else background_curve(cube, background)
    return Model(CurveMap.uniform(shape, value, other), timing_of(cube), np.ones(count, bool))


def _pixel_wcs(cube: RampCube) -> Any:
    wcs, axes = cube.wcs, len(cube.shape) - 1
    return wcs.sub(axes) if getattr(wcs, "naxis", 0) > axes > 0 else wcs


def fit_ramp(
    cube: RampCube,
    b: BVector | Illumination | Numbers | Path | None = None,
    *,
    background: BVector | Numbers | Path | None = None,
    weighting: str = "optimal",
    propagate: str | None = None,
    fallback: bool = False,
    add_keyword: Keyword = True,
) -> RateImage:
    """Fit each pixel's rate, given how the light varied.

    Parameters
    ----------
    cube : `RampCube`
        The exposure, with a read noise, and a gain if in adu.
    b : `BVector`, array-like or `Illumination`, optional
        One curve for all pixels, or the curves of a whole detector. Without it
        this is the optimal fit for steady light (Brandt 2024). Between averaged
        groups, a factor is the mean illumination from the middle of one group to
        the middle of the next. With an `Illumination`, the fit also allows for the
        pixels' departure from the curves, and takes out offsets that all of them share.
    background : "constant" or `BVector`, optional
        A second curve, for sky or dark current. Each pixel is then fitted with both,
        and its rate is the sum of their amplitudes.
    weighting : {"optimal", "equal"}, optional
        "equal" fits a line to the reads with equal weights, and reports the
        variance that this has, photon noise included.
    propagate : {None, "tridiagonal", "full"}, optional
        Whether to add b's covariance to the data's, in its three central diagonals
        or whole. The paper advises against it unless b is known to worse than 10%.
        "full" costs the cube of the number of reads for each pixel.
    fallback : bool, optional
        Whether pixels that fit very badly (probability under 1e-6) get
        `Flag.POOR_FIT` and the plain mean of their differences, which holds for
        any light curve. So do those that `flag_jumps` gave that flag.
    add_keyword : bool, str, dict or `~ccdproc.Keyword`, optional
        What to record in the metadata, as in ccdproc. By default, the call.

    Returns
    -------
    image : `RateImage`
        The rate at b = 1, in electron/s. For a b of mean 1 that is the average over
        the exposure, or the part of it that was seen (``SUTRTIME``). Negative rates are kept.
    """
    return fit_rates(cube, b, background, weighting, propagate, fallback, add_keyword)[0]


@working()
def fit_rates(
    cube: RampCube,
    b: Any,
    background: Any = None,
    weighting: str = "optimal",
    propagate: str | None = None,
    fallback: bool = False,
    add_keyword: Keyword = True,
    *,
    searched: frame.Rates | None = None,
) -> tuple[RateImage, np.ndarray | None]:
    """Do the work of `fit_ramp`. With an `Illumination`, also return the `source_lags`.

    The rates that the cube was ``searched`` with spare fitting the pixels without hits again.
    """
    ramps = ramps_of(cube)
    arguments.choice("weighting", weighting, ["optimal", "equal"])
    arguments.choice("propagate", propagate, [None, "tridiagonal", "full"])
    fallback = arguments.switch("fallback", fallback)
    b = as_curve("b", b) if arguments.is_path(b) else b
    model = model_of(cube, b, background)
    plan = plan_of(b) if isinstance(b, Illumination) else None
    ramps = ramps if plan is None else ramps.keep(plan.reads)
    timing = ramps.timing
    curve = model.curves.shapes[0, 0]
    if (weighting == "equal" or propagate) and (
        background is not None or isinstance(b, Illumination)
    ):
        raise SutrError("weighting='equal' and propagate= work with one curve and no background.")
    shared_error, adaptive = 0.0, plan is not None and not plan.constant
    rates = searched or frame.Rates.empty(ramps.shape)
    if searched and plan is not None and model is plan.model:
        estimator = frame.revising(model, searched, ramps.shape[1])
    elif propagate is None and weighting == "equal":
        estimator = lambda chunk, _: linear.equal_weights(chunk.whole, timing, curve)  # noqa: E731
    elif propagate is None:
        simple = not adaptive and model.curves.only_curve is not None
        estimator = frame.one_curve(curve, timing) if simple else frame.optimal(model)
    elif weighting == "optimal" and isinstance(b, BVector):
        estimator = frame.propagating(curve, b.covariance, timing, propagate == "full")
    else:
        raise SutrError("propagate= needs optimal weighting and a BVector with a covariance as b.")
    if plan is not None and adaptive:
        ramps, shared_error = plan.survey.steadied(ramps), plan.survey.events.offsets.error
    frame.fit_frame(ramps, estimator, model if fallback or adaptive else None, rates, test=fallback)
    values, flags, mask = rates.values, rates.flags, rates.mask
    if plan is not None and plan.lost:
        flags |= plan.lost
    if shared_error:
        np.hypot(values[1], shared_error, out=values[1])

    if (extra := state_of(cube).rate_variance) is not None:
        values[1] = np.sqrt(values[1] ** 2 + as_map(cube, extra).ravel())
    meta, shape = cube.meta.copy(), cube.shape[1:]
    meta["SUTRTIME"] = float(timing.dt[model.seen].sum())
    lags = source_lags(rates, plan) if plan is not None and adaptive else None
    if lags is not None:
        meta["SUTRLAG"] = round(float(np.sqrt(np.mean(lags**2))), 3)
    if plan is not None:
        note_shared_noise(meta, ramps, values, mask, shared_error)
    logged = {"weighting": weighting, "propagate": propagate, "fallback": fallback}
    log_step(meta, add_keyword, "fit_ramp", b=b, background=background, **logged)
    rate, error, chi2, dof = (array.reshape(shape) for array in values)
    image = RateImage(
        rate,
        unit=units.RATE,
        uncertainty=StdDevUncertainty(error, copy=False),
        mask=mask.reshape(shape),
        flags=flags.reshape(shape),
        chi2=chi2,
        dof=dof,
        meta=meta,
        wcs=_pixel_wcs(cube),
    )
    return image, lags
