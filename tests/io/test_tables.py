"""Tables of fibers as people save them, and files of wavelengths."""

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import astro_sutr as sutr

from ..helpers import write_extensions

TRACES = sutr.Traces(np.arange(5.0, 25, 7)[:, None] + np.zeros(16))
TEXT = "fiber,name,sky,ra,dec\n0,α Ori,no,88.79,7.41\n1,,yes,88.5,7.5\n2,HD 1,no,89.0,7.0\n"


def check(source):
    traces = TRACES.replace(fibers=source)
    assert traces.sky.tolist() == [False, True, False] and traces.names[2] == "HD 1"
    assert_allclose(traces.coordinates.ra.deg, [88.79, 88.5, 89], atol=1e-4)
    assert np.isfinite(traces.positions).all()
    return traces


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        TEXT.replace(",", ";").replace(".", ",").encode(),
        (
            "# tonight\n"
            + TEXT.replace("fiber,name,sky,ra,dec", "Fibre, Target, SKY, RA [deg], Dec")
            + ",,,,\n"
        ).encode(),
        TEXT.replace("88.79", "05:55:09.6").replace("yes", "TRUE").encode(),
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    (tmp_path / "fibers.csv").write_bytes(content)
    traces = check("fibers.csv")
    traces.write("traces.asdf")
    assert sutr.Traces.read("traces.asdf").names.tolist() == ["α Ori", "", "HD 1"]


@pytest.mark.parametrize("ending", ["fits", "ecsv", "vot"])
def test_astropys_tables(ending):
    table = Table.read(TEXT.replace("α", "a"), format="ascii.csv")[::-1]
    table.write(f"fibers.{ending}", format={"vot": "votable"}.get(ending))
    assert_array_equal(check(f"fibers.{ending}").positions, check(table).positions)


def test_apogees_fiber_ids_count_down():
    traces = sutr.Traces(np.arange(300.0)[:, None] * 6 + np.zeros(4))
    table = Table(
        {"fiberId": [1, 300, 7, -1], "category": ["sky_apogee", "science", "sky_boss", "sky_boss"]}
    )
    assert np.flatnonzero(traces.replace(fibers=table).sky).tolist() == [293, 299]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("fiber,sky\n1,1\n2,0\n3,0\n", "counted from 0"),
        ("fiber,sky\n1,1\n1,0\n", "twice"),
        ("fiber,sky\n1,maybe\n", "yes or no"),
        ("sky\n1\n0\n", "2 rows for 3 fibers"),
        ("a,b\n1,2\n", "no columns"),
    ],
)
def test_a_wrong_table(tmp_path, text, words):
    (tmp_path / "fibers.csv").write_text(text)
    with pytest.raises(sutr.SutrError, match=rf"fibers\.csv.*{words}"):
        TRACES.replace(fibers="fibers.csv")


def test_wavelengths_of_both_pipelines_and_plain_ones(tmp_path):
    values = 16000.0 - np.arange(48).reshape(3, 16)
    values[1] = 0
    write_extensions(tmp_path / "x.fits", [np.ones((14, 3)), values], {})
    fits.writeto("plain.fits", values / 10, fits.Header({"BUNIT": "nm"}))
    with h5py.File("waveCalNightskyDither_apo_60000.h5", "w") as file:
        file["chipWaveSoln"] = [values + 700, values, values - 700]
    for name in ("x.fits", "plain.fits", "waveCalNightskyDither_apo_60000.h5"):
        found = TRACES.replace(meta={"CHIP": "b"}, wavelength=name).wavelength.to_value(u.AA)
        assert_allclose(found, np.where(values > 0, values, np.nan))
    with pytest.raises(sutr.SutrError, match="which is theirs"):
        TRACES.replace(wavelength=name)
    fits.writeto("bare.fits", values)
    with pytest.raises(sutr.SutrError, match="BUNIT"):
        TRACES.replace(wavelength="bare.fits")
