import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from astro_sutr import simulate
from astro_sutr.io import instruments

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("ASTRO_SUTR_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("ASTRO_SUTR_TEST_DATA does not name the folder of test data")
    return Path(folder)


@pytest.fixture
def rng():
    return np.random.default_rng(20260115)


@pytest.fixture(scope="session")
def scene():
    """A small cloudy fiber exposure, shared by many tests, so never to be changed."""
    exposure = simulate.fiber_exposure(24, 512, seed=5, dark=0)
    exposure.cube.data.flags.writeable = False
    return exposure


@pytest.fixture(autouse=True)
def _no_added_instruments(monkeypatch):
    monkeypatch.setattr(instruments, "_registered", [])
    monkeypatch.delenv(instruments.ENVIRONMENT, raising=False)
