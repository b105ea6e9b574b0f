from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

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
