"""RBF-FD weights, against those of treverhines-rbf and against closed forms."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from domains import disc, laplacian, value, wave, wave_gradient
from jax import lax
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve
from surfaces import central_difference

import rbfjax

PEER = dict(np.load(Path(__file__).parents[1] / "samples" / "stencils.npz"))
X, AT, BENDS = PEER["x"], PEER["at"], PEER["laplacian"]
OPTIONS = {"size": 24, "degree": 3}


def slope(f, p):
    return jax.grad(f)(p)[0]


def assert_same(stencils, matrix, tolerance=1e-9):
    assert abs(stencils.to_scipy().toarray() - matrix).max() <= tolerance * abs(matrix).max()


@pytest.mark.parametrize(
    ("kernel", "degree"),
    [("cubic", 3), ("quintic", 4), ("gaussian", -1), ("multiquadric", 1), ("matern52", 2)],
)
def test_weights_are_the_peers(kernel, degree):
    def operator(f, p):
        return p[1] * jax.hessian(f)(p)[0, 1] + 3 * slope(f, p) - f(p)

    got = rbfjax.stencils(X, operator, at=AT, size=24, kernel=kernel, epsilon=8, degree=degree)
    assert got.shape == (20, 200) and got.status == rbfjax.Status.OK
    assert_same(got, PEER[kernel], 1e-7)


def test_fourth_derivatives_are_the_peers():
    def twice(f, p):
        return laplacian(lambda q: laplacian(f, q), p)

    got = rbfjax.stencils(X, twice, at=AT, size=40, kernel="quintic", degree=4)
    assert_same(got, PEER["biharmonic"])


@pytest.mark.parametrize(
    "operator",
    [
        lambda f, p: lax.fori_loop(0, 2, lambda i, total: total + jax.hessian(f)(p)[i, i], 0.0),
        lambda f, p: lax.cond(
            p[0] > 0.5, lambda: laplacian(f, p), lambda: laplacian(jax.jit(f), p)
        ),
        lambda f, p: sum(jax.hessian(lambda *q: f(jnp.array(q)), i)(*p) for i in range(2)),
        lambda f, p: jnp.where(p[0] < 2, laplacian(f, p), f(p) / (p[0] - p[0])),
    ],
)
def test_any_spelling_of_an_operator_serves(operator):
    assert_same(rbfjax.stencils(X, operator, **OPTIONS), BENDS)


def test_an_operator_is_read_anew_when_what_it_closes_over_changes():
    for factor in (2.0, 2.0000001, 1j):
        got = rbfjax.stencils(X, lambda f, p: factor * laplacian(f, p), **OPTIONS)  # noqa: B023
        assert_same(got, factor * BENDS)
    for table in np.arange(4000.0).reshape(2, -1):
        look_up = jax.jit(lambda p: jnp.asarray(table)[(0 * p[0]).astype(int) + 7])  # noqa: B023
        got = rbfjax.stencils(X, lambda f, p: look_up(p) * f(p))  # noqa: B023
        assert_allclose(got.weights[:, 0], table[7])


def test_an_operator_may_look_beside_its_point():
    def behind(step):
        return lambda f, p: jax.vmap(f)(p[None] - step * jnp.eye(2)).sum()

    want = sum(((X - shift) ** 3).sum(1) for shift in 0.02 * np.eye(2))
    assert_allclose(rbfjax.stencils(X, behind(0.02), **OPTIONS) @ (X**3).sum(1), want, atol=1e-12)
    with pytest.warns(UserWarning, match="beyond the stencil"):
        rbfjax.stencils(X, behind(0.5), **OPTIONS)


@pytest.mark.parametrize(("dimension", "sides"), [(1, (20, 80)), (2, (15, 45)), (3, (7, 14))])
@pytest.mark.parametrize("degree", [2, 4])
def test_the_error_falls_at_the_order_of_the_degree(dimension, sides, degree):
    def error(side):
        rng = np.random.default_rng(1)
        cells = np.indices((side,) * dimension).reshape(dimension, -1).T
        x, at = (cells + 0.6 * rng.random(cells.shape)) / side, rng.random((300, dimension))
        bend = rbfjax.stencils(x, laplacian, at=at, degree=degree).to_scipy()
        return np.mean(abs(bend @ np.exp(x.sum(1)) - dimension * np.exp(at.sum(1))))

    order = np.log(error(sides[0]) / error(sides[1])) / np.log(sides[1] / sides[0])
    assert order > degree - 1 - 0.35


def test_the_default_size_grows_to_suit_a_regular_grid():
    x = np.indices((6, 6, 6)).reshape(3, -1).T
    assert_allclose(
        rbfjax.stencils(x, laplacian).to_scipy() @ (x**3).sum(1), 6 * x.sum(1), atol=1e-8
    )


def test_poisson_by_scipy_and_by_jax():
    inside, rim = disc(400)
    x = np.vstack([inside, rim])
    both = rbfjax.stencils(
        x, lambda f, p: jnp.where(p @ p > 0.999, f(p), laplacian(f, p)), degree=4
    )
    right = np.append(-8 * wave(inside), wave(rim))
    direct = spsolve(both.to_scipy(), right)
    assert_allclose(direct, wave(x), atol=5e-3)

    @jax.jit
    def solve(stencils, right):
        diagonal = stencils.weights[:, 0]
        solver = jax.scipy.sparse.linalg.bicgstab
        return solver(lambda u: stencils @ u / diagonal, right / diagonal, tol=1e-12)[0]

    assert_allclose(solve(both, right), direct, atol=1e-8)


def test_applying_under_transformations():
    stencils, u = rbfjax.stencils(X, laplacian, **OPTIONS), np.sin(X) + 1j * X
    assert_allclose(stencils @ u, BENDS @ u, atol=1e-8)
    assert_allclose(jax.vmap(stencils.__matmul__, 1, 1)(u), BENDS @ u, atol=1e-8)
    got = jax.jit(jax.grad(lambda u: (stencils @ u) @ X[:, 0]))(X[:, 1])
    assert_allclose(got, BENDS.T @ X[:, 0], atol=1e-7)
    with pytest.raises(ValueError, match=r"each of the 200 nodes.*\(2, 200\)"):
        stencils @ u.T


def test_traced_coefficients_leave_no_solve_in_the_program():
    def make(weights):
        field = rbfjax.from_weights(X[:3], weights, kernel="gaussian")

        def diffusion(f, p):
            return jnp.trace(jax.jacfwd(lambda q: field(q) * jax.grad(f)(q))(p))

        return rbfjax.stencils(X, diffusion, at=X[:20], **OPTIONS)

    def by_peer(weights):
        offsets = X[:20, None] - X[:3]
        bumps = weights * np.exp(-(offsets**2).sum(2))
        factors = bumps.sum(1), *(-2 * (bumps[..., None] * offsets).sum(1)).T
        matrices = BENDS[:20], PEER["by x"], PEER["by y"]
        return sum(k @ matrix @ wave(X) for k, matrix in zip(factors, matrices, strict=True))

    weights, total = np.array([1.0, 2.0, 0.5]), lambda w: (make(w) @ wave(X)).sum()
    lowered = jax.jit(jax.value_and_grad(total)).lower(weights)
    assert "lapack" not in lowered.as_text()
    want = by_peer(weights), central_difference(by_peer, weights, 1e-2)
    assert_allclose(np.append(*lowered.compile()(weights)), np.append(*want), rtol=1e-7)


def test_traced_nodes_have_derivatives_and_fail_as_nan():
    x = X[:30]

    def total(nodes):
        stencils = rbfjax.stencils(nodes, slope, size=8, degree=1)
        return (stencils @ wave(x)).sum(), stencils.status

    run = jax.jit(jax.value_and_grad(total, has_aux=True))
    (got, status), gradient = run(x)
    assert got == pytest.approx(total(x)[0]) and status == rbfjax.Status.OK
    want = central_difference(lambda h: total(x + h[0] * X[30:60])[0], [0.0], 1e-7)
    assert_allclose((gradient * X[30:60]).sum(), want[0], rtol=1e-5)
    for nodes, why in [(x[np.arange(30) % 29], "REPEATED"), (x[:, :1] * [1, 0.3], "INACCURATE")]:
        (got, status), _ = run(nodes)
        assert np.isnan(got) and status == rbfjax.Status[why]


def test_under_grad_alone_a_point_may_move_and_a_failure_is_nan():
    def height(p, nodes):
        stencils = rbfjax.stencils(nodes, value, at=p[None], size=8, degree=2)
        return (stencils @ (nodes**2).sum(1))[0]

    assert_allclose(jax.jvp(lambda p: height(p, X), (X[0],), (X[1],))[1], 2 * X[0] @ X[1])
    assert np.isnan(jax.jvp(lambda p: height(p, X * [1, 0]), (X[0],), (X[1],))).all()


def test_float32_at_map_offsets_under_strict_promotion(float32):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        got = rbfjax.stencils(100 * X + (5e5, 6e6), slope, degree=4) @ wave(X)
    assert got.dtype == "float32"
    assert np.median(abs(100 * got - wave_gradient(X)[:, 0])) < 3e-4


@pytest.mark.parametrize(
    "double",
    [
        lambda a: lax.mul(a, np.float32(2)),
        lambda a: jax.pure_callback(
            lambda a: 2 * a, jax.ShapeDtypeStruct((), "float32"), a, vmap_method="expand_dims"
        ),
    ],
)
def test_an_operator_that_takes_only_float32_still_serves(double, float32):
    got = rbfjax.stencils(X, lambda f, p: double(p[0]) * laplacian(f, p), **OPTIONS)
    assert_same(got, 2 * X[:, :1] * BENDS, 1e-6)
    with pytest.warns(UserWarning, match="only in float32.*subtract an origin"):
        rbfjax.stencils(100 * X + 1e5, lambda f, p: f(p + double(0 * p[0] + 0.1)))


def test_float32_nodes_meet_the_edges_that_an_operator_names(float32):
    x = jnp.linspace(0, 0.7, 8)
    got = rbfjax.stencils(x, lambda f, p: jnp.where(p[0] >= 0.7, f(p), slope(f, p)))
    assert_allclose(got @ x, [1] * 7 + [0.7], atol=1e-5)


def test_float32_stencils_serve_a_krylov_solver_and_its_gradient(float32):
    x = np.linspace(0, 1, 12)
    bend = rbfjax.stencils(x, lambda f, p: jnp.where(p[0] * (1 - p[0]) > 0, laplacian(f, p), f(p)))

    def total(right, bend):
        return jax.scipy.sparse.linalg.gmres(bend.__matmul__, right)[0].sum()

    want = spsolve(bend.to_scipy().T.tocsr(), np.ones(12))
    assert_allclose(jax.jit(jax.grad(total))(x, bend), want, rtol=1e-3)


def test_an_operators_products_are_taken_in_full(float32):
    def make(x):
        return rbfjax.stencils(x, lambda f, p: jax.grad(f)(p) @ p, size=8, degree=1)

    with jax.default_matmul_precision("bfloat16"):
        lines = jax.jit(make).lower(X).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_axes_in_unlike_units_need_a_scale():
    grid = np.indices((21, 21)).reshape(2, -1).T / (20, 200)
    x = grid + 1e-4 * np.random.default_rng(0).uniform(-1, 1, grid.shape)
    (a, b), scale = x.T, np.array([10.0, 1.0])
    u, want = np.sin(2 * a) * np.cos(20 * b), 2 * np.cos(2 * a) * np.cos(20 * b)
    assert_allclose(rbfjax.stencils(x, slope, scale=scale) @ u, want, atol=0.02)
    traced = jax.jit(lambda scale: rbfjax.stencils(x, slope, scale=scale) @ u)
    assert_allclose(traced(scale), want, atol=0.02)
    with pytest.warns(UserWarning, match=r"along axis 0 as along axis 1.*scale=\[10.*, 1\]"):
        rbfjax.stencils(x, slope)
    with pytest.warns(UserWarning, match=r"scale=\[10, 1\]"):
        rbfjax.stencils(grid, slope, size=80)
    with pytest.raises(ValueError, match=r"degenerate.*scale=\[10, 1\]"):
        rbfjax.stencils(grid, slope)
    with pytest.warns(UserWarning, match=r"scale=\[1, .*e\+03\]"):
        rbfjax.stencils(X * (1, 5e3), slope, degree=1)


def test_a_scale_undoes_a_shear():
    shear = np.array([[2.0, 30.0], [0.0, 9.0]])

    def sheared(f, p):
        return jnp.trace(shear.T @ jax.hessian(f)(p) @ shear)

    assert_same(rbfjax.stencils(X @ shear.T, sheared, scale=shear, **OPTIONS), BENDS)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_accelerators_solve_the_stencils_together(platform, float32):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        traced = jax.jit(lambda x: rbfjax.stencils(x, slope, size=8, degree=1)).trace(X)
        text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text and ("xf64" in text) == (platform == "cuda")
    assert f"200x11x11xf{64 if platform == 'cuda' else 32}" in text


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (lambda f, p: f(p) * slope(f, p), "not linear in f;"),
        (lambda f, p: laplacian(f, p) - 1, "not linear in f;"),
        (lambda f, p: abs(f(p)), "not linear in f;"),
        (lambda f, p: jnp.where(p[0] > 0.6, f(p) ** 3, f(p)), "not linear in f at row 0 "),
        (lambda f, p: f(p) * jnp.log(p[0] - 0.1), "NaN or infinity at row 1 "),
        (lambda f, p: jax.grad(f)(p), r"one number, not shape \(2,\)"),
        (lambda f, p: f(p) if p[0] > 0 else 0, "jnp.where"),
        (lambda f, p: f(p[0]), r"call f with shape \(2,\)"),
        (lambda f, p: p[0], "never calls f"),
        (lambda f, p: lax.while_loop(lambda t: t < p[0], lambda t: t + f(p), 0.0), "while loop"),
        ("laplacian", "must be a function"),
    ],
)
def test_bad_operators_are_refused(operator, message):
    with pytest.raises(ValueError, match=message):
        rbfjax.stencils(X, operator)


def test_under_jit_a_power_is_refused_and_a_term_without_f_is_nan():
    with pytest.raises(ValueError, match="not linear"):
        jax.jit(lambda a: rbfjax.stencils(X, lambda f, p: a * f(p) ** 2))(1.0)
    made = jax.jit(lambda a: rbfjax.stencils(X, lambda f, p: f(p) + a))(1.0)
    assert made.status == rbfjax.Status.BAD_INPUT and np.isnan(made.weights).all()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X, {"kernel": "thin_plate_spline"}, "too rough.*order 2.*'cubic'"),
        (X, {"kernel": lambda s: jnp.exp(-s)}, "too rough"),
        (X, {"size": 9, "degree": 3}, "size 9 is too small for the 10 terms"),
        (X[:9], {"degree": 3}, "x has only 9 nodes"),
        (X, {"scale": [1, 0]}, "scale must be positive"),
        (X, {"size": 201}, "the 200 nodes"),
        (X, {"size": 2.5}, "plain integer"),
        (X, {"at": X[:, 0]}, r"at must have shape \(n, 2\)"),
        (X, {"kernel": "gaussian", "epsilon": 1e-12}, "too flat"),
        (np.vstack([X, X[5]]), {}, "repeats a node.*rows 5 and 200"),
        (np.vstack([X, X[5] + 1e-13]), {}, "repeats a node.*rows 5 and 200"),
        (X[:, :1] * [1, 0.3], {}, "degenerate"),
        (np.stack([np.cos(7 * X[:, 0]), np.sin(7 * X[:, 0])], 1), {"degree": 2}, "degenerate"),
        (np.indices((9, 9)).reshape(2, -1).T, {"size": 11, "degree": 3}, "degenerate.*raise size"),
    ],
)
def test_bad_stencils_are_refused(x, options, message):
    with pytest.raises(ValueError, match=message):
        rbfjax.stencils(x, laplacian, **options)


def test_too_low_a_degree_warns():
    with pytest.warns(UserWarning, match="use degree=2"):
        rbfjax.stencils(X, laplacian, degree=1)
    assert_allclose(rbfjax.stencils(X, value, size=1, degree=0).weights, 1)
