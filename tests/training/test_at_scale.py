"""Training ellipsoids, many centres, and starts whose weights cancel."""

import jax
import numpy as np
import optax
import pytest
from scipy.spatial.distance import cdist
from surfaces import rmse

import rbfjax


def ridge():
    x = np.random.default_rng(0).random((200, 2))
    truth = rbfjax.from_weights([[0.4, 0.6]], [2.0], "gaussian", [[[6.0, 3.0], [-0.5, 1.0]]])
    return rbfjax.from_weights([[0.5, 0.5]], [1.0], "gaussian", 3.0), x, np.asarray(truth(x))


def test_a_round_start_finds_a_slanting_ridge():
    model, _ = rbfjax.train(*ridge(), ellipsoids=True)
    (matrix,) = np.asarray(model.epsilon)
    np.testing.assert_allclose(matrix.T @ matrix, [[36.25, 17.5], [17.5, 10]], rtol=1e-4)


def test_ellipsoids_stay_well_conditioned_under_any_push():
    start, x, y = ridge()
    state = rbfjax.train_state(start, x, y, optimizer=optax.sgd(100.0), ellipsoids=True)
    np.testing.assert_array_equal(state.model.epsilon, [3 * np.eye(2)])
    assert 20 < np.linalg.cond(rbfjax.train_step(state, x, y)[0].model.epsilon[0]) < 80


@pytest.mark.optimised
def test_many_ellipses_learn_a_picture_and_are_what_was_trained(float32):
    unit = np.random.default_rng(0).random((12000, 2))
    y = np.tanh(4 * np.sin(unit @ [[25, 9, -14], [11, -22, 17]]))
    x = 1000 * unit + [5e5, 6e6]
    start = rbfjax.fit(x, y, kernel="gaussian", centers=rbfjax.place_centers(x, 1024, "grid"))
    model, history = rbfjax.train(start, x, y, steps=500, ellipsoids=True)
    error = rmse(model(x), y)
    assert model.epsilon.shape == (1024, 2, 2)
    assert error < rmse(start(x), y) / 3
    assert 0.7 < error / history[-10:].mean() ** 0.5 < 1.02


@pytest.mark.parametrize("smoothing", [False, True])
def test_a_fit_of_many_narrow_centres_is_numpys(smoothing):
    random = np.random.default_rng(0)
    x, scale = random.random((10000, 2)) * [1, 500], np.array([1.0, 500.0])
    y = np.sin(9 * x[:, 0]) + random.normal(0, 0.1, len(x))
    centers = rbfjax.place_centers(x / scale, 1024, "grid") * scale
    noise = random.uniform(0.01, 0.1, len(x)) if smoothing else np.ones(len(x))
    options = {"epsilon": 35.0, "scale": scale, "degree": 1, "smoothing": noise * smoothing}
    model = rbfjax.fit(x, y, kernel="gaussian", centers=centers, **options)
    kernels = np.exp(-np.minimum(35**2 * cdist(x / scale, centers / scale, "sqeuclidean"), 200))
    design = np.column_stack([kernels, np.ones(len(x)), x / scale])
    normal = design.T @ (design / noise[:, None]) + np.diag([smoothing] * 1024 + [0] * 3)
    want = design[:200] @ np.linalg.solve(normal, design.T @ (y / noise))
    np.testing.assert_allclose(model(x[:200]), want, atol=1e-6)


def test_a_start_whose_weights_cancel_is_trained_as_the_function_that_it_is(float32):
    x = np.random.default_rng(0).random((200, 2))
    y = np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1])
    start = rbfjax.fit(x, y, kernel="gaussian", centers=x[:30], epsilon=1.0)
    assert abs(start.weights).max() > 1e5
    state = rbfjax.train_state(start, x, y, optimizer=optax.adam(0.01))
    assert abs(state.model.weights).max() < 1e4
    assert rmse(state.model(x), y) < y.std() / 5

    model, _ = rbfjax.train(start, x, y + 1, "polynomial")
    np.testing.assert_array_equal(model.weights, start.weights)
    np.testing.assert_allclose(model(x), start(x) + 1, atol=1e-5)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(model)} == {"float32"}
