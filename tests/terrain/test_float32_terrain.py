"""Real heights are rough enough to cancel every digit that float32 has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

import rbfjax
from rbfjax import terrain


def cells(count):
    """Points in cell units, their heights, and 200 places between them with theirs."""
    heights = terrain.jacksboro().values
    chosen = np.random.default_rng(0).choice(heights.size, count + 200, replace=False)
    x, y = np.column_stack(np.unravel_index(chosen, heights.shape)) * 1.0, heights.ravel()[chosen]
    return x[:count], y[:count].astype(float), x[count:], y[count:].astype(float)


@pytest.mark.parametrize("kernel", ["thin_plate_spline", "cubic"])
def test_heights_are_scipys_in_and_out_of_jit(kernel, float32):
    x, y, q, _ = cells(1000)
    expected = RBFInterpolator(x, y, kernel=kernel)(q)

    def heights(x, y):
        return rbfjax.fit(x, y, kernel=kernel)(q)

    for run in (heights, jax.jit(heights)):
        np.testing.assert_allclose(run(x, y), expected, atol=0.01)


def test_the_gradient_by_the_points_is_that_of_finite_differences(float32):
    x, y, q, truth = cells(1000)
    slopes = jax.jit(jax.grad(lambda x: jnp.mean((rbfjax.fit(x, y)(q) - truth) ** 2)))(x)
    step = 1e-3 * np.sign(slopes).astype(float)
    ahead, behind = (np.mean((RBFInterpolator(x + s, y)(q) - truth) ** 2) for s in (step, -step))
    assert np.vdot(slopes, step) == pytest.approx((ahead - behind) / 2, rel=1e-3)


def test_a_models_attributes_make_it_again_to_their_rounding(float32):
    x, y, q, _ = cells(2000)
    model = rbfjax.fit(x, y)
    copy = rbfjax.from_weights(
        model.centers, model.weights, model.kernel, model.epsilon, model.polynomial
    )
    s, polynomial = float(model.epsilon) * cdist(q, model.centers), np.asarray(model.polynomial)
    rounded = (s**2 * np.log(s)) @ np.asarray(model.weights) + polynomial[0] + q @ polynomial[1:]
    np.testing.assert_allclose(copy(q), rounded, atol=0.01)
    np.testing.assert_allclose(copy(q), model(q), atol=0.01 * np.ptp(y))
