"""A continuous b(t), and curves on different clocks."""

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import astro_sutr as sutr
from astro_sutr.solvers.light import smooth

from ..helpers import cloud, observe

START = Time("2025-01-01T03:00:00")


def errors_of(truths, flux=25.0):
    """Return the rms errors as measured and as smoothed, and the latter's pull width."""
    raw, smoothed, pulls = [], [], []
    for seed, truth in enumerate(truths):
        truth = truth / truth.mean()
        b = sutr.fit_bvector(observe(np.full(100, flux), truth, seed))
        new = b.smoothed()
        raw.append(b.value - truth)
        smoothed.append(new.value - truth)
        pulls.append(smoothed[-1] / new.error)
    return [np.sqrt(np.mean(np.square(one))) for one in (raw, smoothed, pulls)]


def test_smoothing_halves_the_error_under_a_smooth_cloud():
    raw, smoothed, pull = errors_of([cloud(middle=middle) for middle in np.linspace(0.2, 0.8, 10)])
    assert smoothed < raw / 2 and 0.7 < pull < 1.25


def test_a_ragged_curve_is_not_flattened(rng):
    raw, smoothed, pull = errors_of(rng.uniform(0.5, 1, (10, 32)))
    assert smoothed < 1.05 * raw and 0.7 < pull < 1.25


@pytest.mark.parametrize("flux", [25.0, 1000.0])
def test_a_shutter_keeps_its_edges(flux):
    truths = [1.0 - ((np.arange(32) >= k) & (np.arange(32) < k + 7)) for k in (5, 11, 18, 27)]
    raw, smoothed, pull = errors_of(truths, flux)
    assert smoothed < 0.7 * raw and pull < 1.25


@pytest.mark.parametrize("kind", range(4))
def test_kernels_are_the_integrals_of_their_formulas(kind):
    t = (np.arange(400) + 0.5) / 400
    x = np.abs(np.subtract.outer(2 * t, 1 + 3 * t)) / 1.5
    formulas = (
        np.exp(-x),
        (1 + x) * np.exp(-x),
        (1 + x + x**2 / 3) * np.exp(-x),
        np.exp(-(x**2) / 2),
    )
    found = smooth._kernel(kind, 1.5, np.array([0.0, 2]), np.array([1.0, 4]))
    assert found == pytest.approx(formulas[kind].mean(), rel=1e-4)


def light(time):
    return 1 - 0.6 * np.exp(-0.5 * ((time - 15) / 4) ** 2)


def measured(seed, late=0.0, step=1.0, count=32, flux=200.0, course=light):
    """Return a curve from a clock of its own, and its truth."""
    fine = late + step * (1 + np.arange(count)[:, None] + (np.arange(16) + 0.5) / 16)
    truth = course(fine).mean(axis=1)
    cube = observe(np.full(100, flux), truth / truth.mean(), seed, read_time=step * u.s)
    cube.start = START + late * u.s
    return sutr.fit_bvector(cube), truth / truth.mean()


def test_the_light_at_any_time():
    time, pulls = np.linspace(1, 33, 129), []
    for seed in range(6):
        b, _ = measured(seed)
        value, error = b.at(time * u.s)
        pulls.append((value - light(time) / light(time).mean()) / error)
    assert 0.6 < np.std(pulls) < 1.25 and np.median(error) < 0.01
    assert_allclose(b.at(START + time * u.s)[0], value, atol=1e-4)
    assert_allclose(b.smoothed().at(time * u.s), (value, error), rtol=1e-6)
    assert_allclose(b.normalized("max").at(9 * u.s)[0] * b.value.max(), value[32], rtol=1e-4)
    assert b.at(200 * u.s)[1] > 0.1
    assert_allclose(value[:-1].reshape(32, 4).mean(axis=1), b.smoothed().value, atol=0.02)
    b.smoothed().write("b.asdf")
    assert_allclose(sutr.BVector.read("b.asdf").smoothed().value, b.smoothed().value)
    with pytest.raises(sutr.SutrError, match="intervals="):
        sutr.BVector([1, 2]).at(1 * u.s)


def test_curves_on_other_clocks_are_combined_and_compared():
    pulls, chi2 = [], []
    for seed in range(0, 15, 3):
        first, truth = measured(seed)
        curves = [first, measured(seed + 1, 0.5)[0], measured(seed + 2, 2.3, 2.0, 14)[0]]
        found = sutr.compare_bvectors(curves)
        assert found.consistent and [t.dof for t in found.against_mean] == [31, 31, 13]
        assert found.mean.error.mean() < 0.8 * first.smoothed().error.mean()
        assert_array_equal(found.mean.intervals, first.intervals)
        pulls.append((found.mean.value - truth) / found.mean.error)
        chi2.append(found.overall.reduced)
    assert 0.6 < np.std(pulls) < 1.25 and 0.7 < np.mean(chi2) < 1.3
    other = measured(20, 0.5, course=lambda time: light(time + 0.5))[0]
    assert not sutr.compare_bvectors([first, other]).consistent


@settings(max_examples=15)
@given(st.integers(1, 9), st.integers(0, 99), st.sampled_from([0, 1e-9, 1e-3, 3.0]))
def test_any_curve_stays_normalized_with_a_valid_covariance(count, seed, error):
    rng = np.random.default_rng(seed)
    edges = np.cumsum(rng.uniform(0.1, 9, count + 1))
    times = np.column_stack([edges[:-1], edges[1:]]) * u.s
    b = sutr.BVector(
        rng.uniform(0, 2, count), error**2 * np.eye(count), intervals=times
    ).normalized()
    new = b.smoothed()
    assert np.average(new.value, weights=np.diff(edges)) == pytest.approx(1)
    assert_allclose(sutr.BVector(new.value, new.covariance).value, b.value, atol=20 * error + 1e-4)
