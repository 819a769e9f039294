"""Results behave as their base classes do: headers, slices and copies."""

import copy
import json
import pickle
import warnings

import asdf
import astropy.units as u
import ccdproc
import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from astropy.wcs import WCS, Sip
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from specutils import SpectralRegion, Spectrum
from specutils.manipulation import extract_region

import astro_sutr as sutr
from astro_sutr import simulate

from ..helpers import reduce
from ..io.archive.stored import assert_holds, examples

CARDS = [
    ("READTIME", 10.0, "[s] between reads"),
    ("RDNOISE", 19.0),
    ("BUNIT", "electron"),
    ("EXPTIME", 60.0, "[s] in all"),
    ("HIERARCH ESO TEL AIRM", 1.2, "airmass"),
    ("LONG", "x" * 150, "goes on"),
    ("HISTORY", "taken"),
    ("HISTORY", "copied"),
    ("COMMENT", "a/b"),
]


def assert_has_the_cards(header):
    assert isinstance(header, fits.Header)
    assert (header["exptime"], header.comments["ExpTime"]) == (60, "[s] in all")
    assert header["eso tel airm"] == header["HIERARCH ESO TEL AIRM"] == 1.2
    assert header.comments["ESO TEL AIRM"] == "airmass"
    assert (header["LONG"], header.comments["LONG"]) == ("x" * 150, "goes on")
    assert (list(header["history"]), list(header["COMMENT"])) == (["taken", "copied"], ["a/b"])


@pytest.fixture
def exposure():
    night = simulate.fiber_exposure(6, 64, 6, dark=0, cosmic_rays=0.02, seed=1)
    fits.writeto("raw.fits", night.cube.data, fits.Header(CARDS))
    return sutr.RampCube.read("raw.fits"), night.traces


@pytest.mark.parametrize("ending", ["fits", "asdf"])
def test_headers_survive_our_files(exposure, ending):
    exposure[0].write(f"cube.{ending}")
    cube = sutr.RampCube.read(f"cube.{ending}")
    assert_has_the_cards(cube.meta)
    result = reduce(cube, exposure[1])
    result.image.write(f"image.{ending}")
    assert_has_the_cards(sutr.RateImage.read(f"image.{ending}").header)
    for again in (pickle.loads(pickle.dumps(result)), result):
        result.write("result.asdf", overwrite=True)  # the second time, with the spectra built
        for one in (again, sutr.Reduction.read("result.asdf")):
            assert_has_the_cards(one.image.header)
            assert_has_the_cards(one.spectra[3].meta["header"])
            assert one.spectra[3].meta["header"]["SUTRWARN"] == len(result.warnings)


@pytest.mark.parametrize(
    "step",
    [
        lambda image: ccdproc.median_filter(image, 3),
        lambda image: ccdproc.block_average(image, 2),
        lambda image: ccdproc.trim_image(image[2:9]),
        lambda image: ccdproc.flat_correct(image, CCDData(np.ones(image.shape), unit="adu")),
        lambda image: ccdproc.subtract_dark(
            image, image, exposure_time="exptime", exposure_unit=u.s
        ),
        lambda image: ccdproc.combine([image, image]),
        lambda image: ccdproc.transform_image(image, np.flipud),
        CCDData,
    ],
)
def test_headers_survive_ccdproc(exposure, step):
    image = reduce(exposure[0]).image
    image.meta["notes"] = {"é": np.nan}
    before = dict(image.meta)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ccdproc says which attributes it leaves behind.
        result = step(image)
    result.write("out.fits")
    assert_has_the_cards(fits.getheader("out.fits"))
    assert CCDData.read("out.fits").unit == result.unit
    assert list(image.meta) == list(before)


def test_a_header_is_still_a_dict(exposure):
    meta, array = exposure[0].meta, np.arange(3)
    assert json.loads(json.dumps(meta)) == meta == dict(meta) == {**meta}
    meta.update({"mine": array, 7: [1], "exptime": 61})
    assert meta["MINE"] is array
    assert list(meta)[-2:] == ["mine", 7]
    assert (meta.pop("EXPTIME"), "exptime" in meta, meta.get("none", 4)) == (61, False, 4)
    assert (meta | {"a": 1}).comments["readtime"] == "[s] between reads"
    asdf.AsdfFile({"meta": meta}).write_to("meta.asdf")
    assert asdf.load("meta.asdf")["meta"]["RDNOISE"] == 19
    twins = sutr.RateImage([1.0], meta={"t": 1, "T": 2, "comment": "mine"})
    twins.write("twins.asdf")
    assert sutr.RateImage.read("twins.asdf").meta == {"t": 1, "T": 2, "comment": "mine"}


