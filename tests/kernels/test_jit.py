import numba
import numpy as np

from astro_sutr.kernels import jit
from astro_sutr.kernels.lanes import LANES, like, load, sqrt, store, where
from astro_sutr.kernels.pool import ordered_map


def test_compiles_without_a_cache_where_none_is_writable(monkeypatch):
    real = numba.njit

    def refuse_cache(cache=False, **options):
        if cache:
            raise RuntimeError("cannot cache function: no locator available")
        return real(**options)

    monkeypatch.setattr(numba, "njit", refuse_cache)
    kernel = jit.kernel(lambda x: x + 1)
    monkeypatch.undo()  # numba uses njit itself, on its first compilation.
    assert kernel(1) == 2


def test_lanes_compute_as_numpy_does(rng):
    @numba.njit
    def compute(x, out):
        a = load(x, 3)
        store(out, 0, where((a > 0.5) & (a == a), sqrt(a) * 2 - 1 / a, like(7, a)))

    x, out = rng.random(LANES + 3), np.empty(LANES, np.float32)
    x[5] = np.nan
    compute(x, out)
    a = x[3:]
    np.testing.assert_array_equal(out, np.where(a > 0.5, np.sqrt(a) * 2 - 1 / a, 7).astype("f4"))


def test_results_come_back_in_order():
    assert list(ordered_map(lambda k: k * k, range(50), 4)) == [k * k for k in range(50)]
