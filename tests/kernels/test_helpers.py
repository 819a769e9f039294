"""Quantiles, banded solves and tables against their plain forms."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cho_solve_banded, cholesky_banded

from astro_sutr.kernels.banded import overlaps, solve_many
from astro_sutr.kernels.profiles import tabulated_profiles
from astro_sutr.solvers.base.robust import quantiles


@pytest.mark.parametrize("length", [1, 2, 9, 199, 200, 3001])
def test_quantiles_are_numpys(rng, length):
    rows = rng.normal(size=(8, length))
    rows[1], rows[2], rows[3] = np.rint(rows[1]), 7.0, np.sort(rows[3])
    rows[4], rows[5, ::3], rows[6, : length // 40] = np.nan, np.nan, np.inf
    rows[7, : length // 40] = -np.inf
    shares, before = [0.1, 0.5, 0.85], rows.copy()
    with warnings.catch_warnings(action="ignore"):
        expected = np.nanquantile(rows, shares, axis=1)
    assert_allclose(quantiles(rows, shares), expected, atol=1e-14)
    assert_allclose(quantiles(rows.T, shares, axis=0), expected, atol=1e-14)
    assert_allclose(quantiles(rows[0], [0, 1]), [rows[0].min(), rows[0].max()])
    assert np.array_equal(rows, before, equal_nan=True)


def test_the_band_of_overlapping_profiles_and_its_solution(rng):
    first, profiles = rng.integers(1, 5, (2, 11)).cumsum(axis=1), rng.uniform(size=(2, 11, 7))
    design, weight = np.zeros((2, 11, 2, 60)), rng.uniform(1, 2, (2, 60))
    weighted = np.empty(profiles.shape)
    for x, j in np.ndindex(2, 11):
        rows = slice(first[x, j], first[x, j] + 7)
        design[x, j, x, rows], weighted[x, j] = profiles[x, j], profiles[x, j] * weight[x, rows]
    design = design.reshape(22, -1)
    band, normal = overlaps(first, weighted, profiles), design * weight.ravel() @ design.T
    factor, right = (
        np.ascontiguousarray(cholesky_banded(band, lower=True)),
        rng.normal(size=(22, 5)),
    )
    assert_allclose(normal @ cho_solve_banded((factor, True), right), right, atol=1e-10)
    solve_many(factor, solved := right.copy())
    assert_allclose(normal @ solved, right, atol=1e-10)


def test_tables_are_interpolated_as_traces_move_and_widen(rng):
    offsets, values = np.sort(rng.uniform(-6, 6, 25)), rng.uniform(size=(3, 4, 25))
    x = np.linspace(0, 1, 90)[:, None]
    centers, sigma = 20 + [3, -5, 0] * x, 1 + [0.5, -0.4, 0] * x
    starts, nodes = np.rint(centers).astype(np.int64) - 9, 3 * x[:, 0]
    tabulated_profiles(centers, sigma, starts, offsets, values, nodes, out := np.empty((90, 3, 19)))
    for k, j in np.ndindex(90, 3):
        table = [np.interp(nodes[k], np.arange(4), column) for column in values[j].T]
        z = (starts[k, j] + np.arange(19) - centers[k, j]) / sigma[k, j]
        own = np.interp(z, offsets, table, 0, 0)
        assert_allclose(out[k, j], own / own.sum(), atol=1e-12)
