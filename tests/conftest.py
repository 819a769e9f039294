import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from astro_sutr import simulate

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data(pytestconfig):
    folder = os.environ.get("ASTRO_SUTR_TEST_DATA")
    if not folder or not (pytestconfig.invocation_params.dir / folder).is_dir():
        pytest.skip("ASTRO_SUTR_TEST_DATA does not name the folder of test data")
    return pytestconfig.invocation_params.dir / folder


@pytest.fixture
def rng():
    return np.random.default_rng(20260115)


@pytest.fixture(scope="session")
def scene():
    """A small cloudy fiber exposure, shared by many tests, so never to be changed."""
    exposure = simulate.fiber_exposure(24, 512, seed=5, dark=0)
    exposure.cube.data.flags.writeable = False
    return exposure
