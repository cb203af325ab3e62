import gc
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from jaxpost._runtime.compilation import LEAN_OPTIONS, QUICKEST_OPTIONS
from tests import strict

strict.install()

LONGEST = (
    "tests/emos/test_combinations.py",
    "tests/test_manual.py",
    "tests/test_examples.py",
    "tests/released/test_pins.py",
    "tests/cli/",
    "tests/emos/",
    "tests/distributions/",
    "tests/downscaling/",
    "tests/spatial/",
    "tests/multivariate/",
    "tests/devices/",
    "tests/storms/",
    "tests/copula/",
    "tests/additive/",
    "tests/labelled/",
)

settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure():
    """Compilation is most of the tests' time, so use XLA's cheapest options if it knows them.

    `test_package.py` and the benchmarks run without them, and so check the optimised code.
    """
    # The workers fill the cores already, so further threads of BLAS would only spin while they wait.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    options = {**QUICKEST_OPTIONS, "xla_cpu_parallel_codegen_split_count": 1}
    for unknown in ((), LEAN_OPTIONS):
        flags = " ".join(f"--{name}={str(options[name]).lower()}" for name in options if name not in unknown)
        probe, trial = (
            [sys.executable, "-c", "import jax; jax.numpy.ones(1)"],
            {**os.environ, "XLA_FLAGS": flags},
        )
        if (
            "XLA_FLAGS" not in os.environ
            and not subprocess.run(probe, env=trial, capture_output=True).returncode
        ):
            os.environ["XLA_FLAGS"] = flags


def pytest_collection_modifyitems(items):
    """A worker takes a file at a time, so the longest go first, and no worker ends alone."""
    items.sort(key=lambda item: [not item.nodeid.startswith(prefix) for prefix in LONGEST])


def pytest_collection_finish():
    """Tracing makes many small objects, and each collection would walk every imported module again."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def _float64_by_default():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Each precision as its users have it: float32 with 64-bit mode off."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()
