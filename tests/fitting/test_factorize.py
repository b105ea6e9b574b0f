"""New values on the same points, and the prediction's standard deviation."""

import math
import re

import jax
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from surfaces import QUERIES, Q, V, X, central_difference

import rbfjax


def kriging_std(x, y, queries, smoothing):
    """Universal kriging with the thin plate, from the textbook's bordered system."""

    def bordered(points):
        r = cdist(x, points)
        return np.vstack([xlogy(r**2, r), np.ones(len(points)), points.T])

    left = bordered(x) + smoothing * np.eye(33, 30)
    system = np.hstack([left, np.vstack([left[30:].T, np.zeros((3, 3))])])
    factor = y @ np.linalg.solve(system, np.pad(y, (0, 3)))[:30] / 27
    right = bordered(queries)
    return np.sqrt(-factor * (right * np.linalg.solve(system, right)).sum(0))


def test_new_values_need_no_new_factorisation():
    solver = rbfjax.factorize(X, smoothing=0.01)
    for y in (V, X * 1j + 1):
        want = RBFInterpolator(X, y, smoothing=0.01)(QUERIES)
        np.testing.assert_allclose(solver.fit(y)(QUERIES), want, atol=1e-10)
    assert "cholesky" in str(jax.make_jaxpr(lambda y: rbfjax.fit(X, y))(V))
    assert "potrf" not in jax.jit(type(solver).fit).lower(solver, V).as_text()


def test_repeats_and_masked_points_follow_the_rules_of_fit():
    x = np.ma.masked_invalid(np.vstack([X, X[1], [np.nan, 0]]))
    solver = rbfjax.factorize(x)
    assert solver.fit(np.append(V, [V[1], np.nan]))(Q) == pytest.approx(1.28373, abs=6e-6)
    conflicting = np.append(V, [V[1] + 1, 0])
    with pytest.warns(UserWarning, match="rows 1 and 30"):
        assert solver.fit(conflicting)(Q) == pytest.approx(1.30228, abs=6e-6)
    assert jax.jit(solver.fit)(conflicting)(Q) == pytest.approx(1.30228, abs=6e-6)


def test_std_is_that_of_a_gaussian_process():
    processes = pytest.importorskip("sklearn.gaussian_process")
    shape = processes.kernels.Matern([0.5, 1.0], nu=1.5)
    factor = V @ np.linalg.solve(shape(X) + 0.01 * np.eye(30), V) / 30
    solver = rbfjax.factorize(
        X, kernel="matern32", epsilon=2, degree=-1, smoothing=0.01, scale=(1, 2)
    )
    for noise in (False, True):
        kernel = factor * (shape + processes.kernels.WhiteKernel(0.01) if noise else shape)
        alpha = 0 if noise else 0.01 * factor
        peer = processes.GaussianProcessRegressor(kernel, alpha=alpha, optimizer=None).fit(X, V)
        want = peer.predict(QUERIES, return_std=True)[1]
        np.testing.assert_allclose(solver.std(QUERIES, V, noise=noise), want, rtol=1e-8)


def test_std_includes_the_polynomial_and_has_the_shape_of_the_values():
    got = rbfjax.factorize(X, smoothing=0.01).std(3 * QUERIES[None], np.stack([V, X[:, 0] ** 2], 1))
    want = [kriging_std(X, y, 3 * QUERIES, 0.01) for y in (V, X[:, 0] ** 2)]
    np.testing.assert_allclose(got, np.transpose(want)[None], rtol=1e-8)


def test_std_is_differentiable():
    def ours(p):
        return rbfjax.factorize(X + p[0] * X**2, smoothing=p[1]).std(p[2:], V)

    at = np.array([0.1, 0.01, 0.4, 0.6])
    want = central_difference(
        lambda p: kriging_std(X + p[0] * X**2, V, p[None, 2:], p[1])[0], at, 1e-6
    )
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(at), want, rtol=1e-5)


def test_std_in_float32_at_map_offsets(float32):
    solver = rbfjax.factorize(100 * X + (5e5, 6e6))
    got = solver.std(100 * np.vstack([QUERIES, X]) + (5e5, 6e6), V)
    np.testing.assert_allclose(got[:7], kriging_std(X, V, QUERIES, 0), rtol=2e-3)
    # At the data, what is left is the rounding of a variance far from them.
    far = kriging_std(X, V, np.array([[2.0, 2.0]]), 0)[0]
    assert (got[7:] ** 2 < 100 * np.finfo("float32").eps * far**2).all()


def test_std_keeps_its_digits_where_the_kernel_is_large():
    near, far = (rbfjax.factorize(s * X, kernel="cubic").std(s * QUERIES, V) for s in (1, 1e4))
    np.testing.assert_allclose(far, near, rtol=1e-9)


def test_intervals_cover_swiss_rainfall(data_file):
    given, full = (
        np.loadtxt(data_file(f"scattered/sic97_{name}.csv"), delimiter=",", skiprows=1)
        for name in ("observed", "full")
    )
    x, y, rest = given[:, :2], given[:, 2], full[~np.isin(full[:, 3], given[:, 3])]
    model = rbfjax.fit(x, y, kernel="multiquadric", epsilon="auto", smoothing="auto")
    options = {name: getattr(model, name) for name in ("kernel", "epsilon", "smoothing")}
    std = rbfjax.factorize(x, **options).std(rest[:, :2], y, noise=True)
    assert 0.9 < np.mean(abs(model(rest[:, :2]) - rest[:, 2]) < 1.96 * std) < 0.99


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: rbfjax.factorize(X, smoothing="auto"), "let rbfjax.fit choose"),
        (lambda: rbfjax.factorize(X).fit(V[1:]), "each of the 30 points"),
        (lambda: rbfjax.factorize(X).fit(np.where(V[3] == V, np.nan, V)), "NaN in row 3"),
        (lambda: rbfjax.factorize(X, degree=-1).std(Q, V), "no covariance"),
        (lambda: rbfjax.factorize(X, smoothing=X[:, 0]).std(Q, V, noise=True), "one smoothing"),
    ],
)
def test_refusals(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_std_keeps_its_blocks_small_on_accelerators(platform, float32):
    def std(x, y, queries):
        return rbfjax.factorize(x).std(queries, y)

    shapes = [jax.ShapeDtypeStruct(shape, "float32") for shape in ((4096, 2), (4096,), (10**6, 2))]
    text = jax.jit(std).trace(*shapes).lower(lowering_platforms=(platform,)).as_text()
    sizes = [math.prod(map(int, s.split("x"))) for s in re.findall(r"<([\dx]+)xf\d\d>", text)]
    assert 4096**2 < max(sizes) <= 2**26
