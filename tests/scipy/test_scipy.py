"""The stand-ins for SciPy's classes, against the classes themselves."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate
from scipy.linalg import LinAlgWarning
from surfaces import QUERIES, Q, V, X, central_difference

from rbfjax.scipy import Rbf, RBFInterpolator

COMPLEX = np.stack([V + 1j * X[:, 0], V**2], axis=1)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (V, {"kernel": "Gaussian", "epsilon": -3, "smoothing": -0.3}),
        (V, {"neighbors": 9, "smoothing": X[:, 0]}),
        (V, {"neighbors": 1, "kernel": "linear"}),
        (COMPLEX, {"neighbors": 9}),
        (np.where(np.arange(30)[:, None] == [3, -1], np.nan, V[:, None]), {}),
    ],
)
def test_numbers_and_attributes_are_scipys(values, options):
    ours, peer = (
        kind(X, values, **options) for kind in (RBFInterpolator, interpolate.RBFInterpolator)
    )
    np.testing.assert_allclose(ours(QUERIES), peer(QUERIES), atol=1e-9, strict=True)
    assert ours(QUERIES[:0]).shape == peer(QUERIES[:0]).shape
    for name in ("y", "d", "d_shape", "d_dtype", "neighbors", "smoothing", "epsilon", "powers"):
        np.testing.assert_equal(getattr(ours, name), getattr(peer, name))


def test_a_thin_domain_keeps_its_polynomial():
    x, queries = X * (1, 1e-8), QUERIES * (1, 1e-8)
    got, want = (
        kind(x, V, smoothing=0.1)(queries)
        for kind in (RBFInterpolator, interpolate.RBFInterpolator)
    )
    np.testing.assert_allclose(got, want, atol=1e-9)


def test_a_small_problem_of_a_new_size_compiles_nothing(caplog):
    Rbf(*X.T, V)(*QUERIES.T)
    with jax.log_compiles():
        RBFInterpolator(X[:23], V[:23], kernel="quintic")(QUERIES)
        Rbf(*X[:23].T, V[:23])(*QUERIES.T)
    assert not [line for line in caplog.messages if "ompil" in line]


def test_results_are_the_kind_of_array_that_came_in():
    model, legacy = RBFInterpolator(X, V), Rbf(*X.T, V)
    assert model(QUERIES).flags.writeable and legacy(*QUERIES.T).flags.writeable
    assert isinstance(model(jnp.asarray(QUERIES)), jax.Array)


@pytest.mark.parametrize("neighbors", [None, 9])
def test_building_and_calling_under_jit_and_grad(neighbors):
    def total(kind, p):
        model = kind(X * p[0], V * p[1], neighbors, p[2], "gaussian", p[3])
        return model(QUERIES + p[4]).sum()

    at = np.array([1.1, 0.9, 0.01, 3.0, 0.02])
    got = jax.jit(jax.grad(lambda p: total(RBFInterpolator, p)))(at)
    want = central_difference(lambda p: total(interpolate.RBFInterpolator, p), at, 1e-6)
    np.testing.assert_allclose(got, want, rtol=1e-5)


def test_it_is_a_pytree():
    got = jax.jit(lambda model: model(QUERIES))(RBFInterpolator(X, V, neighbors=9))
    np.testing.assert_allclose(got, interpolate.RBFInterpolator(X, V, 9)(QUERIES), atol=1e-9)


@pytest.mark.parametrize(("platform", "systems"), [("cpu", ""), ("cuda", "30x"), ("tpu", "30x")])
def test_accelerators_solve_all_neighbourhoods_at_once(platform, systems, float32):
    call = jax.jit(lambda queries: RBFInterpolator(X, V, neighbors=9)(queries))
    text = call.trace(X).lower(lowering_platforms=(platform,)).as_text()
    factorised = re.findall(r"(?:cholesky|potrf).*tensor<([0-9x]*)9x9xf\d\d>", text)
    assert factorised and set(factorised) == {systems}


def test_float32_at_map_offsets(float32):
    x, queries = (100 * points + (5e5, 6e6) for points in (X, QUERIES))
    want = interpolate.RBFInterpolator(x, V, 9)(queries)
    np.testing.assert_allclose(RBFInterpolator(x, V, 9)(queries), want, atol=1e-4)


def test_failures_are_loud():
    repeated = np.vstack([X[:-1], X[:1]])
    for build in (lambda: RBFInterpolator(repeated, V), lambda: Rbf(*repeated.T, V)):
        with pytest.raises(np.linalg.LinAlgError, match="Singular matrix"):
            build()
    assert jnp.isnan(jax.jit(lambda x: RBFInterpolator(x, V)(QUERIES))(repeated)).all()
    with pytest.warns(LinAlgWarning, match="misses its data"):
        Rbf(*X.T, V, function="gaussian", epsilon=100)


@pytest.mark.parametrize(("smooth", "want"), [(0, 1.26583), (0.1, 0.86006)])
def test_legacy_gaussian(smooth, want):
    model = Rbf(*X.T, V, function="gaussian", epsilon=0.25, smooth=smooth)
    assert model(*Q) == pytest.approx(want, abs=6e-6)


@pytest.mark.parametrize(
    "options",
    [
        *({"function": name} for name in ("multiquadric", "Inverse", "linear", "quintic")),
        {"function": "thin-plate", "norm": "chebyshev"},
        {"function": "cubic", "norm": "seuclidean"},
        {"function": lambda self, r: np.exp(-self.rate * r), "rate": 3},
        {"norm": lambda u, v: np.hypot(*(u - v) * (1, 2))},
    ],
)
def test_legacy_numbers_and_attributes_are_scipys(options):
    ours, peer = (kind(*X.T, V, smooth=0.01, **options) for kind in (Rbf, interpolate.Rbf))
    grid = np.meshgrid([0.2, 0.5, 0.7], [0.1, 0.9])
    np.testing.assert_allclose(ours(*grid), peer(*grid), atol=1e-8, strict=True)
    for name in ("A", "nodes", "epsilon", "xi", "di", "N"):
        np.testing.assert_allclose(getattr(ours, name), getattr(peer, name), rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("norm", ["euclidean", "cityblock"])
def test_legacy_under_jit_and_grad(norm):
    def total(kind, p):
        model = kind(X[:, 0] * p[0], X[:, 1], V * p[1], smooth=p[2], norm=norm)
        return model(QUERIES[:, 0] + p[3], QUERIES[:, 1]).sum()

    at = np.array([1.1, 0.9, 0.01, 0.02])
    want = central_difference(lambda p: total(interpolate.Rbf, p), at, 1e-7)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda p: total(Rbf, p)))(at), want, rtol=1e-5)


@pytest.mark.parametrize(
    "norm", ["sqeuclidean", "chebyshev", "canberra", "braycurtis", "cosine", "correlation"]
)
def test_traced_norms_are_scipys(norm):
    points, queries = np.random.default_rng(0).normal(size=(2, 4, 30))
    ours, peer = (kind(*points, V, norm=norm, smooth=0.1) for kind in (Rbf, interpolate.Rbf))
    np.testing.assert_allclose(jax.jit(ours)(*queries), peer(*queries), atol=1e-8)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (V[1:], {}),
        (V * np.nan, {}),
        (V, {"mode": "2-D"}),
        (V, {"function": "spline"}),
        (V, {"function": lambda a, b, c: a}),
        (V, {"function": lambda r: r.sum()}),
    ],
)
def test_legacy_errors_are_scipys(values, options):
    with pytest.raises(ValueError) as want:
        interpolate.Rbf(*X.T, values, **options)
    with pytest.raises(ValueError) as got:
        Rbf(*X.T, values, **options)
    assert str(got.value) == str(want.value)
