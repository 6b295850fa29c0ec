import gc
import os
import tempfile
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from . import shapes

# Compiling is most of the tests' time, so the workers share what they have compiled. The real
# cache is never touched.
if "NNNGP_TEST_CACHE" not in os.environ:
    CACHE = tempfile.TemporaryDirectory()
    os.environ["NNNGP_TEST_CACHE"] = CACHE.name
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["NNNGP_TEST_CACHE"]
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

# Workers whose threads share the cores keep one another waiting, so each takes cores of its own.
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
WORKERS = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 0))
if 0 < WORKERS <= len(CORES):
    os.sched_setaffinity(0, CORES[int(os.environ["PYTEST_XDIST_WORKER"][2:]) % WORKERS :: WORKERS])

# Tracing makes many short-lived objects, and each full collection walks all the kept programs.
gc.set_threshold(50_000, 20, 20)

shapes.install()
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=10, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure():
    from . import compiler  # Not before the cache is set up and the shapes are checked.

    os.environ["XLA_FLAGS"] = compiler.FLAGS


@pytest.fixture(autouse=True)
def effort_of_the_compiler(request):
    from . import compiler

    marks = list(request.node.iter_markers("optimized"))
    compiler.set_effort(bool(marks), *(name for mark in marks for name in mark.args))


@pytest.fixture
def all_cores():
    """For the threads and the processes that a test starts."""
    if not CORES:
        yield
        return
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, CORES)
    yield
    os.sched_setaffinity(0, own)


@pytest.fixture
def data_folder():
    folder = Path(os.environ.get("NNNGP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference data are absent; set NNNGP_DATA to their folder")
    return folder
