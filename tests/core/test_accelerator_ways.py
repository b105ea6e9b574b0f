"""The ways that are meant for a GPU, run on the CPU, against SciPy and the CPU's own ways."""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

import rbfjax
from rbfjax._core.programs import platform

RANDOM = np.random.default_rng(0)
X, PLACES = RANDOM.random((2200, 2)), RANDOM.random((40, 2))
ROUGH = RANDOM.normal(size=len(X))


@contextmanager
def as_for_a_gpu():
    always = SimpleNamespace(get=lambda: "cuda", set=lambda _: None, reset=lambda _: None)
    jax.clear_caches()
    with patch.object(platform, "_TARGET", always):
        yield
    jax.clear_caches()


@pytest.mark.parametrize(
    ("kernel", "dimension", "outputs"), [("thin_plate_spline", 3, (2,)), ("gaussian", 1, ())]
)
def test_dense_sums_at_map_coordinates(kernel, dimension, outputs, float32):
    random = np.random.default_rng(dimension)
    centers = 6e6 + random.random((50, dimension))
    points = np.vstack([centers[:3], 6e6 + random.random((9, dimension))])
    weights, epsilon = random.normal(size=(50, *outputs)), random.uniform(1, 3, 50)
    model = rbfjax.from_weights(centers, weights, kernel, epsilon, scale=np.arange(dimension) + 2.0)
    derivatives = rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian
    wanted = [derivative(model, points) for derivative in derivatives]
    with as_for_a_gpu():
        program = jax.jit(lambda model: [derivative(model, points) for derivative in derivatives])
        assert "complex" in program.lower(model).as_text() or dimension == 1
        found = program(model)
    for got, want in zip(found, wanted, strict=True):
        assert_allclose(got, want, atol=2e-5 * abs(want).max())


def test_a_local_fit_and_its_derivatives():
    model = rbfjax.fit(X, ROUGH)
    wanted = model(PLACES), rbfjax.gradient(model, PLACES)
    with as_for_a_gpu():
        found = jax.jit(lambda y: jax.vmap(jax.value_and_grad(rbfjax.fit(X, y)))(PLACES))(ROUGH)
    for got, want in zip(found, wanted, strict=True):
        assert_allclose(got, want, atol=1e-7 * abs(want).max())


def test_the_iterative_fit_and_scipys_neighbours():
    x, y = X[:1100], ROUGH[:1100]
    with as_for_a_gpu():
        model = jax.jit(lambda y: rbfjax.fit(x, y, kernel="linear", method="iterative"))(y)
        nearby = rbfjax.scipy.RBFInterpolator(x, y, neighbors=50)(PLACES)
    assert_allclose(model(PLACES), RBFInterpolator(x, y, kernel="linear")(PLACES), atol=1e-5)
    assert_allclose(nearby, RBFInterpolator(x, y, neighbors=50)(PLACES), atol=1e-7)
