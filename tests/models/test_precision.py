"""Rounding that spoils an answer far from the data is reported, and none is added by a pickle."""

import copy
import pickle
import warnings

import jax
import numpy as np
import pytest
from kinds import KINDS, model_of
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from surfaces import QUERIES, Q, V, X

import rbfjax

KNOTS = np.arange(5.0)


def with_doubts(function, *arguments):
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        return function(*arguments), [str(doubt.message) for doubt in doubts]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("kernel", ["cubic", lambda s: s**3], ids=["named", "own"])
def test_far_values_are_right_or_come_with_a_warning(kernel, x64):
    spline = CubicSpline(KNOTS, np.sin(KNOTS), bc_type="natural")
    with jax.enable_x64(x64):
        model = rbfjax.fit(KNOTS, np.sin(KNOTS), kernel=kernel, degree=1)
        for place in np.geomspace(5, 1e9, 40):
            value, doubts = with_doubts(model, place)
            if doubts:
                assert "far from the data" in doubts[0] and place > 1e5
            else:
                assert_allclose(value, spline(4) + spline(4, 1) * (place - 4), rtol=0.02)


@pytest.mark.parametrize("kind", ["dense", "local", "hermite"])
def test_each_kind_of_model_warns_only_far_away(kind):
    model = model_of(kind)
    model(1000 * QUERIES)
    with pytest.warns(UserWarning, match="7 of the points lie so far"):
        model(1e15 * QUERIES)


def test_under_jit_noise_is_nan_and_spoils_nothing_else():
    model, points = model_of("dense"), np.array([Q, 1000 * Q, 1e15 * Q])
    for values in (jax.jit(rbfjax.evaluate)(model, points), jax.jit(lambda q: model(q))(points)):
        assert_allclose(values, [*model(points[:2]), np.nan])
    slopes = jax.jit(jax.jacrev(lambda shift: model(points + shift[None])))(np.zeros(2))
    assert_allclose(slopes, [*rbfjax.gradient(model, points[:2]), [np.nan] * 2])


def test_sums_that_do_not_cancel_are_trusted_at_any_distance():
    assert_allclose(rbfjax.from_weights(KNOTS, np.ones(5), "cubic")(1e15), 5e45)
    assert_allclose(rbfjax.from_weights([0.0], [1.0], "cubic")(1e15), 1e45)
    assert rbfjax.from_weights(X, V, "gaussian")(1e15 * Q) == 0
    assert rbfjax.fit(X, 0 * V)(1e15 * Q) == 0


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_is_unpickled_into_float32(kind):
    model = model_of(kind)
    stored, want = pickle.dumps(model), np.asarray(model(QUERIES))
    with jax.enable_x64(False):
        assert_allclose(pickle.loads(stored)(QUERIES), want, atol=1e-5)


def test_trees_shaped_like_a_model_are_pickled_and_copied_too():
    model = model_of("dense")
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), model)
    mask = jax.tree.map(lambda _: True, model)
    with jax.enable_x64(False):
        assert pickle.loads(pickle.dumps(batch)).weights.shape == (2, 30)
        assert pickle.loads(pickle.dumps(mask)).weights is True
    assert_allclose(jax.jit(lambda m: copy.deepcopy(m).weights)(model), model.weights)


def test_one_array_of_queries_serves_in_both_precisions():
    x, query = np.linspace(0, 1, 5), np.array([0.25])

    def height(y):
        return rbfjax.fit(x, y, kernel="linear")(query)

    with jax.enable_x64(False):
        single = jax.jit(height)(x**2)
    double = jax.jit(height)(x**2)
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose([single, double], 0.0625, rtol=1e-5)
