"""The public names, which the package loads together on first use."""

from .batch import reduce_files
from .bvector import BVector, ChiSquared
from .config import conf
from .cube import RampCube
from .exceptions import SutrError, SutrWarning
from .flags import Flag
from .guider.model import fiber_fraction, guider_bvector
from .guider.tables import read_guider
from .illumination import Illumination
from .image import RateImage
from .io import formats
from .io.instruments import register_instrument
from .reduction import Reduction
from .steps.compare import Comparison, combine_bvectors, compare_bvectors
from .steps.dark import subtract_dark
from .steps.diagnostics import error_inflation, predict_bias
from .steps.fibers import extract_spectra, find_traces
from .steps.gain import gain_correct
from .steps.joint import fit_bvector
from .steps.jumps import flag_jumps
from .steps.light import fit_illumination
from .steps.linearity import correct_linearity
from .steps.noise import measure_read_noise
from .steps.posterior import Posterior, sample_posterior
from .steps.process import ramp_process
from .steps.rates import fit_ramp
from .steps.reads import drop_reads, flag_bad_reads, flag_saturation
from .steps.reference import subtract_reference
from .traces import Traces
