import gc
import os
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
import pytest

from rbfjax._core.programs import compile as tuning

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of small objects, which the collector would go over again and again.
gc.set_threshold(100_000)

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
INDEPENDENT_TESTS = ("test_devices.py", "test_notebooks.py", "test_package.py")
# These run with JAX's implicit broadcasting and mixing of dtypes forbidden.
STRICT_TESTS = (
    "test_bounds.py",
    "test_hermite.py",
    "test_jax_features.py",
    "test_labels.py",
    "test_precision.py",
    "test_scipy.py",
    "test_scipy_suite.py",
    "test_sphere.py",
    "test_train.py",
    "test_worked_examples.py",
)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile every test as for users")


def pytest_configure(config):
    """Most programs here run once on little data, and compile three times as soon unoptimised.

    The notebooks keep the settings that users get.
    """
    config.addinivalue_line("markers", "optimised: compile this test's new programs to run fast")
    if config.getoption("optimised"):
        return
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "true"  # For child processes.
    # This level would override the switch below. The local model's large batches keep theirs.
    tuning._OPTIONS["solves"].pop("xla_backend_optimization_level", None)
    quick = " --xla_backend_optimization_level=1"
    if jax.__version_info__ < (0, 11):
        quick += " --xla_cpu_use_fusion_emitters=false"
    with patch.dict(os.environ, XLA_FLAGS=os.environ.get("XLA_FLAGS", "") + quick):
        jax.jit(abs)(1.0)  # XLA reads its flags once.


def pytest_runtest_setup(item):
    is_optimised = item.config.getoption("optimised") or item.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not is_optimised)
    is_strict = item.path.name in STRICT_TESTS
    jax.config.update("jax_numpy_rank_promotion", "raise" if is_strict else "allow")
    jax.config.update("jax_numpy_dtype_promotion", "strict" if is_strict else "standard")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """A file's tests share programs, so one worker takes them all; the rest fill in at the end."""
    from xdist.scheduler import LoadFileScheduling

    class Scheduling(LoadFileScheduling):
        def _split_scope(self, nodeid):
            file = nodeid.partition("::")[0]
            return nodeid if file.endswith(INDEPENDENT_TESTS) else file

    return Scheduling(config, log)


@pytest.fixture
def data_file():
    """Path of a real data set, which lives outside the repository."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"the real data set {name} is absent")
        return DATA / name

    return find


@pytest.fixture
def float32():
    """JAX as most users run it, with x64 off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def converging():
    """Samples of a bowl, most of which close in on its bottom; then queries, and the truth."""
    bottom, k = np.array([0.3, 0.7]), np.arange(40)
    spiral = bottom + 0.2 * 0.7 ** k[:, None] * np.stack([np.cos(k), np.sin(k)], 1)
    x = np.vstack([np.random.default_rng(0).random((15, 2)), spiral])
    queries = np.mgrid[0.1:0.9:41j, 0.1:0.9:41j].reshape(2, -1).T
    return x, ((x - bottom) ** 2).sum(1), queries, ((queries - bottom) ** 2).sum(1)