def test_a_header_has_astropys_methods(exposure):
    ours, theirs, array = exposure[0].meta, fits.Header(CARDS), np.arange(3)
    ours["mine"] = array
    for header in (ours, theirs):
        header["a"] = (1, "one")
        header.set("B", 2.5, "two", before="EXPTIME")
        header.append(("C", "three"))
        header.rename_keyword("C", "D")
        header.comments["rdnoise"] = "guessed"
        header["HISTORY"] = "edited"
        header.add_history("twice")
        header.extend(fits.Header({"A": 5}), update=True)
        header.remove("LONG")
    assert ours["mine"] is array
    assert ours.index("B") + 1 == ours.index("EXPTIME")
    assert list(ours["EXP*"]) == ["EXPTIME"]
    given, assigned = fits.PrimaryHDU(array, ours), fits.PrimaryHDU(array)
    assigned.header.update(ours)
    handed = fits.PrimaryHDU(array)
    handed.header = ours.copy()
    for hdu in (given, assigned, handed):
        hdu.writeto("out.fits", overwrite=True, output_verify="silentfix")
        found = fits.getheader("out.fits")
        for key in ("A", "B", "D", "RDNOISE"):
            assert (found[key], found.comments[key]) == (theirs[key], theirs.comments[key]), key
        assert list(found["HISTORY"]) == list(theirs["HISTORY"])


