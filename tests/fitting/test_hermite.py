"""Gradients as data."""

import jax
import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline
from surfaces import QUERIES, Q, V, X, central_difference

import rbfjax

SLOPES = np.stack([3 * np.cos(3 * X[:, 0]), -2 * np.sin(2 * X[:, 1])], axis=1)


def test_the_smooth_step():
    assert rbfjax.fit_hermite([0, 1], [0, 1], [0, 0])(0.25) == pytest.approx(0.15625, abs=1e-12)


def test_in_one_dimension_the_cubic_is_the_hermite_spline():
    x, y, slopes = np.array([0, 0.3, 1.1, 2]), V[:4], SLOPES[:4, 0]
    model, spline = rbfjax.fit_hermite(x, y, slopes), CubicHermiteSpline(x, y, slopes)
    at = np.linspace(0.05, 1.95, 9)
    for order, function in enumerate((rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian)):
        np.testing.assert_allclose(function(model, at).ravel(), spline(at, order), atol=1e-9)


def test_values_and_gradients_are_met_under_a_turned_scale():
    y, slopes = (np.stack([a, (2 + 1j) * a], axis=1) for a in (V, SLOPES))
    model = rbfjax.fit_hermite(X, y, slopes, kernel="matern52", scale=[[1, 0.5], [-0.2, 2]])
    np.testing.assert_allclose(model(X), y, atol=1e-8)
    np.testing.assert_allclose(
        central_difference(lambda h: model(X + h), [0, 0]), slopes, atol=1e-6
    )
    want = central_difference(lambda h: rbfjax.gradient(model, X + h), [0, 0], 1e-7)
    np.testing.assert_allclose(rbfjax.hessian(model, X), want, atol=1e-4)


def test_smoothing_is_the_noise_of_a_gaussian_process():
    x, y, slopes = X[:5, 0], V[:5], SLOPES[:5, 0]

    def covariance(a, b):
        r = a[:, None] - b
        k = np.exp(-4 * r**2)
        return np.block([[k, 8 * r * k], [-8 * r * k, (8 - 64 * r**2) * k]])

    noise = np.diag([0.1] * 5 + [0.7] * 5)
    weights = np.linalg.solve(covariance(x, x) + noise, np.append(y, slopes))
    options = {"epsilon": 2, "degree": -1, "smoothing": 0.1, "gradient_smoothing": 0.7}
    model = rbfjax.fit_hermite(x, y, slopes, kernel="gaussian", **options)
    np.testing.assert_allclose(model(Q), covariance(Q, x)[:2] @ weights, atol=1e-12)


def test_float32_at_map_offsets():
    x, queries = (100 * points + (5e5, 6e6) for points in (X, QUERIES))
    with jax.enable_x64(False):
        got = rbfjax.fit_hermite(x, V, SLOPES / 100)(queries)
    np.testing.assert_allclose(got, rbfjax.fit_hermite(X, V, SLOPES)(QUERIES), atol=1e-4)


def test_a_point_may_lack_its_value_or_its_gradient_or_repeat():
    x, y = [0, 1, 2, 2], [0, np.nan, 1, 1]
    model = rbfjax.fit_hermite(x, y, [np.nan, 3, 0, 0], missing="drop")
    np.testing.assert_allclose(model([0, 2]), [0, 1], atol=1e-12)
    np.testing.assert_allclose(rbfjax.gradient(model, [1, 2]), [[3], [0]], atol=1e-12)


def test_one_point_gives_its_tangent_plane():
    assert rbfjax.fit_hermite([[1, 1]], [1], [[2, 3]])([2, 3]) == pytest.approx(9)


def test_the_fit_is_differentiable_under_jit():
    def predict(p):
        return rbfjax.fit_hermite(X[:8] * p[0], V[:8], SLOPES[:8] * p[1])(Q)

    want = central_difference(jax.jit(predict), [1.0, 1.0])
    np.testing.assert_allclose(jax.jit(jax.grad(predict))(np.ones(2)), want, rtol=1e-6)


@pytest.mark.parametrize(
    ("slopes", "options", "message"),
    [
        (SLOPES, {"kernel": "thin_plate_spline"}, "too rough"),
        (SLOPES, {"kernel": lambda s: jax.numpy.exp(-s)}, "too rough"),
        (SLOPES, {"epsilon": "auto"}, "cannot choose"),
        (SLOPES, {"gradient_smoothing": "auto"}, "gradient_smoothing.*cannot choose"),
        (SLOPES, {"gradient_smoothing": -1}, "gradient_smoothing must be zero or positive"),
        (SLOPES * np.nan, {"missing": "drop"}, "gradients is NaN at every point"),
        (SLOPES.T, {}, r"\(30, 2\), not \(2, 30\)"),
        (np.where(X[3, 0] == X, np.nan, SLOPES), {}, "gradients is NaN in row 3"),
    ],
)
def test_refusals(slopes, options, message):
    with pytest.raises(ValueError, match=message):
        rbfjax.fit_hermite(X, V, slopes, **options)


def test_gradients_alone_are_refused():
    with pytest.raises(ValueError, match="gradients alone leave a constant free"):
        rbfjax.fit_hermite(X, V * np.nan, SLOPES, missing="drop")
