"""The whole job, from reads to spectra."""

import re
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..core.cube import CALIBRATIONS, RampCube, state_of
from ..core.detector import Detector
from ..core.extracted import SpectrumArrays
from ..core.illumination import Illumination
from ..core.image import RateImage
from ..core.reduction import Reduction
from ..core.traces import Traces, inputs_of
from ..io.calibrations import load_calibration
from ..solvers.base.robust import median, thinned
from ..support import arguments
from ..support.doubts import collecting, note_doubts
from ..support.provenance import describe, log_step, logged_steps, stamp
from ..support.types import Keyword, Map, Mask, Meta, Normalization, Number, Numbers, Path
from ..support.unpacking import unpack
from .audit import audit
from .compare import warn_of_decline
from .corrections.detector import check_range, with_detector
from .corrections.options import Options
from .corrections.order import CORRECTIONS
from .fibers import spectrum_arrays
from .jumps import flag_jumps, with_verdict
from .light import fit_illumination
from .rates import fit_ramp
from .streams import deferred, ramps_of

_LAMP = re.compile("flat|lamp|quartz", re.IGNORECASE)


def _is_lamp(cube: RampCube, said: bool | None) -> bool:
    if said is not None:
        return arguments.switch("lamp", said)
    return any(_LAMP.search(str(cube.meta.get(k))) for k in ("IMAGETYP", "EXPTYPE", "OBSTYPE"))


def _threshold(jumps: bool | Number) -> bool | float:
    if unpack("jumps", jumps).array.dtype == bool:
        return arguments.switch("jumps", jumps)
    return arguments.positive("jumps", jumps)


def _reduce(
    cube: RampCube, traces: Traces | None, options: Options
) -> tuple[Illumination, RateImage, SpectrumArrays | None]:
    """Fit a calibrated cube, and check the result."""
    model, jumps, lamp = options.model, _threshold(options.jumps), _is_lamp(cube, options.lamp)
    asked: dict[str, Any] = {
        k: arguments.switch(k, getattr(options, k)) for k in ("adapt", "scattered")
    }
    regions = load_calibration("regions", options.regions, cube)
    light = fit_illumination(
        cube, traces, regions=regions, model=model, normalize=options.normalize
    )
    logged = {"regions": options.regions, "model": model, "normalize": options.normalize}
    log_step(cube.meta, True, "fit_illumination", traces=traces, **logged)
    if isinstance(jumps, float):
        cube = flag_jumps(cube, light, threshold=jumps)
    elif jumps:
        cube = flag_jumps(cube, light)
    elif model != "constant":
        cube = with_verdict(cube, light, None, None)[0]
    image, spectra = fit_ramp(cube, light, fallback=model != "constant"), None
    if traces is not None:
        spectra, cards = spectrum_arrays(image, traces, **asked)
        log_step(image.meta, True, "extract_spectra", fibers=len(traces), **asked)
        image.meta.update(cards)
    image.meta.update(SUTRMODL=light.model, SUTRVAR=round(light.variability, 4))
    if light.sky is not None:
        image.meta["SUTRSKY"] = round(light.sky.amplitude, 4)
    noise = float(median(thinned(ramps_of(cube).read_var).ravel())) ** 0.5
    averaged = isinstance(options.normalize, str) and options.normalize == "mean"
    audit(image, light, np.diff(state_of(cube).reads.means), noise, averaged)
    if lamp:
        warn_of_decline(min(light.bvectors, key=lambda b: b.error.sum()))
    return light, image, spectra


