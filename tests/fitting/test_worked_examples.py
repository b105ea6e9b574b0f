"""Published examples, each with an answer recomputed in NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from surfaces import V, X

import rbfjax


def hills(side, count):
    x, y = (
        axis.ravel() for axis in np.meshgrid(np.linspace(36, 37, side), np.linspace(32, 33, side))
    )
    chosen = np.random.RandomState(0).choice(side * side, count)
    x, y = x[chosen], y[chosen]
    first = np.exp(-4 * np.log(2) * ((x - 36.5) ** 2 + (y - 32.5) ** 2) / 0.2**2)
    second = np.exp(-2 * np.log(2) * ((x - 36.1) ** 2 + (y - 32.8) ** 2) / 0.4**2)
    return np.stack([x, y], axis=1), first + second


def test_given_weights():
    centers = [[36.06122449, 32.67346939], [36.71428571, 32.32653061]]
    model = rbfjax.from_weights(centers, [0.5, 0.5], kernel="gaussian", epsilon=2**0.5)
    assert_allclose(model([36.16, 32.77]), 0.6637959, atol=1e-7)


@pytest.mark.parametrize("method", ["dense", "lstsq"])
def test_hills_with_repeated_points(method):
    model = rbfjax.fit(*hills(50, 100), kernel="exponential", epsilon=2, degree=-1, method=method)
    assert_allclose(model([36.5, 32.5]), 0.64238714471509, atol=1e-11)


def test_hills_with_derivatives():
    model = rbfjax.fit(*hills(100, 50), kernel="gaussian", epsilon=1 / 0.15, degree=-1)
    corner = jnp.array([36.0, 32.0])
    assert_allclose(model([[36, 32], [36.1, 31.9]]), [-0.00387063, -0.00337065], atol=1e-8)
    assert_allclose(jax.grad(model)(corner), [0.02331737, 0.08191414], atol=1e-8)
    want = [[0.6466522, 0.74921925], [0.74921925, 1.92847522]]
    assert_allclose(jax.hessian(model)(corner), want, atol=1e-7)


def test_two_centres_on_a_line():
    model = rbfjax.fit([2, 3, 4], [3, 6, 5], centers=[2, 4], kernel="gaussian", epsilon=0.5**0.5)
    assert_allclose(model.weights, [24.574886, 26.887921], atol=1e-6)
    assert_allclose(model.polynomial, [-25.213770], atol=1e-6)
    want = [-2.345137, 5.202720, 6.493034, -0.405518]
    assert_allclose(model([1.5, 2.5, 3.5, 4.5]), want, atol=1e-6)


def test_xor():
    corners = [[0, 0], [0, 1], [1, 0], [1, 1]]
    model = rbfjax.fit(
        corners, [0, 1, 1, 0], centers=[[1, 1], [0, 0]], kernel="gaussian", epsilon=1
    )
    assert_allclose(model.weights, [-2.502650] * 2, atol=1e-6)
    assert_allclose(model.polynomial, [2.841347], atol=1e-6)


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_thin_plate_without_a_polynomial(smoothing):
    distances = cdist(X, X)
    matrix = xlogy(distances**2, distances) + smoothing * np.eye(len(X))
    assert np.linalg.eigvalsh(matrix)[0] < 0
    model = rbfjax.fit(X, V, degree=-1, smoothing=smoothing)
    assert_allclose(model.weights, np.linalg.solve(matrix, V), rtol=1e-8)
