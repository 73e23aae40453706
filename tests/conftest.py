import gc
import os
import runpy
import sys

import pytest
from hypothesis import settings
from support import EXAMPLES

from finsec_sionna import backend

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")  # each core has a process of tests
gc.set_threshold(50_000, 20, 20)  # it is slow to go through all the objects of a framework
try:
    FRAMEWORK = backend.framework()
except backend.BackendError:  # `make check-newest` runs the tests that need none
    FRAMEWORK = None
if FRAMEWORK == "torch":
    backend.load()  # or Keras looks for TensorFlow in a file of tests that imports it first


@pytest.fixture(scope="session", autouse=True)
def _empty_cache(tmp_path_factory):
    """The workers of a run share what they measure, and leave the user's own cache alone."""
    own = tmp_path_factory.getbasetemp()
    of_the_run = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    shared = os.environ.get("FINSEC_TEST_CACHE", of_the_run)
    os.environ["FINSEC_CACHE_DIR"] = os.path.join(shared, "cache")


def pytest_runtest_setup(item):
    for name in ("tensorflow", "torch"):
        if item.get_closest_marker(name) and name != FRAMEWORK:
            pytest.skip(f"needs {name}")


@pytest.fixture(autouse=True)
def _fresh_config():
    """Sionna's seed and precision, in each test that has loaded it."""
    phy = sys.modules.get("sionna.phy")
    if phy:
        phy.config.seed, phy.config.precision = 1, "single"
    yield
    if phy:
        phy.config.precision = "single"


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs an example as a script in an empty folder, and returns its globals."""
    backend.load()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name):
        monkeypatch.setattr(sys, "argv", [name])
        return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")

    return run
