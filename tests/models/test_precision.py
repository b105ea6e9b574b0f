"""Rounding that spoils an answer is reported: far from the data, and on the way into float32."""

import copy
import pickle
import warnings

import jax
import numpy as np
import pytest
from kinds import KINDS, model_of
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from surfaces import QUERIES, Q, V, X, rough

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
                assert "far from the data" in doubts[0] and place > (1e5 if x64 else 30)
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


def through_a_file(model, folder):
    rbfjax.save(model, folder / "model")
    return lambda: rbfjax.load(folder / "model")


def through_a_pickle(model, _):
    stored = pickle.dumps(model)
    return lambda: pickle.loads(stored)


WAYS = [through_a_file, through_a_pickle, lambda model, _: lambda: model]


@pytest.mark.parametrize("way", WAYS, ids=["file", "pickle", "memory"])
@pytest.mark.parametrize(
    ("kernel", "count", "is_spoilt"),
    [("linear", 400, False), ("thin_plate_spline", 30, False), ("quintic", 400, True)],
)
def test_a_float64_model_is_right_in_float32_or_says_so(way, kernel, count, is_spoilt, tmp_path):
    unit = np.random.default_rng(0).random((count, 2))
    x, y = 100 * unit + (5e5, 6e6), rough(unit)
    reopen = way(rbfjax.fit(x, y, kernel=kernel), tmp_path)
    with jax.enable_x64(False):
        values, doubts = with_doubts(lambda: reopen()(x))
    assert values.dtype == np.float32
    assert (abs(np.asarray(values) - y).max() > 1e-3 * np.ptp(y)) == is_spoilt
    assert ["jax_enable_x64" in doubt for doubt in doubts] == [True] * is_spoilt


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_is_unpickled_into_float32(kind):
    model = model_of(kind)
    stored, want = pickle.dumps(model), np.asarray(model(QUERIES))
    with jax.enable_x64(False):
        assert_allclose(pickle.loads(stored)(QUERIES), want, atol=1e-3)


def test_values_that_float32_cannot_tell_apart_bring_a_warning():
    level = pickle.dumps(rbfjax.fit(X, np.full(30, 5.1)))
    slight = [rbfjax.fit(X, 1e5 + V), rbfjax.fit_grid([KNOTS], 1e5 + np.sin(KNOTS))]
    for stored in map(pickle.dumps, slight):
        with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
            pickle.loads(stored)
    with jax.enable_x64(False):
        pickle.loads(level)


def test_a_solver_whose_points_lose_digits_says_so():
    near, far = (pickle.dumps(rbfjax.factorize(X + offset)) for offset in (0, 1e5))
    with jax.enable_x64(False):
        assert_allclose(pickle.loads(near).fit(V)(Q), 1.28373, atol=1e-4)
        pickle.loads(pickle.dumps(rbfjax.factorize(X + 1e5)))
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            pickle.loads(far)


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
