"""What a user sees when a file is wrong: one line, with its name."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

import astro_sutr as sutr
from astro_sutr.cli import main

from ..helpers import counts, write_apz, write_cube, write_extensions


def edited(change, writer=write_cube):
    return lambda path: path.write_bytes(change(writer(path, counts(8, (40, 40))).read_bytes()))


def claiming(**cards):
    header = fits.Header(
        {"SIMPLE": True, "BITPIX": 16, "NAXIS": 3, "NAXIS1": 4, "NAXIS2": 4, "NAXIS3": 4} | cards
    )
    return lambda path: path.write_bytes(header.tostring().encode() + bytes(2880))


FILES = {
    "absent": (lambda path: None, "No such file"),
    "folder": (lambda path: path.mkdir(), "directory"),
    "empty": (lambda path: path.touch(), "empty"),
    "text": (lambda path: path.write_text("hello\n" * 1000), "not a FITS file"),
    "cut in the header": (edited(lambda content: content[:1000]), "cut short"),
    "cut in the data": (edited(lambda content: content[:9000]), "cut short"),
    "cut apz": (edited(lambda content: content[:-4000], write_apz), "cut short"),
    "cut gzip": (edited(lambda content: gzip.compress(content)[:-40]), "cut short"),
    "scrambled apz": (
        edited(lambda c: c[:8700] + bytes(range(200)) + c[8900:], write_apz),
        "damaged",
    ),
    "image": (lambda path: write_cube(path, counts()[0]), "one 2-D image"),
    "one read": (lambda path: write_cube(path, counts(1)), "one 2-D image"),
    "header only": (lambda path: fits.PrimaryHDU().writeto(path), "no image data"),
    "no time": (lambda path: write_cube(path, counts(), READTIME=None), "--read-time"),
    "zero time": (lambda path: write_cube(path, counts(), READTIME=0), "READTIME"),
    "no gain": (lambda path: write_cube(path, counts(), GAIN="unknown"), "--gain"),
    "no noise": (lambda path: write_cube(path, counts(), RDNOISE=0), "--read-noise"),
    "rates": (lambda path: write_cube(path, counts(), BUNIT="e/s"), "rates"),
    "odd unit": (lambda path: write_cube(path, counts(), BUNIT="Jy"), "unit"),
    "mixed shapes": (
        lambda path: write_extensions(path, [np.ones((3, 3)), np.ones((4, 3))], {}),
        "differ in shape",
    ),
    "too many reads": (claiming(NAXIS3=10**9), "over the limit"),
    "too many pixels": (claiming(NAXIS1=10**6, NAXIS2=10**6), "over the limit"),
    "negative axis": (claiming(NAXIS1=-4), "damaged"),
    "false asdf": (lambda path: path.write_bytes(b"#ASDF 1.0.0\nrubbish"), "damaged"),
    "false hdf5": (lambda path: path.write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(99)), "damaged"),
}


def assert_refused(capsys, arguments, output, name, words):
    assert main(["reduce", *map(str, arguments), "-o", str(output)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("astro-sutr: error: ")
    assert name in line
    assert words in line
    assert not output.exists()


@pytest.mark.parametrize("case", FILES)
def test_bad_ramp(tmp_path, capsys, case):
    make, words = FILES[case]
    make(tmp_path / "bad né.fits")
    assert_refused(capsys, [tmp_path / "bad né.fits"], tmp_path / "out", "bad né.fits", words)


@pytest.mark.parametrize(
    "option, shape, unit, words",
    [
        ("--gain", (16, 12), None, "shape"),
        ("--gain", (12, 16), "s", "give it in electron / adu"),
        ("--read-noise", (5, 5), None, "shape"),
        ("--read-noise", (12, 16), "Jy", "give it in"),
        ("--saturation", (16,), None, "shape"),
        ("--dark", (12, 16), None, "electron/s or adu/s"),
        ("--dark", (12, 15), "e/s", "shape"),
        ("--dark", (5, 3, 3), None, "shape"),
        ("--mask", (3, 3), None, "shape"),
        ("--linearity", (3, 4, 4), None, "shape"),
        ("--linearity", (3, 5), None, "shape"),
        ("--detector", (4,), None, "apDetector"),
        ("--traces", (4, 4), None, "no traces"),
    ],
)
def test_bad_calibration(tmp_path, capsys, option, shape, unit, words):
    fits.writeto(
        tmp_path / "map.fits", np.ones(shape), fits.Header({"BUNIT": unit} if unit else {})
    )
    arguments = [write_cube(tmp_path / "a.fits", counts()), option, tmp_path / "map.fits"]
    assert_refused(capsys, arguments, tmp_path / "out", "map.fits", words)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_any_header_text_and_file_name_reach_the_archive(tmp_path, encoding):
    path = write_cube(
        tmp_path / "nuit d'été 1.fits", counts(), **{f"SPARE{k}": 0 for k in range(9)}
    )
    content = bytearray(path.read_bytes())
    cards = [
        "OBSERVER= 'José Müller'  / naïve",
        "HISTORY 20°C",
        "UNQUOTED= some words",
        "NOVALUE =",
        "lower   = NaN",
        "HUGE    = 123456789012345678901234567890",
        "HIERARCH ESO DET NAME = 'O''Hara'",
        "CONTROL = 'a\x07b'",
        "no equals sign here",
    ]
    for k, card in enumerate(cards):
        at = content.index(f"SPARE{k}".encode())
        content[at : at + 80] = card.encode(encoding).ljust(80)
    path.write_bytes(content)

    assert main(["reduce", str(path), "-o", str(tmp_path)]) == 0
    result = sutr.Reduction.read(tmp_path / "nuit d'été 1.asdf")
    (record,), meta = result.provenance["inputs"], result.image.meta
    assert record["name"] == "nuit d'été 1.fits"
    assert set(cards) <= set(record["header"])
    assert (meta["OBSERVER"], meta["HISTORY"], meta["ESO DET NAME"]) == (
        "José Müller",
        ["20°C"],
        "O'Hara",
    )
    assert (meta["UNQUOTED"], meta["NOVALUE"], meta["LOWER"]) == ("some words", None, "NaN")
    result.image.write(tmp_path / "rate.fits")
    assert fits.getval(tmp_path / "rate.fits", "OBSERVER") == r"Jos\xe9 M\xfcller"


def test_a_file_name_that_is_not_utf8(tmp_path):
    try:
        path = write_cube(tmp_path / "a.fits", counts()).rename(tmp_path / "\udce9t\udce9.fits")
    except OSError:
        pytest.skip("this file system has only UTF-8 names")
    assert main(["reduce", str(path), "-o", str(tmp_path)]) == 0
    assert (
        sutr.Reduction.read(path.with_suffix(".asdf")).provenance["inputs"][0]["name"] == "été.fits"
    )
