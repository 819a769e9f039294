import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import astro_sutr as sutr

from .. import reference
from ..helpers import RATE, E, cloud, cube_of, observe, pulls


@pytest.mark.parametrize("flux", [0, 5, 100, 5000])
@pytest.mark.parametrize("kind", ["even", "uneven", "grouped"])
def test_pulls_and_chi2_follow_their_distributions(rng, flux, kind):
    groups = reference.random_groups(rng, 14, kind)
    image = sutr.fit_ramp(observe(np.full(20_000, flux), times=groups, seed=rng))
    z = pulls(image, flux)
    assert abs(image.data.mean() - flux) < 4 * image.data.std() / z.size**0.5
    assert z.std() == pytest.approx(1, abs=0.04)
    assert stats.kstest(image.chi2, stats.chi2(12).cdf).statistic < 0.025


def test_b_removes_the_bias_that_the_constant_fit_has():
    cube = observe(np.full(20_000, 60), cloud())
    assert pulls(sutr.fit_ramp(cube), 60).mean() < -0.8
    variable = sutr.fit_ramp(cube, cloud())
    assert abs(pulls(variable, 60).mean()) < 0.04
    assert variable.chi2.mean() == pytest.approx(31, rel=0.01)


def test_b_measured_on_groups_gives_the_average_rate(rng):
    times = np.arange(1.0, 49).reshape(12, 4)
    light, flux = cloud(47), rng.uniform(20, 2000, 5000)
    cube = observe(flux, light, times=times, seed=rng)
    b = sutr.fit_bvector(cube)
    gained = np.diff(np.append(0, light.cumsum()).reshape(12, 4).mean(axis=1)) / 4
    assert_allclose(b.value, gained / gained.mean(), atol=1e-3)
    z = pulls(sutr.fit_ramp(cube, b), flux * gained.mean())
    assert abs(z.mean()) < 0.05
    assert z.std() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("kind", ["even", "uneven"])
def test_equal_weights_is_the_line_fit_with_its_true_error(rng, kind):
    groups = reference.random_groups(rng, 10, kind)
    cube = observe([0, 3, 2000], times=groups, seed=rng)
    image = sutr.fit_ramp(cube, weighting="equal")
    expected = np.array([reference.equal_weights(reads, groups, 19) for reads in cube.data.T])
    assert_allclose([image.data, image.uncertainty.array], expected.T, rtol=1e-10)


def test_equal_weights_has_honest_errors_with_masks(rng):
    cube = observe(np.full(20_000, 300), seed=rng)
    cube.mask = rng.random(cube.shape) < 0.1
    image = sutr.fit_ramp(cube, weighting="equal")
    assert pulls(image, 300).std() == pytest.approx(1, abs=0.02)
    assert np.all(image.uncertainty.array > 0.995 * sutr.fit_ramp(cube).uncertainty.array)


@pytest.mark.parametrize("star, sky", [(60, 0), (0, 60), (30, 500), (500, 30)])
def test_star_plus_background_is_unbiased(star, sky):
    drift = np.linspace(0.9, 1.1, 32)
    cube = observe(np.full(10_000, star), cloud(), background=sky * RATE, background_b=drift)
    image = sutr.fit_ramp(cube, cloud(), background=sutr.BVector(drift))
    z = pulls(image, star + sky)
    assert abs(z.mean()) < 0.05
    assert z.std() == pytest.approx(1, abs=0.03)
    assert image.chi2.sum() / image.dof.sum() == pytest.approx(1, abs=0.01)
    assert 29.99 < image.dof.min() <= image.dof.max() < 31


def test_a_background_like_b_changes_nothing():
    cube = observe([0, 10, 1000])
    plain, both = sutr.fit_ramp(cube), sutr.fit_ramp(cube, np.ones(32), background="constant")
    assert_allclose([both.data, both.dof], [plain.data, plain.dof])


