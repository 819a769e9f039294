"""Each instrument, on files built from its description."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import astro_sutr as sutr
from astro_sutr.cli import main

from ...helpers import GAIN, E, counts, observe, write_extensions

read = sutr.RampCube.read


def write_files(folder, name, cards):
    data = counts(len(cards))
    for k, header in enumerate(cards):
        fits.writeto(folder / name.format(k + 1), data[k], fits.Header(header))
    return data


def test_wfc3_raw_with_constant_extensions(tmp_path):
    primary = {"INSTRUME": "WFC3", "DETECTOR": "IR", "NSAMP": 3}
    primary |= {f"ATODGN{a}": g for a, g in zip("ABCD", (2.1, 2.2, 2.3, 2.4), strict=True)}
    primary |= {f"READNSE{a}": 20.0 for a in "ABCD"}
    hdus, data = [fits.PrimaryHDU(header=fits.Header(primary))], counts(3)
    for version, (k, time) in enumerate([(2, 12.9), (1, 2.9), (0, 0.0)], start=1):
        hdus.append(
            fits.ImageHDU(
                data[k], fits.Header({"SAMPTIME": time, "BUNIT": "COUNTS"}), "SCI", ver=version
            )
        )
        quality = fits.Header({"NPIX1": 16, "NPIX2": 12, "PIXVALUE": 256 * (k == 2)})
        hdus.append(fits.ImageHDU(None, quality, "DQ", ver=version))
    fits.HDUList(hdus).writeto(tmp_path / "x_raw.fits")
    cube = read(tmp_path / "x_raw.fits")
    assert_array_equal(cube.data, data)
    assert cube.times.value.tolist() == [0, 2.9, 12.9]
    assert cube.gain.value[[-1, 0, 0, -1], [0, 0, -1, -1]].tolist() == [2.1, 2.2, 2.3, 2.4]
    assert_allclose(cube.read_noise.to_value(E), 20 / 2**0.5)
    assert cube.flags[:, 6, 6].tolist() == [0, 0, sutr.Flag.SATURATED]
    assert np.sum(~cube.mask[0]) == 2 * 6


def test_mmirs(tmp_path):
    data = observe(np.full((40, 64), 5), reads=9, noise=11.0).data / 0.95 + 5000
    full = {
        "INSTRUME": "mmirs",
        "GRPTIME": 1.0,
        "GAIN": 0.95,
        "RDNOISE": 3.14,
        "DATASEC": "[5:60,5:36]",
    }
    cards = [{"EXTVER": 9 - k} | (full if k == 0 else {}) for k in range(9)]
    cube = read(write_extensions(tmp_path / "a.fits", data[::-1], {}, cards))
    assert_array_equal(cube.data, data)
    assert np.sum(~cube.mask) == 56 * 32
    result = sutr.ramp_process(cube)
    assert result.provenance["calibrations"]["read_noise"]["value"] == pytest.approx(11, rel=0.05)
    assert np.nanmean(result.image.data) == pytest.approx(5, abs=0.15)


def test_charis(tmp_path):
    path = write_extensions(tmp_path / "CRSA1.fits", counts(), {"INSTRUME": "CHARIS"})
    with pytest.raises(sutr.SutrError, match="read_time="):
        read(path)
    cube = read(path, read_time=1.475 * u.s, read_noise=20 * E)
    assert (cube.gain, cube.saturation) == (2 * GAIN, 60_000 * u.adu)
    assert_array_equal(cube.data, counts())
    assert len(sutr.ramp_process(cube).bvectors[0]) == 3


@pytest.mark.parametrize(
    "cards, step",
    [
        (lambda k: {"ITIME": 3.0 * k}, 3),
        (lambda k: {"FRAMENUM": k, "FRMTIME": 5.0}, 5),
        (lambda k: {"FRAMENUM": k, "CHANNELS": 4}, 10.65),
        (lambda k: {"FRAMENUM": k, "CHANNELS": 32}, 10.65 / 8),
    ],
)
def test_hpf(tmp_path, cards, step):
    data = write_files(
        tmp_path, "hpf_20250101T010101_R0001_F{}.fits", [cards(k) for k in range(1, 12)]
    )
    with fits.open(tmp_path / "hpf_20250101T010101_R0001_F4.fits", "update") as hdus:
        hdus[0].data[2, 2] = 0
    cube = read(tmp_path / "hpf*", gain=1 * GAIN, read_noise=10 * E)
    assert_allclose(cube.times.value, step * np.arange(1, 12))
    image = sutr.fit_ramp(cube)
    assert_allclose(image.data, (data[1] - data[0]) / step)
    assert np.argwhere(image.flags).tolist() == [[2, 2]]


def test_nirwals(tmp_path):
    data = write_files(
        tmp_path,
        "N2025.1.1.{}.fits",
        [{"ACTEXP": 728_000 * k, "USEREXP": 8000} for k in range(1, 12)],
    )
    cube = read(tmp_path / "N2025*")
    assert_array_equal(cube.data, data)
    assert cube.read_time.value == pytest.approx(0.728)
    assert cube.saturation == 50_000 * u.adu
    assert (cube.gain.value.min(), cube.gain.value[0, 0]) == (1.535, 2.005)


def test_spirou_and_nirps(tmp_path):
    times = [{"INTTIME": 5.57 * k} for k in range(1, 6)]
    assert (
        read(write_extensions(tmp_path / "a.fits", counts(), {"INSTRUME": "SPIRou"}, times)).times[
            1
        ]
        == 11.14 * u.s
    )
    fits.writeto(tmp_path / "b.fits", counts(), fits.Header({"INSTRUME": "SPIRou", "FRMTIME": 5.5}))
    assert read(tmp_path / "b.fits").times[0] == 5.5 * u.s
    write_files(tmp_path, "NIRPS_R01_R{:02d}.fits", [{}] * 4)
    cube = read(tmp_path / "NIRPS*")
    assert (cube.read_time.value, cube.gain.value) == pytest.approx((5.5733, 1.27))

    names = [{"EXTNAME": name} for name in ("SLOPE", "INTERCEPT", "ERRSLOPE", "COUNT")]
    product = write_extensions(tmp_path / "c.fits", counts(4), {"INSTRUME": "NIRPS"}, names)
    with pytest.raises(sutr.SutrError, match="fitted product"):
        read(product)


def test_jwst_groups_and_integrations(tmp_path, capsys):
    primary = {
        "TELESCOP": "JWST",
        "NINTS": 2,
        "NGROUPS": 4,
        "NFRAMES": 4,
        "GROUPGAP": 1,
        "TFRAME": 2.0,
    }
    means = 2 * (5 * np.arange(4) + 2.5)
    data = (1000 + np.multiply.outer(np.outer([3, 7], means), np.ones((6, 6)))).astype(np.uint16)
    cards = [{"EXTNAME": "SCI", "BUNIT": "DN"}, {"EXTNAME": "ZEROFRAME"}]
    path = write_extensions(tmp_path / "jw_uncal.fits", [data, data[:, 0]], primary, cards)
    assert read(path, integration=0).times[1].value.tolist() == [12, 14, 16, 18]
    assert (
        main(["reduce", str(path), "-o", str(tmp_path), "--gain", "2", "--read-noise", "10"]) == 0
    )
    for k, rate in enumerate((6, 14)):
        assert_allclose(sutr.Reduction.read(tmp_path / f"jw_uncal_int00{k}.asdf").image.data, rate)


TOML = """
[[instrument]]
name = "MyCam"
match = { CAMERA = '^my' }
read_time = "DIT"
read_time_unit = "ms"
gain = { outputs = ["G1", 3.0] }
read_noise = 12
falling = true
time_last = true
"""


@pytest.mark.parametrize("way", ["file", "environment"])
def test_adding_an_instrument(tmp_path, monkeypatch, way):
    (tmp_path / "mine.toml").write_text(TOML, "utf-8-sig")
    stored = np.moveaxis(65536 - counts().astype(np.int32), 0, 2)
    fits.writeto(
        tmp_path / "a.fits", stored, fits.Header({"CAMERA": "MyCam", "DIT": 1500, "G1": 2.0})
    )
    if way == "file":
        sutr.register_instrument(tmp_path / "mine.toml")
    else:
        monkeypatch.setenv("ASTRO_SUTR_INSTRUMENTS", str(tmp_path / "mine.toml"))
    cube = read(tmp_path / "a.fits")
    assert_array_equal(cube.data, counts())
    assert (cube.meta["SUTRINST"], cube.read_time) == ("MyCam", 1.5 * u.s)
    assert cube.gain.value[0].tolist() == [2] * 8 + [3] * 8


@pytest.mark.parametrize(
    "entry, words",
    [
        ({}, "'name'"),
        ({"name": "x", "gian": 2}, "'gian' is no key"),
        ({"name": "x", "drop": "1"}, "type int"),
        ({"name": "x", "match": {"A": "("}}, "pattern"),
        ({"name": "x", "time_unit": "m"}, "unit"),
        ({"name": "x", "gain": {"halves": [1, 2]}}, "gain"),
    ],
)
def test_a_wrong_entry_is_refused(entry, words):
    with pytest.raises(sutr.SutrError, match=words):
        sutr.register_instrument(entry)


@pytest.mark.parametrize(
    "groups, integration, cards, kept",
    [
        (10, 0, {}, range(1, 9)),
        (10, 1, {}, range(3, 9)),
        (10, 0, {"INTSTART": 7}, range(3, 9)),
        (4, 1, {}, range(1, 3)),
        (3, 0, {}, range(2)),
        (2, 0, {}, range(2)),
    ],
)
def test_miri_loses_its_first_and_last_groups(groups, integration, cards, kept):
    cards = cards | {"TELESCOP": "JWST", "INSTRUME": "MIRI", "TFRAME": 1.0, "NFRAMES": 1}
    write_extensions("a.fits", [np.array([counts(groups)] * 2)], cards, [{"EXTNAME": "SCI"}])
    cube = sutr.RampCube.read("a.fits", integration=integration, gain=GAIN * 1, read_noise=9 * E)
    assert cube.shape[0] == groups
    assert sutr.ramp_process(cube).provenance["times"] == [[k + 1] for k in kept]
    assert len(sutr.ramp_process(cube, drop=0, drop_last=0).provenance["times"]) == groups


def test_a_miri_laboratory_file_that_is_not_whole():
    cards = {"TELESCOP": "JWST", "INSTRUME": "MIRI", "TFRAME": 1.0, "NINT": 3}
    fits.writeto("a.fits", counts(10, (10, 8)), fits.Header(cards))
    with pytest.raises(sutr.SutrError, match="10 reads do not divide into NINT = 3"):
        sutr.RampCube.read("a.fits")
