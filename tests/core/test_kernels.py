import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy
from surfaces import Q, V, X, central_difference

import rbfjax
from rbfjax._core.kernels import elementary

FORMULAS = {
    "linear": lambda s: -s,
    "thin_plate_spline": lambda s: xlogy(s**2, s),
    "cubic": lambda s: s**3,
    "quintic": lambda s: -(s**5),
    "multiquadric": lambda s: -np.sqrt(1 + s**2),
    "inverse_multiquadric": lambda s: 1 / np.sqrt(1 + s**2),
    "inverse_quadratic": lambda s: 1 / (1 + s**2),
    "gaussian": lambda s: np.exp(-(s**2)),
    "exponential": lambda s: np.exp(-s),
    "matern32": lambda s: (1 + 3**0.5 * s) * np.exp(-(3**0.5) * s),
    "matern52": lambda s: (1 + 5**0.5 * s + 5 * s**2 / 3) * np.exp(-(5**0.5) * s),
    "wendland_c2": lambda s: np.clip(1 - s, 0, None) ** 4 * (4 * s + 1),
    "wendland_c4": lambda s: np.clip(1 - s, 0, None) ** 6 * (35 * s**2 + 18 * s + 3) / 3,
}
NO_HESSIAN_AT_A_CENTRE = {"linear", "exponential", "thin_plate_spline"}
POINTS = np.array([[0.0, 0.0], [0.1, -0.2], [0.3, 0.4], [-1.5, 0.7]])


@pytest.mark.parametrize("kernel", FORMULAS)
def test_value_gradient_and_hessian_follow_the_formula(kernel):
    def exact(point):
        return FORMULAS[kernel](1.3 * np.linalg.norm(point, axis=-1))

    def slope(point):
        return central_difference(exact, point, 1e-5)

    model = rbfjax.from_weights([[0.0, 0.0]], [1.0], kernel=kernel, epsilon=1.3)
    assert_allclose(model(POINTS), exact(POINTS), rtol=1e-13)
    assert_allclose(
        rbfjax.gradient(model, POINTS), [slope(p) for p in POINTS], rtol=1e-7, atol=1e-8
    )
    hessians = np.asarray(rbfjax.hessian(model, POINTS))
    want = np.array([central_difference(slope, p, 1e-5) for p in POINTS])
    assert_allclose(hessians[1:], want[1:], rtol=1e-5, atol=1e-5)
    # At a centre, differences converge only linearly for kernels with a cubic term.
    assert_allclose(hessians[0], 0 if kernel in NO_HESSIAN_AT_A_CENTRE else want[0], atol=2e-3)


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("gaussian", lambda s: jnp.exp(-(s**2))),
        ("exponential", lambda s: jnp.exp(-s)),
        ("matern32", lambda s: (1 + 3**0.5 * s) * jnp.exp(-(3**0.5) * s)),
        ("thin_plate_spline", lambda s: s**2 * jnp.log(s)),
    ],
)
def test_own_function_acts_as_the_named_kernel(name, function):
    own, named = (
        rbfjax.from_weights(POINTS, V[:4], kernel=k, epsilon=1.3) for k in (function, name)
    )
    for derivative in (rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian):
        assert_allclose(derivative(own, POINTS), derivative(named, POINTS), rtol=1e-11)


def test_fit_with_own_function():
    model = rbfjax.fit(X, V, kernel=lambda r: jnp.exp(-r), epsilon=1)
    assert_allclose(model(Q), 1.23361, atol=1e-5)


@pytest.mark.parametrize(("kernel", "want"), [("gaussian", 12), ("matern52", 25), ("quintic", 0)])
def test_fourth_derivative_at_a_centre(kernel, want):
    derivative = rbfjax.from_weights([0.0], [1.0], kernel=kernel)
    for _ in range(4):
        derivative = jax.grad(derivative)
    assert_allclose(jax.jit(derivative)(0.0), want, atol=1e-12)


def test_series_are_accurate_to_rounding():
    rng = np.random.default_rng(0)
    positive = np.concatenate([10 ** rng.uniform(-300, 300, 9000), rng.uniform(0.5, 2, 9000)])
    assert_allclose(jax.jit(elementary.log_root)(positive), np.log(positive) / 2, rtol=1e-15)
    short = positive[abs(np.log10(positive)) < 37].astype(np.float32)
    assert_allclose(jax.jit(elementary.log_root)(short), np.log(short, dtype=float) / 2, rtol=5e-7)
    negative = -np.concatenate(
        [rng.uniform(0, 700, 9000), rng.random(9000), [0, 800, 1e300, np.inf]]
    )
    assert_allclose(jax.jit(elementary.exp)(negative), np.exp(negative), rtol=1e-15)


@pytest.mark.parametrize("kernel", ["thin_plate_spline", "gaussian", "wendland_c2"])
def test_nan_in_a_query_gives_nan(kernel):
    assert np.isnan(rbfjax.from_weights(POINTS, V[:4], kernel=kernel)([np.nan, 0.0]))