@pytest.mark.parametrize("propagate", ["tridiagonal", "full"])
def test_propagation_adds_the_covariance_of_b(rng, propagate):
    groups = reference.random_groups(rng, 9, "uneven")
    cube = observe(rng.uniform(50, 900, 30), rng.uniform(0.5, 1, 8), times=groups, seed=rng)
    b = sutr.fit_bvector(cube, normalize="max")
    cube.mask = np.zeros(cube.shape, bool)
    cube.mask[4, 0] = True
    d, dt = np.diff(np.where(cube.mask, np.nan, cube.data), axis=0), reference.durations(groups)
    kept = b.covariance if propagate == "full" else np.triu(np.tril(b.covariance, 1), -1)
    expected = np.array(
        [reference.fit(one, groups, b.value, 19, extra=kept * np.outer(dt, dt)) for one in d.T]
    )
    image = sutr.fit_ramp(cube, b, propagate=propagate)
    assert_allclose([image.data, image.uncertainty.array], expected.T[:2], rtol=1e-4)
    assert np.all(image.uncertainty.array > sutr.fit_ramp(cube, b).uncertainty.array)


def test_tridiagonal_propagation_survives_a_truncation_that_is_indefinite():
    b = sutr.BVector(np.ones(32), np.full((32, 32), 0.01))
    image = sutr.fit_ramp(observe([1e5]), b, propagate="tridiagonal")
    assert abs(pulls(image, 1e5)[0]) < 1


def test_fallback_is_right_for_a_curve_that_nobody_knows():
    cube = observe(np.full(3000, 400), cloud())
    image = sutr.fit_ramp(cube, fallback=True)
    assert np.all(image.flags == sutr.Flag.POOR_FIT)
    assert not image.mask.any()
    assert abs(pulls(image, 400).mean()) < 0.06
    assert pulls(image, 400).std() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("shape", [(), (5,), (2, 3), (2, 3, 4), (70_000,)])
def test_any_pixel_shape(shape):
    flux = np.arange(np.prod(shape, dtype=int)).reshape(shape) + 1.0
    image = sutr.fit_ramp(cube_of(np.multiply.outer(np.arange(9), flux), read_time=500 * u.ms))
    assert image.shape == shape
    assert image.unit == RATE
    assert_allclose(image.data, 2 * flux)


def test_rate_is_that_at_b_equal_to_one():
    cube = cube_of([[0.0], [100], [150], [200]])
    assert sutr.fit_ramp(cube, [1, 0.5, 0.5]).data == pytest.approx(100)
    assert sutr.fit_ramp(cube, sutr.BVector([1, 0.5, 0.5]).normalized()).data == pytest.approx(
        200 / 3
    )


@pytest.mark.parametrize(
    "options, words",
    [
        ({"b": [1, 1]}, "b has 2 values but there are 32"),
        ({"b": np.zeros(32)}, "no positive value"),
        ({"b": np.full(32, np.nan)}, "finite"),
        (
            {"b": sutr.BVector(np.ones(32), intervals=observe([1]).intervals + 1 * u.s)},
            "other read times",
        ),
        ({"weighting": "best"}, "weighting is 'best'"),
        ({"propagate": "full"}, "needs optimal weighting and a BVector"),
        ({"background": "sky"}, "background is 'sky'"),
        ({"background": "constant", "weighting": "equal"}, "one curve"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(sutr.SutrError, match=words):
        sutr.fit_ramp(observe([1]), **options)


def test_no_calibration_is_guessed():
    with pytest.raises(sutr.SutrError, match="read_noise="):
        sutr.fit_ramp(cube_of(np.ones((3, 2)), read_noise=None))
    with pytest.raises(sutr.SutrError, match="gain="):
        sutr.fit_ramp(cube_of(np.ones((3, 2)), unit="adu"))
    with pytest.raises(TypeError, match="RampCube"):
        sutr.fit_ramp(np.ones((3, 2)) * E)
