import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from surfaces import QUERIES, SCIPY_KERNELS, Q, V, X, wave

import rbfjax


def gaussians(points, centers, epsilon):
    return np.exp(-((epsilon * cdist(points, centers)) ** 2))


@pytest.mark.parametrize("kernel", SCIPY_KERNELS)
@pytest.mark.parametrize(("dtype", "atol"), [("float32", 1e-3), ("float64", 1e-9)])
def test_agrees_with_scipy(kernel, dtype, atol):
    for smoothing in (0.0, 0.05):
        options = {"kernel": kernel, "epsilon": 3.0, "smoothing": smoothing}
        got = rbfjax.fit(X.astype(dtype), V.astype(dtype), **options)(QUERIES)
        assert got.dtype == dtype
        assert_allclose(got, RBFInterpolator(X, V, **options)(QUERIES), atol=atol)


@pytest.mark.parametrize(("dimension", "degree"), [(1, 3), (3, 2), (12, 1)])
def test_any_dimension_with_complex_arrays_and_smoothing_a_point(dimension, degree):
    rng = np.random.default_rng(dimension)
    x, queries = rng.random((40, dimension)), rng.random((5, dimension))
    y = rng.normal(size=(40, 2, 3)) + 1j * rng.normal(size=(40, 2, 3))
    options = {"degree": degree, "smoothing": rng.random(40)}
    got = rbfjax.fit(x, y, **options)(queries)
    assert_allclose(got, RBFInterpolator(x, y, **options)(queries), atol=1e-9)


def test_many_queries_and_centres_go_in_blocks():
    rng = np.random.default_rng(0)
    centers, queries = rng.random((2101, 2)), rng.random((3, 101, 2))
    weights, epsilon = rng.normal(size=2101), rng.uniform(1, 9, 2101)
    model = rbfjax.from_weights(centers, weights, kernel="gaussian", epsilon=epsilon)
    want = gaussians(queries.reshape(-1, 2), centers, epsilon) @ weights
    assert_allclose(model(queries), want.reshape(3, 101), atol=1e-11)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_very_many_queries_give_what_a_few_do(dimension):
    rng = np.random.default_rng(dimension)
    centers, queries = rng.random((37, dimension)), rng.random((4099, dimension))
    queries[0], epsilon = centers[0], rng.uniform(1, 9, 37)
    options = {"kernel": "matern32", "epsilon": epsilon, "scale": np.eye(dimension) + 0.3}
    model = rbfjax.fit(queries[:99], wave(queries[:99]), centers=centers, smoothing=0.1, **options)
    for derivative in (rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian):
        assert_allclose(derivative(model, queries)[:9], derivative(model, queries[:9]), atol=1e-10)


@pytest.mark.parametrize("scale", [None, [2.0, 0.5], [[2.0, 0.3], [-0.4, 0.5]]])
def test_attributes_are_in_the_users_units(scale):
    x, queries = 3 * X + 5, 3 * QUERIES + 5
    model = rbfjax.fit(x, V, kernel="gaussian", epsilon=1.5, degree=2, scale=scale)
    inverse = (
        np.eye(2)
        if scale is None
        else np.linalg.inv(np.eye(2) * scale if np.ndim(scale) == 1 else scale)
    )
    a, b = queries.T
    tail = np.stack([a**0, a, b, a * a, a * b, b * b], axis=1) @ model.polynomial
    sums = (
        gaussians(queries @ inverse.T, np.asarray(model.centers) @ inverse.T, 1.5) @ model.weights
    )
    oracle = RBFInterpolator(x @ inverse.T, V, kernel="gaussian", epsilon=1.5, degree=2)
    assert_allclose(sums + tail, oracle(queries @ inverse.T), atol=1e-8)
    assert_allclose(model(queries), oracle(queries @ inverse.T), atol=1e-8)


def test_from_weights_rebuilds_a_fit():
    model = rbfjax.fit(X, V)
    rebuilt = rbfjax.from_weights(model.centers, model.weights, polynomial=model.polynomial)
    assert_allclose(rebuilt(QUERIES), RBFInterpolator(X, V)(QUERIES), atol=1e-10)


def test_lstsq_is_the_pseudo_inverse():
    x, y = np.vstack([X, X[:3]]), np.append(V, V[:3] + 1)
    model = rbfjax.fit(x, y, kernel="gaussian", epsilon=6, degree=-1, method="lstsq")
    assert_allclose(model.weights, np.linalg.pinv(gaussians(x, x, 6)) @ y, atol=1e-8)


def test_lstsq_equals_dense_where_that_is_regular():
    assert_allclose(rbfjax.fit(X, V, method="lstsq")(QUERIES), RBFInterpolator(X, V)(QUERIES))


@pytest.mark.parametrize("count", [200, 20_001])
@pytest.mark.parametrize("smoothing", [0.0, 0.3])
def test_fewer_centres_minimise_squares(count, smoothing):
    rng = np.random.default_rng(count)
    x, epsilon = rng.random((count, 2)), rng.uniform(3, 5, len(X))
    options = {"kernel": "gaussian", "degree": 1, "smoothing": smoothing}
    model = rbfjax.fit(x, wave(x), centers=X, epsilon=epsilon, **options)
    design = np.hstack([gaussians(x, X, epsilon), np.ones((count, 1)), x])
    stacked = np.vstack([design, smoothing**0.5 * np.eye(30, 33)])
    want = np.linalg.lstsq(stacked, np.append(wave(x), np.zeros(30)))[0]
    assert_allclose(np.append(model.weights, model.polynomial), want, atol=1e-8)


