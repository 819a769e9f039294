"""Short ways to make cubes and files."""

import re
import warnings

import astropy.units as u
import numpy as np
from astropy.io import fits

import astro_sutr as sutr
from astro_sutr import simulate
from astro_sutr.core.bvector import shares

E = u.electron
RATE = u.electron / u.s
GAIN = u.electron / u.adu


def cube_of(reads, noise=10.0, **options):
    """A cube in electrons with one read a second, unless the options say otherwise."""
    defaults = {"unit": "electron", "read_noise": noise * E}
    if "times" not in options:
        defaults["read_time"] = 1 * u.s
    return sutr.RampCube(reads, **defaults | options)


def observe(flux, b=None, seed=0, noise=19.0, **options):
    """Simulate with one read a second, so that rates are in electrons per read."""
    if "times" not in options:
        options = {"read_time": 1 * u.s} | options
    if b is None and "times" not in options:
        options = {"reads": 33} | options
    return simulate.ramp(np.asarray(flux) * RATE, b, read_noise=noise * E, seed=seed, **options)


def cloud(count=32, depth=0.6, middle=0.45):
    b = 1 - depth * np.exp(-0.5 * ((np.linspace(0, 1, count) - middle) / 0.15) ** 2)
    return b / b.mean()


def pulls(image, truth):
    return (image.data - getattr(truth, "value", truth)) / image.uncertainty.array


def reduced_chi2(b, truth):
    """Chi-squared per degree of freedom of a curve against the truth, both scaled to mean 1."""
    b = b.normalized()
    offset = (b.value - truth / (truth @ shares(b)))[:-1]
    return offset @ np.linalg.solve(b.covariance[:-1, :-1], offset) / len(offset)


def assert_same_image(one, other):
    for name in ("data", "mask", "flags", "chi2", "dof"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)
    np.testing.assert_array_equal(one.uncertainty.array, other.uncertainty.array)


def counts(reads=5, shape=(12, 16), dtype=np.uint16):
    """A ramp in which every pixel has a slope of its own."""
    slopes = np.arange(np.prod(shape)).reshape(shape) % 200 + 1
    return (1000 + np.multiply.outer(np.arange(reads), slopes)).astype(dtype)


def write_cube(path, data, **cards):
    fits.writeto(path, data, fits.Header({"READTIME": 2.0, "GAIN": 2.0, "RDNOISE": 10.0} | cards))
    return path


def write_extensions(path, reads, primary, per_read=None, kind=fits.ImageHDU):
    headers = per_read or [{}] * len(reads)
    hdus = [kind(read, fits.Header(cards)) for read, cards in zip(reads, headers, strict=True)]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *hdus]).writeto(path)
    return path


APOGEE = {"TELESCOP": "SDSS 2-5m", "CHIP": "b ", "INTOFF": 10647, "DATE-OBS": "2025-04-16T06:00:00"}


def write_apz(path, reads, header=APOGEE, per_read=None, packed=True, checksum=False):
    """Write APOGEE's difference-coded layout, as fpack leaves it or after funpack."""
    mean = np.rint((reads[-1].astype(float) - reads[0]) / (len(reads) - 1)).astype(np.int32)
    planes = [reads[0]] + [
        reads[k].astype(np.int32) - reads[k - 1] - mean for k in range(1, len(reads))
    ]
    headers = [fits.Header(cards) for cards in per_read or [{}] * len(reads)]
    if packed:
        hdus = [fits.PrimaryHDU(), fits.CompImageHDU(mean, fits.Header(header))]
        hdus += map(fits.CompImageHDU, planes, headers)
    else:
        hdus = [fits.PrimaryHDU(mean, fits.Header(header)), *map(fits.ImageHDU, planes, headers)]
    fits.HDUList(hdus).writeto(path, checksum=checksum)
    return path


def reduce(cube, traces=None, **options):
    """Run ramp_process, and check that it keeps each warning that it raises, with its code."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sutr.SutrWarning)
        result = sutr.ramp_process(cube, traces, **options)
    assert {str(warning.message) for warning in caught} <= set(result.warnings)
    failed = result.checks[~result.checks["passed"]]
    assert list(failed["message"]) == result.warnings
    assert {warning.message.code for warning in caught} <= set(failed["code"])
    return result


def assert_failed(result, *codes):
    """Check that these checks failed, in any order, and no others."""
    checks = result.checks
    assert set(checks["code"][~checks["passed"]]) == set(codes), checks[~checks["passed"]]


def check_of(result, code):
    """The one row of a result's checks that has this code."""
    (row,) = result.checks[result.checks["code"] == code]
    return row


def assert_doubts(result, *words):
    """Check that there is exactly one doubt for each of some patterns, in order."""
    assert len(result.warnings) == len(words), result.warnings
    for doubt, pattern in zip(result.warnings, words, strict=True):
        assert re.search(pattern, doubt), doubt


def reads_of(light, rng, noise=10.0):
    """Reads from zero, for the mean electrons (intervals, ...) of any light."""
    total = np.concatenate([0 * light[:1], rng.poisson(light).cumsum(axis=0)])
    return total + rng.normal(0, noise, total.shape)


def star_images(rng, peaks, size=96, width=1.5):
    """An image for each Gaussian star."""
    y, x = np.exp(
        -0.5 * ((np.arange(size) - rng.uniform(5, size - 5, (2, len(peaks), 1))) / width) ** 2
    )
    return np.einsum("k,ky,kx->kyx", peaks, y, x)
