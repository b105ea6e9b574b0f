"""Ellipsoids, and sums that skip far centres, against the whole formula written plainly."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfjax

FORMULAS = {
    "gaussian": lambda s: jnp.exp(-(s**2)),
    "cubic": lambda s: s**3,
    "matern32": lambda s: (1 + 3**0.5 * s) * jnp.exp(-(3**0.5) * s),
    "wendland_c2": lambda s: jnp.maximum(1 - s, 0) ** 4 * (4 * s + 1),
}
CALLS = (rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian)
# The fewest at which far centres are skipped.
CENTRES, QUERIES = 2050, 8200


def formula(kernel, centers, weights, matrices, query):
    turned = (matrices * (query - centers)[:, None]).sum(2)
    return FORMULAS[kernel](jnp.linalg.norm(turned, axis=1)) @ weights


def expected(order, kernel, centers, weights, matrices, queries):
    def function(query):
        return formula(kernel, centers, weights, matrices, query)

    with jax.enable_x64(True):
        for _ in range(order):
            function = jax.jacfwd(function)
        return np.asarray(jax.jit(jax.vmap(function))(queries))


def generated(count, dimension, size, seed=0):
    """Centres, weights and matrices of many sizes and shapes, a few of them very wide."""
    random = np.random.default_rng(seed)
    matrices = np.eye(dimension) + 0.3 * random.normal(size=(count, dimension, dimension))
    matrices *= size * random.lognormal(0, 0.4, (count, 1, 1))
    matrices[:3] /= size
    return random.random((count, dimension)), random.normal(size=(count, 2)), matrices


def in_float32(*arrays):
    return [array.astype(np.float32).astype(float) for array in arrays]


@pytest.mark.parametrize(("kernel", "dimension"), [("cubic", 2), ("gaussian", 5)])
def test_ellipsoids_and_their_derivatives_are_the_formula(kernel, dimension, tmp_path):
    centers, weights, matrices = generated(20, dimension, 1.0)
    scale, queries = np.linspace(1, 2, dimension), generated(9, dimension, 1.0, seed=1)[0]
    rbfjax.save(
        rbfjax.from_weights(centers, weights, kernel, matrices, scale=scale), tmp_path / "m"
    )
    model = rbfjax.load(tmp_path / "m")
    for order, call in enumerate(CALLS):
        want = expected(order, kernel, centers, weights, matrices / scale, queries)
        np.testing.assert_allclose(call(model, queries), want, atol=1e-11)


@pytest.mark.parametrize(
    ("epsilon", "message"),
    [
        (np.ones((3, 2)), r"a matrix a centre \(3, 2, 2\)"),
        (np.zeros((3, 2, 2)), "all zeros in row"),
        (np.full((3, 2, 2), np.nan), "epsilon"),
    ],
)
def test_bad_matrices_are_refused(epsilon, message):
    with pytest.raises(ValueError, match=message):
        rbfjax.from_weights(np.eye(3, 2), np.ones(3), "gaussian", epsilon)


@pytest.mark.parametrize(
    ("kernel", "dimension", "size", "order"),
    [("gaussian", 2, 80, 2), ("wendland_c2", 3, 12, 1), ("matern32", 1, 3000, 0)],
)
def test_skipping_far_centres_changes_nothing(float32, kernel, dimension, size, order):
    centers, weights, matrices = in_float32(*generated(CENTRES, dimension, size))
    (queries,) = in_float32(np.random.default_rng(1).random((QUERIES, dimension)))
    queries[:3] = np.array([np.nan, 1e4, -50])[:, None]
    model = rbfjax.from_weights(*map(np.float32, (centers, weights)), kernel, matrices)
    got = jax.jit(CALLS[order])(model, queries)[:100]
    want = expected(order, kernel, centers, weights, matrices, queries[:100])
    assert np.isnan(got[0]).all()
    if order == 0:
        spoilt = replace(model, weights=model.weights.at[7].set(np.nan))
        assert np.isnan(jax.jit(CALLS[order])(spoilt, queries)).all()
    np.testing.assert_allclose(got[1:], want[1:], atol=1e-6 * abs(want[1:]).max())


def test_values_and_slopes_by_leaves_hold_wherever_a_loop_takes_the_centres():
    centers, weights, _ = generated(CENTRES, 2, 1.0)
    random, offset = np.random.default_rng(2), np.array([5e5, 6e6])
    queries, rows = random.random((QUERIES, 2)) + offset, np.arange(0, QUERIES, 41)
    model = rbfjax.from_weights(centers + offset, weights, "gaussian", np.full(CENTRES, 200.0))

    def plain(model):
        parts = model.centers, model.weights, model.epsilon[:, None, None] * np.eye(2)
        return jax.vmap(lambda query: formula("gaussian", *parts, query))(queries[rows])

    ours = jax.jit(jax.value_and_grad(lambda model: jnp.sin(model(queries)[rows]).sum()))
    theirs = jax.jit(jax.value_and_grad(lambda model: jnp.sin(plain(model)).sum()))
    for moved in (
        replace(model, centers=model.centers[::-1], epsilon=model.epsilon.at[::50].divide(100)),
        replace(model, weights=model.weights.at[::2].set(0).at[1].set(1e3)),
    ):
        (value, got), (true_value, want) = ours(moved), theirs(moved)
        np.testing.assert_allclose(value, true_value, rtol=1e-11)
        for name in ("centers", "epsilon", "weights"):
            slopes = getattr(want, name)
            np.testing.assert_allclose(getattr(got, name), slopes, atol=1e-10 * abs(slopes).max())