def test_smoothing_a_point_weighs_the_squares():
    variances = np.linspace(0.1, 2, 30)
    options = {"kernel": "gaussian", "epsilon": 3, "degree": -1, "smoothing": variances}
    design = gaussians(X, QUERIES, 3)
    want = np.linalg.solve(design.T / variances @ design + np.eye(7), design.T / variances @ V)
    assert_allclose(rbfjax.fit(X, V, centers=QUERIES, **options).weights, want)


def test_more_centres_than_points_give_the_least_norm():
    model = rbfjax.fit(QUERIES, wave(QUERIES), centers=X, kernel="gaussian", epsilon=3, degree=-1)
    assert_allclose(model.weights, np.linalg.pinv(gaussians(QUERIES, X, 3)) @ wave(QUERIES))


def test_lists_integers_and_pandas_all_serve():
    x, y = np.array([[0, 0], [4, 0], [0, 3], [5, 5], [2, 1]]), np.array([1, 2, 3, 5, 8])
    want = RBFInterpolator(x, y)([[1, 1]])
    frame = pd.DataFrame(x, index=[9, 7, 5, 3, 1])
    for given in [
        (x.tolist(), y.tolist()),
        (x.astype(">i2"), y.astype("uint8")),
        (jnp.asarray(x), jnp.asarray(y)),
        (frame, pd.Series(y)),
        (frame.astype("Int64"), pd.Series(y, dtype="Float64")),
    ]:
        assert_allclose(rbfjax.fit(*given)(pd.DataFrame([[1, 1]])), want)


def test_shapes_of_queries():
    line = rbfjax.fit(X[:, 0], V)
    assert [line(q).shape for q in (0.5, [0.5], [0.1, 0.2], [[0.1], [0.2]])] == [(), (), (2,), (2,)]
    surface = rbfjax.fit(X, np.stack([V] * 3, axis=1))
    assert rbfjax.hessian(surface, np.zeros((4, 5, 2))).shape == (4, 5, 3, 2, 2)
    assert rbfjax.gradient(surface, np.zeros((0, 2))).shape == (0, 3, 2)


def test_models_pickle_and_are_immutable():
    model = rbfjax.fit(X, V)
    assert_array_equal(pickle.loads(pickle.dumps(model))(Q), model(Q))
    with pytest.raises(AttributeError):
        model.weights = V


def test_second_call_compiles_nothing(caplog):
    def work(seed):
        x = np.random.default_rng(seed).random((31, 2))
        rbfjax.hessian(rbfjax.fit(x, wave(x), kernel=bell), x)

    def bell(s):
        return jnp.exp(-(s**2))

    with jax.log_compiles():
        work(0)
        assert "Compiling" in caplog.text
        caplog.clear()
        work(1)
    assert "Compiling" not in caplog.text


def spoilt(array, row, value):
    array = array.copy()
    array[row] = value
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": V[:-1]}, r"y must have one row for each of the 30 points.*\(29,\)"),
        ({"x": X[None]}, r"x must have shape \(n, d\)"),
        ({"x": X[:0], "y": V[:0]}, "x has no points"),
        ({"x": [[1, 2], [3]]}, "x must be a rectangular array"),
        ({"x": X.astype(str)}, "x must hold numbers"),
        ({"x": X * 1j}, "x is complex"),
        ({"y": spoilt(V, 3, np.nan)}, "y is NaN in row 3.*missing='drop'"),
        ({"x": spoilt(X, 4, np.inf), "missing": "drop"}, "x is infinite in row 4"),
        ({"y": V * np.nan, "missing": "drop"}, "no points left"),
        ({"kernel": "gausian"}, "kernel 'gausian' is unknown.*'gaussian'"),
        ({"kernel": lambda r: np.exp(-r)}, "jax.numpy"),
        ({"smoothing": -1}, "smoothing must be zero or positive"),
        ({"smoothing": spoilt(V * 0, 5, -1)}, "smoothing .* row 5"),
        ({"smoothing": V[:3]}, "smoothing must be one number"),
        ({"epsilon": 0}, "epsilon must be positive"),
        ({"epsilon": np.nan}, "epsilon is NaN"),
        ({"epsilon": V}, "epsilon must be one number"),
        ({"degree": -2}, "degree must be at least -1"),
        ({"degree": 1.5}, "degree must be a plain integer"),
        ({"method": "fast"}, "method must be one of"),
        ({"missing": "skip"}, "missing must be one of"),
        ({"scale": [1, 2, 3]}, "scale must have shape"),
        ({"scale": [1, 0]}, "scale must be positive"),
        ({"scale": [[1, 2], [2, 4]]}, "scale is a singular matrix"),
        ({"centers": np.ones((3, 3))}, r"centers must have shape \(n, 2\)"),
        ({"centers": spoilt(X, 2, np.nan)}, "centers is NaN in row 2"),
        ({"centers": X, "method": "local"}, "leave out method"),
    ],
)
def test_bad_input_names_the_argument(changes, message):
    with pytest.raises(ValueError, match=message):
        rbfjax.fit(**({"x": X, "y": V} | changes))


def test_bad_weights_and_queries():
    with pytest.raises(ValueError, match=r"weights must have shape \(30"):
        rbfjax.from_weights(X, V[:3])
    with pytest.raises(ValueError, match="polynomial has shape"):
        rbfjax.from_weights(X, V, polynomial=[1.0, 2.0])
    with pytest.raises(ValueError, match=r"points must have shape \(..., 2\)"):
        jax.jit(rbfjax.from_weights(X, V))(jnp.zeros(3))
