import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

import astro_sutr as sutr

from ..helpers import RATE, E, cloud, observe, pulls, reduced_chi2


def chips(seed, curves=(None,) * 3):
    cubes = [
        observe(np.full(100, flux), cloud() if b is None else b, seed=[seed, flux])
        for flux, b in zip((200, 500, 1500), curves, strict=True)
    ]
    return [
        sutr.fit_bvector(cube, normalize=how)
        for cube, how in zip(cubes, ("max", "median", 4), strict=True)
    ]


def test_statistics_are_right_whatever_the_normalizations():
    results = [sutr.compare_bvectors(chips(seed)) for seed in range(60)]
    assert np.mean([reduced_chi2(one.mean, cloud()) for one in results]) == pytest.approx(
        1, abs=0.1
    )
    assert np.mean([one.overall.reduced for one in results]) == pytest.approx(1, abs=0.08)
    assert_allclose(
        np.mean([[t.reduced for t in one.against_mean] for one in results], axis=0), 1, atol=0.12
    )
    assert all(one.overall.dof == 62 and one.against_constant[0].reduced > 100 for one in results)


def test_a_chromatic_curve_is_noticed():
    assert sutr.compare_bvectors(chips(1)).consistent
    comparison = sutr.compare_bvectors(chips(1, (None, cloud(depth=0.55), None)))
    assert not comparison.consistent
    assert "not consistent" in repr(comparison)


def test_an_exact_curve_is_the_mean():
    comparison = sutr.compare_bvectors([chips(2)[0], sutr.BVector(3 * cloud())])
    assert_allclose(comparison.mean.value, cloud(), atol=1e-12)
    assert comparison.against_mean[0].reduced == pytest.approx(reduced_chi2(chips(2)[0], cloud()))
    assert comparison.consistent


def test_curves_of_other_reads_are_refused():
    with pytest.raises(sutr.SutrError, match=r"bvectors\[1\] has 2 values"):
        sutr.combine_bvectors([chips(0)[0], sutr.BVector([1, 2])])
    with pytest.raises(sutr.SutrError, match="list"):
        sutr.combine_bvectors([])


def test_a_cloud_on_a_lamp_is_not_called_nonlinearity():
    late_dip = sutr.fit_bvector(observe(np.full(500, 1000), cloud(middle=0.6)))
    assert sutr.compare_bvectors([late_dip], lamp=True).against_constant[0].probability == 0


def test_error_inflation_recovers_a_wrong_noise():
    cube = observe(np.zeros(10_000))
    assert sutr.error_inflation(sutr.fit_ramp(cube)) == pytest.approx(1, abs=0.01)
    cube.read_noise = 9.5 * E
    assert sutr.error_inflation(sutr.fit_ramp(cube), np.s_[:5000]) == pytest.approx(2, abs=0.02)


def test_predicted_bias_is_what_simulation_gives():
    flux = np.array([10, 100, 1000.0])
    table = sutr.predict_bias(3 * cloud(), flux * RATE, 19 * E, read_time=1 * u.s)
    image = sutr.fit_ramp(observe(np.tile(flux, (20_000, 1)), cloud()))
    assert_allclose(table["sigmas"], pulls(image, flux).mean(axis=0), atol=0.06)
    assert_allclose(table["bias"].value, (image.data - flux).mean(axis=0), rtol=0.05)