def distorted():
    wcs = WCS({"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 9.0, "CRPIX1": 4.0})
    wcs.wcs.cd = [[1e-3, 2e-4], [-1e-4, 1e-3]]
    terms = np.array([[0, 0, 1e-3], [0, 2e-3, 0], [3e-3, 0, 0]])
    wcs.sip = Sip(terms, -terms.T / 2, None, None, wcs.wcs.crpix)
    return wcs


@given(st.slices(9), st.slices(11) | st.just([1, 4, 7]), st.booleans())
def test_any_slice_keeps_its_coordinates_and_flags(rows, columns, simple):
    y, x = np.indices((9, 11))
    wcs = (
        WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": 0.01}) if simple else distorted()
    )
    flags = (11 * y + x).astype(np.uint8)
    image = sutr.RateImage(1.0 * flags, flags=flags, chi2=1.0 * flags, wcs=wcs)
    cube = sutr.RampCube([flags, flags], unit="adu", times=[1, 2], flags=flags, wcs=wcs)
    if not flags[rows, columns].size:
        return
    expected = wcs.pixel_to_world(x[rows, columns], y[rows, columns])
    for part in (image[rows, columns], cube[:, rows, columns]):
        assert_array_equal(part.flags, flags[rows, columns])
        found = part.wcs.pixel_to_world(*np.indices(part.flags.shape)[::-1])
        assert found.separation(expected).arcsec.max() < 1e-6
    assert image[[0, 1, 5]].wcs is image[3].wcs is image[flags > 5].wcs is None


def test_a_cubes_time_axis_follows_its_reads():
    wcs = WCS({"CTYPE1": "X", "CTYPE2": "Y", "CTYPE3": "T", "CDELT3": 2.0, "CRPIX3": 1.0})
    cube = sutr.RampCube(np.zeros((8, 3, 3)), unit="adu", read_time=2 * u.s, wcs=wcs)
    assert_allclose(cube[2::3].wcs.pixel_to_world_values(0, 0, [0, 1])[2], [4, 10])


@pytest.mark.parametrize("in_pixels", [False, True])
def test_a_spectrums_flags_follow_its_slices(exposure, in_pixels):
    traces = exposure[1].replace(wavelength=None) if in_pixels else exposure[1]
    spectrum = reduce(exposure[0], traces).spectra[3]
    spectrum.meta["flags"] = np.arange(64)
    assert spectrum[40:60].meta["flags"].tolist() == list(range(40, 60))
    assert spectrum[40:60][5:][:3].meta["flags"].tolist() == [45, 46, 47]
    assert spectrum[7].meta["flags"].tolist() == [7]
    assert len(spectrum.meta["flags"]) == 64
    if not in_pixels:
        low, high = sorted(spectrum.spectral_axis[[10, 30]].quantity)
        for part in (spectrum[low:high], extract_region(spectrum, SpectralRegion(low, high))):
            assert 19 <= len(part.flux) <= 22  # Versions of specutils round the ends differently.
            assert_array_equal(part.flux, spectrum.flux[part.meta["flags"]])


def test_specutils_writes_the_header(exposure):
    image = reduce(exposure[0]).image
    image.unit = u.ct / u.s
    image.uncertainty = image.uncertainty.array
    sutr.extract_spectra(image, exposure[1])[2].write("one.fits", format="tabular-fits")
    assert_has_the_cards(Spectrum.read("one.fits", format="tabular-fits").meta["header"])


@pytest.mark.parametrize("name", [name for name in examples() if name.endswith("asdf")])
def test_a_copy_shares_nothing(name):
    item = examples()[name]
    other = item.copy()
    assert_holds(other, item)

    def spoil(one):
        for value in vars(one).values():
            if isinstance(value, np.ndarray) and value.flags.writeable:
                value[...] = np.zeros_like(value)
            elif isinstance(value, dict):
                for inner in value.values():
                    inner.clear() if isinstance(inner, list) else None
                value.clear()
            elif type(value).__module__.startswith("astro_sutr"):
                spoil(value)

    spoil(other)
    assert_holds(item, examples()[name])
    assert_holds(copy.copy(item), item)


def test_slices_of_traces(scene):
    traces, image = scene.traces, sutr.fit_ramp(scene.cube)
    whole = sutr.extract_spectra(image, traces, scattered=False)
    part = sutr.extract_spectra(image[:, 100:200], traces[:, 100:200], scattered=False)
    assert_allclose(part[5].flux, whole[5].flux[100:200], rtol=1e-3)
    assert_array_equal(part[5].spectral_axis, whole[5].spectral_axis[100:200])
    assert traces[traces.sky].sky.all()
    assert_array_equal(traces[[7, 2]].positions, traces.positions[[7, 2]])
    assert_holds(list(traces)[-1], traces[-1])
    tabulated = traces.replace(sigma=None, profile=([-1, 0, 1], np.arange(1, 73).reshape(24, 3)))
    assert tabulated[1].profile[1].tolist() == [[4, 5, 6]]
    with pytest.raises(sutr.SutrError, match="selects nothing"):
        traces[5:5]


def test_what_worked_on_a_dict_or_a_header_still_does(scene):
    meta = sutr.RampCube(
        scene.cube, read_time=1 * u.s, meta={"bands": ("J", "H"), "comment": "a"}
    ).meta
    meta["comment"] = "b"
    assert meta.copy() == {"bands": ("J", "H"), "comment": "b"}
    assert yaml.safe_load(yaml.safe_dump(meta)) == {"bands": ["J", "H"], "comment": "b"}
    Table({"a": [1]}, meta=meta).write("table.ecsv")
    one, other = (sutr.RateImage([1.0], meta={"HISTORY": ["same", x]}).header for x in "ab")
    one.update(other)
    assert one["HISTORY"] == ["same", "a", "b"]
    theirs = fits.Header(CARDS)
    assert sutr.RateImage([1.0], meta=theirs).header is theirs
    assert np.array([scene.traces] * 2).shape == (2,)


def test_an_image_converts_and_keeps_what_is_masked():
    flags = np.ma.array([2, 0], mask=[False, True])
    slow = sutr.RateImage(
        [60.0, 120], unit="electron/min", uncertainty=np.array([6.0, 6]), flags=flags
    )
    for image in (sutr.RateImage(slow, unit="electron/s"), slow.convert_unit_to("electron/s")):
        assert_allclose([image.data, image.uncertainty.array], [[1, 2], [0.1, 0.1]])
        assert image.flags.tolist() == [sutr.Flag.JUMP, sutr.Flag.MASKED]
    assert sutr.RateImage([1.0, 2], mask=np.ma.array([0, 0], mask=[1, 0])).mask.tolist() == [1, 0]


def test_a_slice_leaves_no_stale_coordinates():
    header = distorted().to_header(relax=True)
    image = sutr.RateImage(np.ones((9, 11)), wcs=distorted(), meta=header)
    image[:, [1, 2, 7]].write("part.fits")
    assert sutr.RateImage.read("part.fits").wcs is None
    assert "CRPIX1" in image.header


def test_spectra_keep_their_flags_and_own_headers(exposure):
    result = reduce(*exposure)
    star, sky = result.spectra[1], result.spectra[1][:]
    star.meta["flags"], sky.meta["flags"] = np.full(64, 1), np.arange(64) % 2 * 2
    assert (star - sky).meta["flags"][:2].tolist() == [1, 3]
    assert star.meta["flags"][1] == 1
    star.meta["header"]["MINE"] = 1
    result.write("result.asdf")
    headers = [one.meta["header"] for one in sutr.Reduction.read("result.asdf").spectra]
    assert ["MINE" in header for header in headers[:2]] == [False, True]
    assert_has_the_cards(headers[1])


def test_an_image_is_copied_quietly(caplog):
    sutr.RateImage(sutr.RateImage([1.0])).copy()
    assert not caplog.records
