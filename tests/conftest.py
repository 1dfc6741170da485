import os

# Before NumPy loads: the workers share the cores. conda's OpenBLAS heeds only the second.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.register_profile(
    "fuzz", settings.get_profile("quick"), max_examples=5000, derandomize=False
)
settings.load_profile("quick")  # --hypothesis-profile overrides this


def pytest_runtest_setup(item):
    if item.get_closest_marker("real_data") and not os.environ.get("EIT_OED_DATA"):
        pytest.skip("EIT_OED_DATA is not set")


@pytest.fixture(scope="session")
def data():
    return Path(os.environ["EIT_OED_DATA"])
