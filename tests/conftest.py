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

LEVEL = "xla_backend_optimization_level"
os.environ["XLA_FLAGS"] = f"--{LEVEL}=1"  # As for our own programs; see also the fixture below.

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


def is_optimized(test):
    return test.get_closest_marker("optimized") is not None


def pytest_collection_modifyitems(items):
    """A change of the compiler's effort drops every program, so it should come only once."""
    items.sort(key=is_optimized, reverse=True)


@pytest.fixture(autouse=True)
def effort_of_the_compiler(request):
    """Most tests compile for longer than they compute, and without LLVM's passes take half as long.

    But they then compute up to ten times as long. Those marked `optimized` get users' programs.
    """
    import jax  # Not before the cache is set up.

    from nnngp._runtime import compiling  # Not before the shapes are checked.

    level = int(is_optimized(request.node))
    jax.config.update("jax_disable_most_optimizations", not level)  # For all but our own programs.
    if compiling._QUICK_ON_CPU[LEVEL] != level:
        compiling._QUICK_ON_CPU[LEVEL] = level
        compiling._program.cache_clear()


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
