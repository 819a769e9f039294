"""The ramp kernels against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import astro_sutr as sutr
from astro_sutr.kernels.flexible import fit_flexible
from astro_sutr.kernels.rigid import fit_mixture
from astro_sutr.solvers.base.linear import covariance_bands
from astro_sutr.solvers.base.mixtures import CurveMap, mixture, single_fit
from astro_sutr.solvers.base.ramps import Chunk, Pixels
from astro_sutr.solvers.base.stream import Block
from astro_sutr.solvers.base.timing import Timing
from astro_sutr.solvers.rates.jumps import _peel

from .. import reference

KINDS = ["even", "uneven", "grouped"]


def random_pixels(rng, timing, curves, count, masked=0.15):
    flux = rng.choice([0, 0.5, 30, 1e4], count)
    noise, dark = rng.uniform(5, 25, count), rng.choice([0, 2.0], count)
    mean = (curves * timing.dt).T * flux
    d = mean + np.sqrt(mean + 2 * noise**2) * rng.standard_normal(mean.shape)
    d[1:][rng.random(d[1:].shape) < masked] = np.nan
    return Pixels(np.ascontiguousarray(d), noise**2, dark)


def assert_close_to(out, expected):
    flux, error, chi2, dof = np.transpose(expected)
    # The first pass is in single precision, which moves the weights by parts in a million.
    assert_allclose((out[0] - flux) / error, 0, atol=1e-4)
    assert_allclose(out[1], error, rtol=1e-4)
    assert_allclose(out[2], chi2, rtol=1e-4, atol=1e-6)
    assert_allclose(out[3], dof, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_covariance_matches_that_of_the_single_reads(rng, kind):
    groups, b = reference.random_groups(rng, 9, kind), rng.uniform(0, 2, 8)
    pixel = Pixels(np.zeros((8, 1)), np.array([49.0]), np.array([3.0]))
    diagonal, below = covariance_bands(pixel, Timing(groups).bands(b), np.array([80.0]))[..., 0]
    dense = np.diag(diagonal) + np.diag(below[1:], 1) + np.diag(below[1:], -1)
    assert_allclose(dense, reference.covariance(groups, 80 * b + 3, 7), atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reads", [2, 3, 4, 33, 257, 1200])
def test_single_curve(rng, reads, kind):
    groups, b = reference.random_groups(rng, reads, kind), rng.uniform(0.3, 1.5, reads - 1)
    timing, count = Timing(groups), 70 if reads < 100 else 4
    p = random_pixels(rng, timing, np.tile(b, (count, 1)), count)
    expected = [
        reference.fit(p.d[:, k], groups, b, p.read_var[k] ** 0.5, p.dark[k]) for k in range(count)
    ]
    assert_close_to(single_fit(p, timing, b), expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reads", [2, 3, 5, 33, 1200])
def test_three_curves(rng, reads, kind):
    groups = reference.random_groups(rng, reads, kind)
    timing, count = Timing(groups), 70 if reads < 100 else 3
    curves = rng.uniform(0.5, 1.5, (4, 3, reads - 1))
    curves[1, 2] = curves[1, 0]
    curves[2] = curves[2, 0]
    index = rng.integers(0, 4, count).astype(np.int32)
    p, out = random_pixels(rng, timing, curves[index, 0], count), np.empty((4, count))
    fit_mixture(
        p.d,
        p.read_var,
        p.dark,
        index,
        CurveMap(mixture(*curves.swapaxes(0, 1)), index).bases(timing),
        timing.terms,
        out,
        None,
        0.0,
    )
    expected = [
        reference.fit(p.d[:, k], groups, curves[index[k]], p.read_var[k] ** 0.5, p.dark[k])
        for k in range(count)
    ]
    assert_close_to(out, expected)


@pytest.mark.parametrize("reads", [33, 66, 1200])
@pytest.mark.parametrize("flux", [30, 3000])
def test_single_precision_serves_ramps_of_any_length(rng, reads, flux):
    timing, index = Timing([np.array([k + 1.0]) for k in range(reads)]), np.zeros(40, np.int32)
    b, noise = rng.uniform(0.5, 1.5, reads - 1), (np.full(40, 225.0), np.zeros(40))
    d = rng.poisson(flux * b, (40, reads - 1)).T + np.diff(rng.normal(0, 15, (reads, 40)), axis=0)
    d[reads // 2, :5] = np.nan
    bases = CurveMap.uniform((1, 40), b, np.ones(reads - 1)).bases(timing)
    exact, rough = np.empty((2, 4, 40))
    for out, kind in ((exact, float), (rough, np.float32)):
        fit_mixture(d.copy(), *noise, index, bases.astype(kind), timing.terms, out, None, 0.0)
    assert np.abs((rough[0] - exact[0]) / exact[1]).max() < 0.1
    np.testing.assert_allclose(rough[1:], exact[1:], rtol=0.01)


@pytest.mark.parametrize("kind", ["even", "uneven"])
def test_a_jump_is_flagged_when_leaving_it_out_lowers_chi2_enough(rng, kind):
    groups, count, threshold = reference.random_groups(rng, 12, kind), 150, 20.0
    timing, b, noise = Timing(groups), rng.uniform(0.5, 1.5, 11), 15.0
    d = 0.2 * (b * timing.dt)[:, None] + np.diff(rng.normal(0, noise, (12, count)), axis=0)
    place = rng.integers(0, 11, count)
    d[place, np.arange(count)] += rng.uniform(40, 130, count)

    drops, rest = np.empty((11, count)), np.empty(count)
    for k in range(count):
        flux = reference.fit(d[:, k], groups, b, noise)[0]
        v, basis = reference.covariance(groups, max(flux, 0) * b, noise), (b * timing.dt)[:, None]
        whole = reference.least_squares(d[:, k], basis, v)[2]
        for i in range(11):
            without = np.where(np.arange(11) == i, np.nan, d[:, k])
            drops[i, k] = whole - reference.least_squares(without, basis, v)[2]
        rest[k] = whole - drops[:, k].max()

    flags, bases = np.zeros((12, count), bool), CurveMap.uniform((1, count), b, None).bases(timing)

    def examine(p, _, offsets):
        out, index = np.empty((6, len(p.dark))), np.zeros(len(p.dark), np.int32)
        fit_mixture(
            p.d, p.read_var, p.dark, index, np.float32(bases), timing.terms, out, offsets, 3.0
        )
        return out

    reads = np.vstack([np.zeros(count), d.cumsum(axis=0)])
    block = Block((slice(0, 1), slice(0, count)), reads, np.zeros(reads.shape, np.uint8))
    chunk = Chunk(block, np.full(count, noise**2), np.zeros(count), np.zeros(11))
    jumps = _peel(chunk, examine, threshold, 11)[0]
    flags[jumps.interval + 1, jumps.pixel] = True
    best, clear = drops.max(axis=0), np.abs(drops.max(axis=0) - threshold) > 0.5
    clear &= rest < 9 + 3 * 18**0.5 - 1  # Beyond that, a pixel's own scatter raises its threshold.
    assert 30 < np.sum(best > threshold) < 120
    assert_array_equal(flags.any(axis=0)[clear], (best > threshold)[clear])
    found = np.flatnonzero(clear & (best > threshold))
    assert np.all(flags[drops.argmax(axis=0)[found] + 1, found])


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reads, modes", [(2, 0), (3, 1), (6, 5), (33, 0), (33, 9)])
def test_flexible_fit(rng, reads, modes, kind, refine):
    groups, count = reference.random_groups(rng, reads, kind), 40
    timing, curves = Timing(groups), rng.uniform(0.5, 1.5, (2, 3, reads - 1))
    index, scale = rng.integers(0, 2, count).astype(np.int32), rng.choice([0.3, 20, 3000], count)
    bases = CurveMap(mixture(*curves.swapaxes(0, 1)), index).bases(timing)
    shapes, free = rng.normal(0, 0.1, (reads - 1, modes)), 0.02 * timing.dt
    shapes -= shapes.mean(axis=0)
    p, out = random_pixels(rng, timing, curves[index, 0], count), np.empty((6, count))
    model = index, bases, scale, shapes, free, np.ones(reads - 1, bool)
    fit_flexible(p.d, p.read_var, p.dark, *model, timing.terms, 1e9, refine, out)
    for k in range(count):
        pixel = p.d[:, k], groups, bases[index[k]], p.read_var[k] ** 0.5, p.dark[k]
        *expected, drops = reference.flexible_fit(*pixel, scale[k], shapes, free, refine)
        assert_close_to(out[:4, k : k + 1], [expected])
        if reads == 33:
            assert (out[4, k], out[5, k]) == (pytest.approx(drops.max(), rel=1e-4), drops.argmax())


def test_the_flexible_fit_tends_to_last_minus_first(rng):
    timing, out = Timing(reference.random_groups(rng, 12, "uneven")), np.empty((6, 50))
    p = random_pixels(rng, timing, np.ones((50, 11)), 50, masked=0)
    bases = CurveMap.uniform((1, 50), np.ones(11), None).bases(timing)
    model = np.zeros(50, np.int32), bases, np.full(50, 1e5), np.zeros((11, 0)), timing.dt
    fit_flexible(p.d, p.read_var, p.dark, *model, np.ones(11, bool), timing.terms, 0.0, False, out)
    total, time = p.d.sum(axis=0), timing.dt.sum()
    assert_allclose(out[0], total / time, atol=1e-4)
    assert_allclose(
        out[1] * time, np.sqrt(2 * p.read_var + np.maximum(total, 0) + p.dark * time), rtol=1e-4
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_fits_from_the_reads_are_those_from_the_differences(rng, dtype):
    timing, b = Timing([np.array([k + 1.0]) for k in range(9)]), rng.uniform(0.5, 1, 8)
    reads, flags = (
        rng.normal(50, 9, (9, 1, 77)).cumsum(axis=0).astype(dtype),
        np.zeros((9, 1, 77), "u1"),
    )
    reads[3, 0, 5], reads[4, 0, 9], flags[6, 0, [9, 76]] = np.nan, 1e20, sutr.Flag.JUMP
    parts = (
        Block((slice(0, 1), slice(0, 77)), reads, flags),
        np.full(77, 81.0),
        np.zeros(77),
        rng.normal(size=8),
    )
    direct, plain = Chunk(*parts), Chunk(*parts)
    found = direct.fit(lambda pixels, _, offsets: single_fit(pixels, timing, b, offsets))
    assert_array_equal(found, single_fit(plain.whole, timing, b))
    assert_array_equal(direct.union, plain.union)
    assert np.flatnonzero(direct.union).tolist() == [5, 9, 76]
