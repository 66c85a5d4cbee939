import gc
import os
import shutil
import sys
import tempfile

import jax
import matplotlib
import pytest
from hypothesis import settings
from samples import confounded, quietly

# Compiling takes most of the suite's time, so it is done in haste, in child processes too.
# test_store.py holds optimized code to the same results.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)
# The workers fill the cores already.
os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# Tracing makes so many objects that the usual rate of collection takes a fifth of the time.
gc.set_threshold(20_000, 20, 50)
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """A run's workers share one store of programs, and leave the developer's own alone."""
    if not hasattr(config, "workerinput"):
        os.environ["XDG_CACHE_HOME"] = folder = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture
def data():
    return confounded()


@pytest.fixture
def no_cautions():
    with quietly():
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
