"""Every kind of model under the features that JAX offers beside `jit`, `grad` and `vmap`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.jet import jet
from kinds import KINDS, model_of
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from surfaces import QUERIES, Q, V, X, central_difference

import rbfjax

BESIDE_NAN = np.array([Q, [np.nan, 0]])


@pytest.fixture(params=KINDS)
def model(request):
    return model_of(request.param)


def bell(a):
    return lambda s: jnp.exp(-a * s**2)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_fit_with_a_kernel_that_closes_over_a_traced_number(transform):
    slope = jax.grad(lambda a: rbfjax.fit(X, V, kernel=bell(a), epsilon=4.0)(Q))
    assert_allclose(transform(slope)(1.0), -0.10533, atol=1e-5)


def test_a_model_with_a_kernel_that_closes_over_a_traced_number():
    slope = jax.grad(lambda a: rbfjax.from_weights(X, V, kernel=bell(a))(BESIDE_NAN)[0])
    squares = ((X - Q) ** 2).sum(1)
    assert_allclose(jax.jit(slope)(1.0), -(squares * np.exp(-squares)) @ V)


def test_an_unused_nan_query_leaves_the_gradient_by_the_data_alone():
    slopes = jax.jit(jax.grad(lambda v: rbfjax.fit(X, v)(BESIDE_NAN)[0]))(V)
    assert_allclose(slopes, RBFInterpolator(X, np.eye(len(X)))([Q])[0], atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_an_undefined_query_spoils_only_the_derivatives_of_its_own_result(kind):
    model, nowhere = (
        model_of(kind),
        {"terrain": [9, 9], "spherical": [0, 91]}.get(kind, [np.nan, 0]),
    )

    @jax.jit
    def slopes(other, shares):
        def total(model, shift):
            return jnp.where(shares, model(jnp.stack([Q, other]) + shift[None]), 0).sum()

        return jax.tree.leaves(jax.grad(total, (0, 1))(model, jnp.zeros(2)))

    first, both, nowhere = np.array([True, False]), np.array([True, True]), np.array(nowhere, float)
    for got, want in zip(slopes(nowhere, first), slopes(Q, first), strict=True):
        assert_allclose(got, want, equal_nan=False)
    assert_allclose(slopes(nowhere, first)[-1], central_difference(model, Q), rtol=1e-5)
    assert all(np.isnan(slope).all() for slope in slopes(nowhere, both))


def test_derivatives_by_the_queries_beside_and_at_nan():
    model = model_of("dense")

    def moved(shift):
        return model(BESIDE_NAN + shift[None])

    for derivative, want in (
        (jax.jacrev, rbfjax.gradient(model, Q)),
        (jax.jacfwd, rbfjax.gradient(model, Q)),
        (jax.hessian, rbfjax.hessian(model, Q)),
        (lambda f: jax.jacrev(jax.jacrev(f)), rbfjax.hessian(model, Q)),
    ):
        beside, at = jax.jit(derivative(moved))(np.zeros(2))
        assert_allclose(beside, want)
        assert np.isnan(at).all()


def test_export_with_a_symbolic_batch_size(model):
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), float)
    exported = jax.export.export(jax.jit(lambda q: model(q)))(points)
    many = np.tile(QUERIES, (300, 1))
    assert_allclose(exported.call(many), np.tile(model(QUERIES), 300), atol=1e-9)


def test_export_of_derivatives_with_symbolic_axes():
    model = model_of("dense")
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("a, b, 2"), float)
    exported = jax.export.export(jax.jit(jax.vmap(jax.vmap(jax.grad(model)))))(points)
    assert_allclose(exported.call(QUERIES[None])[0], rbfjax.gradient(model, QUERIES))


def test_taylor_mode_agrees_with_a_closed_form():
    bump = rbfjax.from_weights([0.0], [1.0], kernel="gaussian")
    value, series = jet(bump, (0.5,), ((1.0, 0.0, 0.0),))
    assert_allclose([value, *series], np.exp(-0.25) * np.array([1, -1, -1, 5]))


def test_taylor_mode_along_a_curve():
    model, (speed, turn) = model_of("dense"), np.array([[1.0, 2.0], [0.5, -1.0]])
    _, (first, second) = jax.jit(lambda q: jet(model, (q,), ((speed, turn),)))(Q)
    slope, bend = rbfjax.gradient(model, Q), rbfjax.hessian(model, Q)
    assert_allclose([first, second], [slope @ speed, speed @ bend @ speed + slope @ turn])


def test_x64_entered_inside_jit(model):
    want = model(QUERIES)

    def precise(points):
        with jax.enable_x64(True):
            return (model(points.astype(float)) - want).astype("float32")

    with jax.enable_x64(False):
        assert_allclose(jax.jit(precise)(QUERIES.astype("float32")), 0, atol=1e-6)


def test_x64_entered_inside_jit_for_a_fit():
    def precise(values):
        with jax.enable_x64(True):
            fitted = rbfjax.fit(X, values.astype(float))
            return jax.grad(fitted)(Q).astype("float32")

    with jax.enable_x64(False):
        got = jax.jit(precise)(V.astype("float32"))
    assert_allclose(got, central_difference(lambda q: RBFInterpolator(X, V)([q])[0], Q), atol=1e-5)


def test_leaves_of_mixed_dtypes(model):
    def narrow(path, leaf):
        return leaf.astype("float32") if str(path[-1]) == ".weights" else leaf

    mixed = jax.tree.map_with_path(narrow, model)
    got = mixed(QUERIES)
    assert got.dtype == "float32"
    assert_allclose(got, model(QUERIES), atol=1e-4)


def test_complex_weights_beside_a_real_polynomial():
    model = rbfjax.from_weights([0.0], [1.0], kernel="gaussian", polynomial=[2.0])
    assert replace(model, weights=1j * model.weights.astype(complex))(0.0) == 2 + 1j
    with pytest.raises(ValueError, match="make its weights complex"):
        replace(model, tail=model.tail.astype(complex))(0.0)


def test_a_gradient_has_the_dtypes_of_mixed_leaves():
    model = model_of("dense")
    mixed = replace(model, centers=model.centers.astype("float32"), epsilon=1.0)
    slopes = jax.jit(jax.grad(rbfjax.evaluate))(mixed, Q)
    assert (slopes.centers.dtype, slopes.weights.dtype) == ("float32", "float64")
    distances = np.linalg.norm(X - Q, axis=1)
    assert_allclose(slopes.weights, distances**2 * np.log(distances), atol=1e-6)


def value(f, p):
    return f(p)


TRACED = {
    "points": lambda x, v: rbfjax.fit(x, v, kernel="gaussian", scale=[1.0, 2.0])(Q),
    "mask": lambda x, v: rbfjax.fit(x, v, where=v > 0, missing="drop")(Q),
    "complex": lambda x, v: rbfjax.fit(x, v.astype(complex)).polynomial.real,
    "centers": lambda x, v: rbfjax.fit(x, v, centers=x[:5])(Q),
    "hermite": lambda x, v: rbfjax.fit_hermite(x, v, x)(Q),
    "sphere": lambda x, v: rbfjax.fit_sphere(x, v)(Q),
    "grid": lambda x, v: rbfjax.fit_grid([x[:, 0]], v)(0.5),
    "equations": lambda x, v: rbfjax.fit_equations([(value, x, v)])(Q),
    "error bars": lambda x, v: rbfjax.factorize(x).std(Q, v),
    "leave one out": lambda x, v: rbfjax.loo_residuals(x, v),
}


@pytest.mark.parametrize("name", TRACED)
@pytest.mark.usefixtures("float32")
def test_fits_are_traced_under_strict_promotion(name):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(TRACED[name], X, V).dtype == "float32"


def test_queries_on_a_mesh_of_one_device():
    model = model_of("grid")
    want = rbfjax.gradient(model, QUERIES)
    with jax.set_mesh(jax.make_mesh((1,), ("points",))):
        assert_allclose(rbfjax.gradient(model, jax.device_put(QUERIES, jax.P("points"))), want)
