"""Our results in ccdproc, specutils and astropy. Any warning fails a test."""

import asdf
import astropy.units as u
import ccdproc
import numpy as np
import pytest
import specutils
from astropy.io import registry
from astropy.modeling import models
from astropy.nddata import CCDData, StdDevUncertainty
from numpy.testing import assert_allclose, assert_array_equal
from specutils.fitting import fit_lines
from specutils.manipulation import gaussian_smooth

import astro_sutr as sutr

from .helpers import RATE, observe


def rates(seed=0):
    cube = observe(np.full((10, 12), 100), seed=seed)
    cube.data[:, 2, 3] = np.nan
    return sutr.fit_ramp(cube)


def test_flat_correct(rng):
    image, flat = rates(), CCDData(rng.uniform(0.8, 1.2, (10, 12)), unit="adu")
    fixed, response = ccdproc.flat_correct(image, flat), flat.data / flat.data.mean()
    assert isinstance(fixed, sutr.RateImage)
    assert fixed.unit == RATE
    assert_allclose(fixed.data, image.data / response)
    assert_allclose(fixed.uncertainty.array, image.uncertainty.array / response)
    for name in ("mask", "flags", "chi2", "dof"):
        assert_array_equal(getattr(fixed, name), getattr(image, name))


def test_trim_image_and_write(tmp_path):
    image = rates()
    trimmed = ccdproc.trim_image(image, fits_section="[3:8, 2:5]")
    trimmed.write(tmp_path / "a.fits")
    back = sutr.RateImage.read(tmp_path / "a.fits")
    for name in ("data", "mask", "flags", "chi2"):
        assert_array_equal(getattr(back, name), getattr(image, name)[1:5, 2:8])
    assert not np.shares_memory(trimmed.flags, image.flags)
    plain = CCDData.read(tmp_path / "a.fits", memmap=False)
    assert_array_equal(plain.uncertainty.array, image.uncertainty.array[1:5, 2:8])
    assert "fit_ramp" in plain.header["SUTR0001"]


def test_combine():
    images = [rates(seed) for seed in range(4)]
    images[1].mask[5, 5] = True
    with np.errstate(invalid="ignore"), pytest.warns(RuntimeWarning):  # ccdproc, on the dead pixel
        combined = ccdproc.combine(images)
    stack = np.ma.array([image.data for image in images], mask=[image.mask for image in images])
    assert isinstance(combined.uncertainty, StdDevUncertainty)
    assert_allclose(combined.data[~combined.mask], stack.mean(axis=0).compressed())
    assert np.argwhere(combined.mask).tolist() == [[2, 3]]


def test_arithmetic_joins_the_flags_of_rate_images():
    one, other = rates(0), rates(1)
    other.flags[0, 0] = sutr.Flag.JUMP
    assert one.subtract(other).flags[0, 0] == sutr.Flag.JUMP
    assert one.multiply(2 * u.s).unit == u.electron
    assert one.flags[0, 0] == 0


@pytest.fixture(scope="module", params=[True, False], ids=["wavelength", "pixels"])
def spectra(scene, request):
    traces = scene.traces if request.param else scene.traces.replace(wavelength=None)
    return sutr.ramp_process(scene.cube, traces).spectra


def test_spectra_slice_smooth_and_fit(spectra, scene):
    assert isinstance(spectra, specutils.SpectrumList)
    spectrum = spectra[int(np.argmax(scene.traces.sky))]
    assert isinstance(spectrum, specutils.Spectrum)
    assert isinstance(spectrum, getattr(specutils, "Spectrum1D", specutils.Spectrum))
    assert isinstance(spectrum.uncertainty, StdDevUncertainty)
    assert spectrum.meta["sky"]

    peak = int(np.argmax(spectrum.flux))
    line = spectrum[peak - 4 : peak + 5]
    assert_array_equal(line.flux, spectrum.flux[peak - 4 : peak + 5])
    assert gaussian_smooth(spectrum, 3).flux.max() < 0.6 * spectrum.flux.max()
    axis = u.Quantity(line.spectral_axis)
    step = abs(axis[1] - axis[0])
    fitted = fit_lines(line, models.Gaussian1D(line.flux.max(), axis[4], step))
    assert (fitted.stddev.quantity / step).value == pytest.approx(1.25, abs=0.15)
    assert_allclose((spectrum - spectrum).flux.value, 0)


def test_a_spectrum_goes_into_any_asdf_tree(scene, tmp_path):
    spectrum = sutr.ramp_process(scene.cube, scene.traces).spectra[1]
    asdf.AsdfFile({"spectrum": spectrum}).write_to(tmp_path / "a.asdf")
    with asdf.open(tmp_path / "a.asdf") as file:
        assert_array_equal(file["spectrum"].flux, spectrum.flux)


def test_formats_are_in_astropys_registry(tmp_path):
    assert set(registry.get_formats(sutr.RampCube, "Read")["Format"]) == {"asdf", "fits", "hdf5"}
    registry.write(observe([1, 2]), str(tmp_path / "a.fits"))
    assert registry.read(sutr.RampCube, str(tmp_path / "a.fits")).shape == (33, 2)
