"""Corrupt reads lower counts, or stop them; light and rounding do neither."""

import astropy.units as u
import numpy as np
import pytest

import astro_sutr as sutr
from astro_sutr import Flag

from ..helpers import GAIN, E, cube_of, reads_of, reduce
from .scenes import READOUTS, light_of, read_out


def bad_reads(cube):
    return np.flatnonzero(sutr.flag_bad_reads(cube).mask.all(axis=(1, 2))).tolist()


def rounded(rng, noise, shape=(20, 40, 40)):
    reads = np.rint(rng.normal(1000, noise, shape)).astype(np.uint16)
    return cube_of(reads, unit=u.adu, gain=20 * GAIN, read_noise=20 * noise * E)


@pytest.mark.parametrize("readout", READOUTS)
@pytest.mark.parametrize("damage", ["garbage", "blank", "repeat"])
def test_a_corrupt_read_in_any_readout(rng, damage, readout):
    cube = read_out(light_of(rng, "fibers", "cloud", readout), rng, readout)
    sound = cube.data.copy()
    for read in range(damage == "repeat", len(sound)):
        values = {"garbage": rng.uniform(0, 65535, (64, 64)), "blank": 0, "repeat": sound[read - 1]}
        cube.data[:] = sound
        cube.data[read] = values[damage]
        assert bad_reads(cube) == [read]


@pytest.mark.parametrize("noise", [0.13, 0.16, 0.3, 0.6])
def test_quiet_whole_numbers_are_not_repeated_reads(rng, noise):
    assert bad_reads(rounded(rng, noise)) == []
    assert bad_reads(rounded(rng, noise, (100, 6, 6))) == []


@pytest.mark.parametrize("noise", [0.3, 0.6])
def test_corrupt_reads_among_quiet_whole_numbers(rng, noise):
    cube = rounded(rng, noise)
    cube.data[5] = cube.data[4]
    cube.data[12] = rng.uniform(0, 65535, (40, 40))
    assert bad_reads(cube) == [5, 12]
    assert np.all(reduce(cube).image.flags & Flag.BAD_READ)


@pytest.mark.parametrize("interval", [0, -1])
@pytest.mark.parametrize("least, rest", [(0, 0), (0, 0.001), (5000, 0.001)])
def test_a_scene_that_shows_only_at_one_end_is_no_garbage(rng, interval, least, rest):
    b = np.full(12, float(rest))
    b[interval] = 1
    light = b[:, None, None] * rng.uniform(least, 20_000, (50, 50))
    assert bad_reads(cube_of(reads_of(light, rng))) == []
