import os
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)

# Most of the suite's time goes on compiling programs that run once, so JAX 0.10 gets its quickest
# settings. XLA reads them once; notebooks and other child processes keep the ones that users get.
if jax.__version_info__ < (0, 11):
    quick = " --xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
    with patch.dict(os.environ, XLA_FLAGS=os.environ.get("XLA_FLAGS", "") + quick):
        jax.jit(abs)(1.0)

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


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
