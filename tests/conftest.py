import os
import tempfile

import matplotlib
import pytest
from hypothesis import settings

import plmm

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    """One fresh kernel cache for the whole run, which parallel workers inherit."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["PLMM_CACHE_DIR"] = folder.name


@pytest.fixture(scope="session", autouse=True)
def stepper():
    """The machine is set up, so that "auto" chooses alike whatever test came before."""
    plmm.solve(lambda t, y: -y, (0, 1), 1, samples=0, backend="callback")


@pytest.fixture(params=["numpy", "callback", "compiled"])
def backend(request):
    return request.param
