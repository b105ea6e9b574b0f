from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from surfaces import QUERIES, Q, V, X, central_difference

import rbfjax


def test_known_derivatives_on_a_data_point():
    assert_allclose(jax.grad(rbfjax.fit(X, V))(X[0]), [-0.94638, -0.98736], atol=1e-5)
    bumps = rbfjax.fit(X, V, kernel="gaussian", epsilon=4)
    want = [[-8.7040, -1.1187], [-1.1187, -6.3121]]
    for hessian in (
        jax.hessian,
        lambda f: jax.jacrev(jax.jacrev(f)),
        lambda f: jax.jacfwd(jax.jacfwd(f)),
    ):
        assert_allclose(jax.jit(hessian(bumps))(X[0]), want, atol=1e-4)


def test_known_derivative_by_epsilon():
    slope = jax.grad(lambda epsilon: rbfjax.fit(X, V, kernel="gaussian", epsilon=epsilon)(Q))
    assert_allclose(jax.jit(slope)(4.0), -0.052665, atol=1e-6)


@pytest.mark.parametrize(("dimension", "is_matrix"), [(2, False), (3, True), (10, True)])
def test_batched_derivatives_agree_with_differences(dimension, is_matrix):
    rng = np.random.default_rng(dimension)
    x, point = rng.random((70, dimension)), rng.random(dimension)
    scale = np.eye(dimension) + 0.1 * rng.random((dimension,) * 2) if is_matrix else 1 + point
    y = rng.normal(size=(70, 2)) + 1j * rng.normal(size=(70, 2))
    model = rbfjax.fit(x, y, kernel="cubic", degree=2, scale=scale, smoothing=0.1)
    assert_allclose(rbfjax.gradient(model, point), central_difference(model, point), atol=1e-6)
    want = central_difference(lambda p: rbfjax.gradient(model, p), point)
    assert_allclose(rbfjax.hessian(model, point), want, atol=1e-6)


def test_vmap_of_autodiff_gives_the_batched_numbers():
    model = rbfjax.fit(X, V)
    points = np.vstack([QUERIES, X[:2]])
    assert_allclose(jax.vmap(model)(points), RBFInterpolator(X, V)(points))
    assert_allclose(jax.vmap(jax.grad(model))(points), rbfjax.gradient(model, points))
    assert_allclose(jax.vmap(jax.hessian(model))(points), rbfjax.hessian(model, points))


def test_second_order_in_leaves_and_queries():
    model = rbfjax.fit(X, V, kernel="matern52", epsilon=2.0, degree=1, scale=[1.0, 2.0])
    check_grads(jax.jit(rbfjax.evaluate), (model, QUERIES), order=2, eps=1e-6)


def test_second_order_through_a_scan():
    model = rbfjax.fit(X, V, kernel="matern52", epsilon=2.0)

    def walk(point):
        step = lambda p, _: (p - 0.01 * jax.grad(model)(p) * model(p), None)  # noqa: E731
        return jax.lax.scan(step, point, length=3)[0].sum()

    slope = jax.jit(jax.grad(walk))
    assert_allclose(slope(Q), central_difference(jax.jit(walk), Q), atol=1e-7)
    assert_allclose(jax.jit(jax.jacrev(slope))(Q), central_difference(slope, Q), atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "thin_plate_spline"},
        {"kernel": "thin_plate_spline", "degree": -1},
        {"kernel": "gaussian", "method": "lstsq"},
        {"kernel": "gaussian", "centers": QUERIES},
    ],
)
def test_derivatives_through_the_fit(options):
    def predict(x, y, epsilon, smoothing, scale):
        return rbfjax.fit(x, y, epsilon=epsilon, smoothing=smoothing, scale=scale, **options)(Q)

    check_grads(jax.jit(predict), (X, V, 3.0, 0.1, np.array([1.0, 1.5])), order=1, eps=1e-6)


@pytest.mark.parametrize("centers", [None, QUERIES, np.vstack([X, QUERIES])])
def test_second_derivative_through_the_fit(centers):
    def predict(epsilon):
        return rbfjax.fit(X, V, kernel="gaussian", epsilon=epsilon, centers=centers)(Q)

    slope = jax.jit(jax.grad(predict))
    assert_allclose(slope(4.0), central_difference(predict, 4.0), rtol=1e-5)
    assert_allclose(jax.jit(jax.grad(slope))(4.0), central_difference(slope, 4.0, 1e-3), rtol=1e-4)


def test_default_width_is_the_same_when_traced_and_has_a_derivative():
    def predict(x):
        return rbfjax.fit(x, np.append(V, V[0]), kernel="matern32")(Q)

    repeated = np.vstack([X, X[:1]])
    assert_allclose(jax.jit(predict)(repeated), predict(repeated), rtol=1e-9)
    check_grads(
        jax.jit(lambda x: rbfjax.fit(x, V, kernel="matern32")(Q)), (X,), 1, ["rev"], eps=1e-6
    )


def test_vmap_over_fits():
    rng = np.random.default_rng(0)
    xs, ys = rng.random((3, 20, 2)), rng.normal(size=(3, 20))
    models = jax.vmap(rbfjax.fit)(xs, ys)
    got = jax.vmap(rbfjax.evaluate, in_axes=(0, None))(models, QUERIES)
    assert_allclose(got, [RBFInterpolator(x, y)(QUERIES) for x, y in zip(xs, ys, strict=True)])
    assert (models.status == rbfjax.Status.OK).all()


@pytest.mark.parametrize("batched", [lambda m, q: m(q), lambda m, q: jax.vmap(m)(q)])
def test_reverse_mode_never_holds_all_pairs(batched):
    count, queries = 20_000, jnp.zeros((50_000, 2))
    model = rbfjax.from_weights(np.ones((count, 2)), np.ones(count))

    def loss(weights, centers, queries):
        return (batched(replace(model, weights=weights, centers=centers), queries) ** 2).sum()

    for argnums in (2, (0, 1, 2)):
        compiled = (
            jax.jit(jax.grad(loss, argnums)).lower(model.weights, model.centers, queries).compile()
        )
        assert compiled.memory_analysis().temp_size_in_bytes < 8 * count * len(queries) / 100