def ramp_process(
    cube: RampCube,
    traces: Traces | Path | None = None,
    *,
    model: str = "auto",
    normalize: Normalization = "mean",
    regions: Numbers | Path | None = None,
    detector: Detector | Path | None = None,
    previous: Reduction | Path | Sequence[Reduction | Path] | None = None,
    drop: int | None = None,
    drop_last: int | None = None,
    bad_reads: bool = True,
    saturation: Map | None = None,
    reference: bool | Meta | None = None,
    linearity: Numbers | Meta | Path | bool | None = None,
    dark: Map | RampCube | None = None,
    mask: Mask | Path | None = None,
    gain: Map | None = None,
    read_noise: Map | None = None,
    jumps: bool | Number = True,
    lamp: bool | None = None,
    stripes: bool | Mask | Path = False,
    adapt: bool = True,
    scattered: bool = True,
    add_keyword: Keyword = True,
) -> Reduction:
    """Reduce an exposure: calibrate it, measure its light curves, fit rates, extract spectra.

    The counterpart of `ccdproc.ccd_process`. It runs `drop_reads`, `flag_bad_reads`,
    `flag_saturation`, `subtract_reference`, `correct_linearity`, `subtract_dark`,
    `gain_correct`, `fit_illumination`, `flag_jumps`, `fit_ramp` and
    `extract_spectra`, in blocks and without copying the cube. It applies the
    calibrations that the arguments or the cube's instrument name, and no others.
    Any map can be given as the path of a FITS file.

    Parameters
    ----------
    cube : `RampCube`
        The exposure.
    traces : `Traces` or path-like, optional
        The fibers of a spectrograph. Without them the frame is treated as an image.
    model : {"auto", "variable", "constant"}, optional
        Whether to apply the light curves; see `fit_illumination`. They are measured,
        and used in the search for jumps, in every case.
    normalize : {"mean", "max", "median"} or int, optional
        The scale of b and the rates. By default a rate is the exposure's average.
    regions : array of int, optional
        For an image, labeled regions that each get a curve.
    detector : `Detector` or path-like, optional
        From `calibrate_detector`, or an APOGEE ``apDetector`` file. Its calibrations take the
        place of the cube's, and yield to the keywords below; masks add up.
    previous : `Reduction`, path-like or a list of them, optional
        Earlier exposures of this detector. Their persistence is subtracted by the ``detector``'s
        law, and its uncertainty is added to the errors. All need their dates.
    drop, drop_last : int, optional
        Reads to drop from the start and from the end. By default, the instrument's numbers.
    bad_reads : bool, optional
        Whether to look for corrupt reads.
    saturation : `~astropy.units.Quantity`, optional
        The raw saturation level. By default, the cube's.
    reference : bool or dict, optional
        Whether to subtract reference pixels, or keywords for `subtract_reference`.
        By default, as the instrument says.
    linearity : array-like, dict or False, optional
        Coefficients, or keywords for `correct_linearity`.
    dark : `~astropy.units.Quantity`, `~astropy.nddata.CCDData` or `RampCube`, optional
        A dark rate or ramp; see `subtract_dark`.
    mask : array-like, optional
        A bad-pixel map: not zero, or masked, means bad.
    gain : `~astropy.units.Quantity`, optional
        In electron/adu. By default, the cube's.
    read_noise : `~astropy.units.Quantity` or "measure", optional
        Noise of a single read. By default, the cube's.
    jumps : bool or float, optional
        Whether to look for jumps, or the threshold for `flag_jumps`.
    lamp : bool, optional
        Whether the light should be steady, so that a falling b deserves a warning.
        By default, whether the header calls the exposure a flat or lamp.
    stripes : bool, array of bool or path-like, optional
        Whether to run `subtract_stripes`, or the unlit pixels for it.
    adapt, scattered : bool, optional
        Whether `extract_spectra` fits the traces' shift and profile, and the light between them.
    add_keyword : bool, str, dict or `~ccdproc.Keyword`, optional
        What to record in the image's metadata beside the steps. By default, the call.

    Returns
    -------
    result : `Reduction`
        Its ``warnings`` list every doubt about it. The image's metadata has these too,
        and the model and statistics of the fit; see :doc:`/archive`.

    Warns
    -----
    SutrWarning
        For each doubt; see :doc:`/checks`.
    """
    given = locals()
    options = Options(**{field.name: given[field.name] for field in fields(Options)})
    traces = None if traces is None else arguments.stored("traces", traces, Traces)
    history, whole = list(state_of(cube).history), describe(cube)
    with collecting() as doubts:
        cube, filled = with_detector(cube, options)
        cube = deferred(cube)
        for correction in CORRECTIONS:
            cube = correction(cube, filled)
        light, image, spectra = _reduce(cube, traces, filled)
        check_range(cube, image, filled)
    state = state_of(cube)
    earlier = [one for record in state.inputs for one in record.get("warnings", [])]
    doubts = list(dict.fromkeys(earlier + doubts))
    note_doubts(image.meta, doubts)

    provenance = {
        "inputs": [*state.inputs, *([] if traces is None else inputs_of(traces))],
        "history": history,
        "cube": whole,
        "calibrations": describe({name: getattr(cube, name) for name in CALIBRATIONS}),
        "times": [group.tolist() for group in state.reads.groups],
        "options": describe(vars(options)),
        "steps": logged_steps(image.meta),
        **stamp(),
    }
    log_step(image.meta, add_keyword, "ramp_process", model=model, applied=light.model)
    if spectra is not None:
        spectra = replace(spectra, header=image.meta.copy())
    return Reduction(
        image,
        light.bvectors,
        light.applied,
        sky=light.sky,
        spectra=spectra,
        traces=traces,
        provenance=provenance,
        warnings=doubts,
    )
