"""Repeats, degenerate geometry, conditioning, missing values, precision and size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.stats import special_ortho_group
from surfaces import QUERIES, Q, V, X, rmse, rough, wave

import rbfjax
from rbfjax import Status

MANY = np.random.default_rng(2).random((2500, 2))
both_methods = pytest.mark.parametrize("method", ["dense", "local"])


def with_repeat(value, offset=0.0):
    return np.vstack([X, X[1] + offset]), np.append(V, value)


@both_methods
def test_agreeing_repeats_merge_quietly(method):
    assert_allclose(rbfjax.fit(*with_repeat(V[1]), method=method)(Q), 1.28373, atol=1e-5)


@both_methods
@pytest.mark.parametrize("offset", [0.0, 1e-9, 1e-6])
def test_conflicting_repeats_are_averaged_aloud(method, offset):
    with pytest.warns(UserWarning, match="rows 1 and 30") as caught:
        model = rbfjax.fit(*with_repeat(V[1] + 1, offset), method=method)
    assert caught[0].filename == __file__
    assert_allclose(model(Q), 1.30228, atol=1e-5)


@both_methods
def test_close_points_with_consistent_values_are_both_fitted(method):
    x = np.vstack([X, X[1] + 1e-5])
    assert_allclose(rbfjax.fit(x, wave(x), method=method)(x), wave(x), atol=1e-9)


def test_warning_counts_rows_as_the_user_does():
    x, y = with_repeat(V[1] + 1)
    y[0] = np.nan
    with pytest.warns(UserWarning, match="rows 1 and 30"):
        rbfjax.fit(x, y, missing="drop")


@pytest.mark.parametrize("smoothing", [0.1, np.linspace(0, 1, 31), np.arange(31.0) != 1])
def test_smoothed_repeats_keep_their_weight(smoothing):
    x, y = with_repeat(V[1] + 1)
    want = RBFInterpolator(x, y, smoothing=smoothing)(QUERIES)
    assert_allclose(rbfjax.fit(x, y, smoothing=smoothing)(QUERIES), want)


@both_methods
def test_model_records_the_smoothing_that_was_asked_for(method):
    assert rbfjax.fit(*with_repeat(V[1] + 1), smoothing=0.25, method=method).smoothing == 0.25


def test_repeats_under_jit():
    fit = jax.jit(rbfjax.fit)
    assert_allclose(fit(*with_repeat(V[1]))(Q), 1.28373, atol=1e-5)
    x, y = with_repeat(V[1] + 1)
    failed = fit(x, y)
    assert np.isnan(failed(Q)) and np.isnan(rbfjax.gradient(failed, Q)).all()
    assert failed.status == Status.REPEATED and "repeated" in str(failed.status)
    assert_allclose(jax.jit(lambda y: rbfjax.fit(x, y)(Q))(y), 1.30228, atol=1e-5)


def test_bad_values_under_jit_give_nan_and_a_reason():
    fit = jax.jit(lambda y, smoothing: rbfjax.fit(X, y, smoothing=smoothing))
    for model in (fit(V, -1e-4), fit(np.append(V[1:], np.nan), 0.0)):
        assert np.isnan(model(Q)) and model.status == Status.BAD_INPUT


@both_methods
def test_revisited_stations_do_not_blow_up(method, data_file):
    data = np.loadtxt(data_file("scattered/california-gps.csv"), delimiter=",", skiprows=1)
    x, y = data[:, :2], data[:, 2:6]
    with pytest.warns(UserWarning, match="their mean is fitted"):
        model = rbfjax.fit(x, y, method=method)
    beside = x + np.random.default_rng(0).normal(0, 0.05, x.shape)
    assert (np.ptp(model(beside), axis=0) < 1.5 * np.ptp(y, axis=0)).all()


@both_methods
@pytest.mark.parametrize("angle", [0.0, 0.7, -np.arctan(0.3)])
def test_points_on_a_line(method, angle):
    t = np.linspace(0, 1, 8)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    with pytest.warns(UserWarning, match="do not determine the polynomial"):
        model = rbfjax.fit(np.c_[t, 0.3 * t + 0.1] @ turn, np.sin(3 * t), method=method)
    assert model.status == Status.DEGENERATE
    assert_allclose(model(np.array([0.5, 0.25]) @ turn), 0.99616, atol=1e-5)
    left, right = model(([0.5, 0.25] + np.outer([1, -1], [-0.03, 0.1])) @ turn)
    assert_allclose(left, right)
    assert 0.8 < left < 1.1


@both_methods
def test_points_on_a_plane_fit_as_they_would_within_it(method):
    turn = special_ortho_group.rvs(3, random_state=0)[:2]
    with pytest.warns(UserWarning, match="do not determine"):
        model = rbfjax.fit(X @ turn + 1e3, V, method=method)
    assert_allclose(model(QUERIES @ turn + 1e3), RBFInterpolator(X, V)(QUERIES), atol=1e-8)


@both_methods
def test_points_on_a_conic_keep_the_plane(method):
    angles = np.linspace(0, 6, 30)
    ring = np.c_[np.cos(angles), np.sin(angles)]
    with pytest.warns(UserWarning, match="do not determine"):
        model = rbfjax.fit(ring, 1 + ring @ [2, 3], kernel="quintic", method=method)
    assert_allclose(model(QUERIES), 1 + QUERIES @ [2, 3], atol=1e-8)


@both_methods
def test_one_point(method):
    with pytest.warns(UserWarning, match="too few"):
        assert_allclose(rbfjax.fit([[1, 2]], [5], method=method)(QUERIES), 5)


def test_three_tracks():
    t = np.linspace(0, 1, 50)
    x = np.vstack([np.c_[t, 0.3 * t + c] for c in (0, 0.5, 1)])
    assert_allclose(rbfjax.fit(x, wave(x), method="local")(Q), 1.29092, atol=1e-5)


@both_methods
def test_lost_accuracy_names_the_cure(method):
    options = {"kernel": "gaussian", "epsilon": 0.01, "method": method}
    with pytest.warns(UserWarning, match="raise epsilon, add smoothing"):
        rbfjax.fit(X, V, **options)
    model = jax.jit(lambda y: rbfjax.fit(X, y, **options))(V)
    assert np.isnan(model(Q)) and model.status == Status.INACCURATE


def test_lost_accuracy_in_a_patch_is_reported():
    noise = np.random.default_rng(0).normal(size=len(MANY))
    with pytest.warns(UserWarning, match="lost its accuracy"):
        rbfjax.fit(MANY, noise, kernel="gaussian", epsilon=3.0)


def test_least_squares_says_when_rounding_limits_it():
    with pytest.warns(UserWarning, match="lost to rounding"):
        rbfjax.fit(MANY[:99], wave(MANY[:99]), kernel="gaussian", epsilon=0.01, centers=X)


@both_methods
def test_missing_and_masked_rows(method):
    is_third = np.arange(30) == 3
    dropped = rbfjax.fit(X, np.where(is_third, np.nan, V), missing="drop", method=method)
    masked = rbfjax.fit(X, np.ma.array(np.where(is_third, -9999, V), mask=is_third), method=method)
    assert_allclose([dropped(Q), masked(Q)], 1.28428, atol=1e-5)


@both_methods
def test_scale_undoes_unequal_axes(method):
    model = rbfjax.fit(X * (1, 1e4), V, scale=(1, 1e4), method=method)
    assert_allclose(model(Q * (1, 1e4)), 1.28373, atol=1e-5)


def test_too_large_is_refused_with_the_size_and_the_way_out():
    x = np.random.default_rng(0).random((100_000, 4))
    with pytest.raises(ValueError, match="80 GB.*method='local'"):
        rbfjax.fit(x[:, :2], x[:, 0], method="dense")
    with pytest.raises(ValueError, match="80 GB.*centers=.*3 dimensions.*from degree 1"):
        rbfjax.fit(x, x[:, 0], degree=0)
    with pytest.raises(ValueError, match="up to 3 dimensions.*GB.*centers="):
        rbfjax.fit(x, x[:, 0], method="local")
    with pytest.raises(ValueError, match="traced"):
        jax.jit(lambda x: rbfjax.fit(x, V, method="local"))(X)


@pytest.mark.parametrize("x", [X, MANY], ids=["dense", "local"])
@pytest.mark.parametrize("kernel", ["thin_plate_spline", "matern32"])
def test_units_origin_rotation_and_row_order_do_not_matter(x, kernel):
    rng = np.random.default_rng(3)
    y, queries = wave(x) + rng.normal(0, 0.1, len(x)), rng.random((7, 2))
    want = rbfjax.fit(x, y, kernel=kernel)(queries)
    for seed in range(3):
        turn = special_ortho_group.rvs(2, random_state=seed) * 10.0 ** rng.integers(-6, 7)
        shift, order = rng.normal(size=2) * 100, rng.permutation(len(x))
        model = rbfjax.fit((x[order] + shift) @ turn, y[order], kernel=kernel)
        assert_allclose(model((queries + shift) @ turn), want, atol=1e-7)


def test_row_order_does_not_matter_on_a_grid():
    x = np.indices((50, 50)).reshape(2, -1).T / 49
    rng = np.random.default_rng(0)
    y, order = rng.normal(size=len(x)), rng.permutation(len(x))
    assert_allclose(rbfjax.fit(x[order], y[order])(QUERIES), rbfjax.fit(x, y)(QUERIES), atol=1e-9)


@pytest.mark.parametrize("x", [X, MANY], ids=["dense", "local"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_polynomials_are_reproduced_far_and_near(x, degree):
    def polynomial(points):
        return (1 + points @ [2.0, -1.0]) ** degree + points[:, 1]

    model = rbfjax.fit(x, polynomial(x), degree=degree)
    for queries in (QUERIES, 30 * QUERIES - 9):
        assert_allclose(model(queries), polynomial(queries), rtol=1e-6)


def test_far_away_the_thin_plate_follows_its_plane():
    model = rbfjax.fit(X, V)
    far = np.array([[6e4, 8e4]])
    assert_allclose(model(far) / 1e5, far @ model.polynomial[1:] / 1e5, atol=1e-3)


@pytest.mark.usefixtures("float32")
class TestFloat32:
    @both_methods
    def test_map_coordinates(self, method):
        model = rbfjax.fit(100 * X + (5e5, 6e6), V, method=method)
        assert model.dtype == jnp.float32
        assert_allclose(model(100 * Q + (5e5, 6e6)), 1.28373, atol=2e-5)
        assert not jax.config.jax_enable_x64

    def test_map_coordinates_with_fewer_centres(self):
        options = {"kernel": "gaussian", "epsilon": 0.03}
        x, q = 100 * X + (5e5, 6e6), 100 * Q + (5e5, 6e6)
        with jax.enable_x64(True):
            want = np.asarray(rbfjax.fit(x, V, centers=x[:9], **options)(q))
        assert_allclose(rbfjax.fit(x, V, centers=x[:9], **options)(q), want, atol=1e-4)

    @pytest.mark.parametrize("unit", [1e-9, 3e4, 1e9])
    def test_rough_data_in_any_unit(self, unit):
        x = rbfjax.hammersley(1500, 2)
        y = rough(np.asarray(x, float))
        got = rbfjax.fit(np.asarray(x, float) * unit, y)(QUERIES * unit)
        assert_allclose(got, RBFInterpolator(x, y)(QUERIES), atol=5e-3)

    def test_lidar_stays_within_a_centimetre(self, data_file):
        data = np.loadtxt(data_file("scattered/lidar_ground.xyz"))
        x, y, rest = data[::2, :2], data[::2, 2], data[1::2, :2]
        with jax.enable_x64(True):
            want = np.asarray(rbfjax.fit(x, y)(rest))
        got = rbfjax.fit(x, y)(rest)
        assert_allclose(got, want, atol=0.01, rtol=0)
        assert rmse(got, data[1::2, 2]) < 0.2

    def test_values_beyond_its_range_are_refused(self):
        with pytest.raises(ValueError, match="y is too large for float32"):
            rbfjax.fit(X, V * 1e300)
