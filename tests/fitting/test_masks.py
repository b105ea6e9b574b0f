"""`where=` and `missing="drop"` under transformations, against fits of the kept rows alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import rbfjax

RNG = np.random.default_rng(0)
X, QUERIES = RNG.random((30, 2)), RNG.random((7, 2))
Y = np.sin(3 * X[:, 0]) + np.cos(2 * X[:, 1])
KEEP = np.arange(30) % 3 != 0
SMOOTHING = RNG.uniform(0.01, 0.1, 30)
OPTIONS = {
    "default": {},
    "default width": {"kernel": "gaussian", "scale": [1.0, 2.0], "smoothing": SMOOTHING},
    "pseudo-inverse": {"method": "lstsq", "kernel": "cubic"},
    "centers": {"centers": X[:8] + 0.01, "kernel": "multiquadric", "smoothing": SMOOTHING},
}


def spoilt(array, keep=KEEP):
    return np.where(keep.reshape(-1, *(1,) * (array.ndim - 1)), array, np.nan)


def of_kept_rows(options, keep=KEEP):
    return options | ({"smoothing": SMOOTHING[keep]} if "smoothing" in options else {})


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_a_traced_mask_gives_the_fit_of_the_kept_rows(options):
    expected = rbfjax.fit(X[KEEP], Y[KEEP], **of_kept_rows(options))
    model = jax.jit(lambda x, y, keep: rbfjax.fit(x, y, where=keep, **options))(
        spoilt(X), spoilt(Y), KEEP
    )
    assert model.status == rbfjax.Status.OK
    np.testing.assert_allclose(model.epsilon, expected.epsilon, rtol=1e-12)
    np.testing.assert_allclose(model(QUERIES), expected(QUERIES), atol=1e-9)


def test_a_mask_that_can_be_seen_drops_the_rows():
    model = rbfjax.fit(spoilt(X), spoilt(Y), where=KEEP)
    assert model.centers.shape == (20, 2)
    np.testing.assert_allclose(model(QUERIES), RBFInterpolator(X[KEEP], Y[KEEP])(QUERIES))
    with pytest.raises(ValueError, match="y is NaN in row 4"):
        rbfjax.fit(X, spoilt(Y, np.arange(30) != 4), where=KEEP)


def test_rows_left_out_get_no_gradient():
    def height(x, y, keep=None):
        return rbfjax.fit(x, y, kernel="gaussian", where=keep)(QUERIES[0])

    by_x, by_y = jax.jit(jax.grad(height, (0, 1)))(spoilt(X), spoilt(Y), KEEP)
    assert not by_x[~KEEP].any() and not by_y[~KEEP].any()
    step_x, step_y = RNG.normal(size=(20, 2)) * 1e-7, RNG.normal(size=20) * 1e-7
    change = height(X[KEEP] + step_x, Y[KEEP] + step_y) - height(X[KEEP] - step_x, Y[KEEP] - step_y)
    expected = np.sum(by_x[KEEP] * step_x) + np.sum(by_y[KEEP] * step_y)
    np.testing.assert_allclose(change / 2, expected, rtol=1e-5)


def test_vmap_fits_data_sets_of_different_sizes():
    keeps = np.arange(30) < np.array([[30], [12], [5], [0]])
    xs, ys = (np.stack([spoilt(array, keep) for keep in keeps]) for array in (X, Y))

    def predict(x, y):
        model = rbfjax.fit(x, y, missing="drop")
        return model(QUERIES), model.status

    values, statuses = jax.jit(jax.vmap(predict))(xs, ys)
    assert statuses.tolist() == [0, 0, 0, rbfjax.Status.BAD_INPUT]
    assert np.isnan(values[3]).all()
    for found, keep in zip(values[:3], keeps, strict=False):
        np.testing.assert_allclose(found, RBFInterpolator(X[keep], Y[keep])(QUERIES), atol=1e-10)


def test_missing_values_are_dropped_under_jit():
    height = jax.jit(lambda y: rbfjax.fit(X, y, missing="drop")([0.4, 0.6]))
    assert height(spoilt(Y, np.arange(30) != 3)) == pytest.approx(1.28428, abs=1e-5)


@pytest.mark.parametrize("smoothing", [0.0, SMOOTHING], ids=["exact", "smoothed"])
def test_constant_points_may_repeat_or_be_nan_under_a_traced_mask(smoothing):
    x = X.copy()
    x[[1, 2, 3]], x[6], x[9], x[15] = x[0], x[12], x[10], np.nan
    y = Y.copy()
    y[2] = y[1]

    @jax.jit
    def fitted(keep):
        options = {"smoothing": smoothing, "where": keep}
        return rbfjax.fit(x, y, **options)(QUERIES), rbfjax.loo_residuals(x, y, **options)

    values, residuals = fitted(KEEP)
    options = {"smoothing": smoothing[KEEP] if np.ndim(smoothing) else smoothing}
    np.testing.assert_allclose(values, rbfjax.fit(x[KEEP], y[KEEP], **options)(QUERIES), atol=1e-9)
    expected = rbfjax.loo_residuals(x[KEEP], y[KEEP], **options)
    np.testing.assert_allclose(residuals[KEEP], expected, atol=1e-9)
    assert np.isnan(residuals[~KEEP]).all()
    assert np.isnan(fitted(KEEP | (np.arange(30) == 15))[0]).all()


def test_map_coordinates_keep_their_precision_beside_unused_zeros(float32):
    offset = np.array([500_000.0, 5_000_000.0])
    x = np.where(KEEP[:, None], 50 * X + offset, 0)
    model = jax.jit(lambda keep: rbfjax.fit(x, Y, where=keep))(KEEP)
    expected = RBFInterpolator(X[KEEP], Y[KEEP])(QUERIES)
    np.testing.assert_allclose(model(50 * QUERIES + offset), expected, atol=1e-4)


def test_error_bars_under_a_traced_mask():
    solver = jax.jit(lambda x, keep: rbfjax.factorize(x, kernel="matern52", where=keep))(
        spoilt(X), KEEP
    )
    expected = rbfjax.factorize(X[KEEP], kernel="matern52")
    np.testing.assert_allclose(solver.std(QUERIES, spoilt(Y)), expected.std(QUERIES, Y[KEEP]))
    np.testing.assert_allclose(solver.fit(spoilt(Y))(QUERIES), expected.fit(Y[KEEP])(QUERIES))
    with pytest.raises(ValueError, match="y is NaN in row 4"):
        solver.fit(spoilt(Y, np.arange(30) != 4))
    seen = rbfjax.factorize(spoilt(X), kernel="matern52", where=KEEP)
    np.testing.assert_allclose(seen.std(QUERIES, spoilt(Y)), expected.std(QUERIES, Y[KEEP]))


@pytest.mark.parametrize("where", [np.arange(30), KEEP[:5], True])
def test_a_mask_must_be_a_boolean_for_each_point(where):
    with pytest.raises(ValueError, match="where must hold True or False for each of the 30"):
        rbfjax.fit(X, Y, where=where)


def test_a_local_fit_refuses_a_traced_mask():
    with pytest.raises(ValueError, match="must see where=.*method='dense'"):
        jax.jit(lambda keep: rbfjax.fit(X, Y, method="local", where=keep))(jnp.asarray(KEEP))
