"""Residuals and scores, against refits by SciPy and formulas in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import Rbf, RBFInterpolator
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from surfaces import V, X, central_difference, rmse

import rbfjax

NOISY = V + 0.05 * np.random.default_rng(2).standard_normal(30)
UNEVEN = np.random.default_rng(3).random(30) * (np.arange(30) % 3 > 0)


def refits(x, y, labels, smoothing=0.0, **options):
    residuals, smoothing = np.empty_like(y), np.broadcast_to(smoothing, len(x))
    for label in np.unique(labels):
        out = labels == label
        model = RBFInterpolator(x[~out], y[~out], smoothing=smoothing[~out], **options)
        residuals[out] = y[out] - model(x[out])
    return residuals


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"smoothing": UNEVEN},
        {"kernel": "quintic", "smoothing": 1e-3},
        {"kernel": "thin_plate_spline", "degree": -1, "smoothing": 0.01},
    ],
)
def test_leave_one_out_equals_refits(options):
    y = np.stack([V + 1j * NOISY, NOISY], axis=1)
    want = refits(X, y, np.arange(30), **options)
    np.testing.assert_allclose(rbfjax.loo_residuals(X, y, **options), want, atol=1e-9)


@pytest.mark.parametrize(("epsilon", "rms"), [(1, 7.05e-4), (2, 0.025915), (4, 0.178339)])
def test_leave_one_out_of_gaussians(epsilon, rms):
    residuals = rbfjax.loo_residuals(X, V, kernel="gaussian", epsilon=epsilon)
    assert rmse(residuals, 0) == pytest.approx(rms, abs=6e-7)


def test_leave_one_out_of_a_matrix_that_is_inverted_in_halves():
    x = np.random.default_rng(0).random((601, 2))
    y, some = np.sin(9 * x).sum(1), [0, 299, 300, 600]
    want = [y[i] - RBFInterpolator(np.delete(x, i, 0), np.delete(y, i))(x[[i]])[0] for i in some]
    np.testing.assert_allclose(np.asarray(rbfjax.loo_residuals(x, y))[some], want, atol=1e-9)


def test_leave_one_out_is_differentiable_under_jit():
    def loss(residuals_of, p):
        x = X * p[2:4] + p[4] * X[:, ::-1] ** 2
        y = NOISY * p[5]
        return (
            residuals_of(x, y, kernel="gaussian", degree=1, epsilon=p[0], smoothing=p[1]) ** 2
        ).sum()

    at = np.array([3.0, 0.01, 1.0, 1.2, 0.1, 1.0])
    got = jax.jit(jax.grad(lambda p: loss(rbfjax.loo_residuals, p)))(at)
    by_scipy = lambda x, y, **options: refits(x, y, np.arange(30), **options)  # noqa: E731
    want = central_difference(lambda p: loss(by_scipy, p), at, 1e-6)
    np.testing.assert_allclose(got, want, rtol=1e-5)


def test_a_repeat_is_predicted_with_the_help_of_its_twin():
    x, y = np.vstack([X, X[[1, 1, 2]]]), np.append(V, V[[1, 1, 2]] + [0.3, -0.1, 0.2])
    for smoothing in (0.05, np.append(UNEVEN, [0.2, 0.0, 0.4])):
        want = refits(x, y, np.arange(33), smoothing)
        np.testing.assert_allclose(rbfjax.loo_residuals(x, y, smoothing=smoothing), want, atol=1e-9)
    exact = np.asarray(rbfjax.loo_residuals(x, y))
    np.testing.assert_allclose(exact[[1, 30, 31, 2, 32]], [-0.1, 0.35, -0.25, -0.2, 0.2])


def test_dropped_rows_keep_their_place():
    x, y = np.insert(X, 3, 0.5, axis=0), np.insert(V, 3, np.nan)
    want = np.insert(refits(X, V, np.arange(30)), 3, np.nan)
    np.testing.assert_allclose(rbfjax.loo_residuals(x, y, missing="drop"), want, atol=1e-9)


def test_a_point_that_the_polynomial_needs_gives_nan():
    x = np.stack([np.linspace(0, 1, 30), np.arange(30) == 4], axis=1)
    with pytest.warns(UserWarning, match="undetermined without row 4"):
        residuals = rbfjax.loo_residuals(x, V)
    assert np.flatnonzero(np.isnan(residuals)).tolist() == [4]


def test_leave_one_out_is_loud_when_it_fails():
    def residuals(epsilon):
        return rbfjax.loo_residuals(X, NOISY, kernel="gaussian", epsilon=epsilon)

    with pytest.warns(UserWarning, match="ill-conditioned"):
        residuals(0.01)
    assert jnp.isnan(jax.jit(residuals)(0.01)).all()


def test_leave_one_out_with_fewer_centres():
    design = np.column_stack([np.exp(-4 * cdist(X, X[:8]) ** 2), np.ones(30)])
    want = []
    for i in range(30):
        rows, values = np.delete(design, i, 0), np.delete(NOISY, i)
        solution = np.linalg.solve(rows.T @ rows + np.diag([0.1] * 8 + [0]), rows.T @ values)
        want.append(NOISY[i] - design[i] @ solution)
    got = rbfjax.loo_residuals(X, NOISY, kernel="gaussian", epsilon=2, smoothing=0.1, centers=X[:8])
    np.testing.assert_allclose(got, want, atol=1e-9)


def test_folds_are_even_repeatable_and_different():
    folds = rbfjax.make_folds(jax.random.key(0), X, 4, repeats=2)
    assert [sorted(np.bincount(row)) for row in folds] == [[7, 7, 8, 8]] * 2
    assert (folds[0] != folds[1]).any()
    assert (folds == rbfjax.make_folds(jax.random.key(0), X, 4, repeats=2)).all()
    assert (folds != rbfjax.make_folds(jax.random.key(1), X, 4, repeats=2)).any()


def test_blocks_stay_in_one_fold():
    (folds,) = rbfjax.make_folds(jax.random.key(0), X, 3, block=0.34)
    boxes = np.floor((X - X.min(0)) / 0.34) @ [1, 3]
    assert len(set(zip(boxes, folds, strict=True))) == len(set(boxes))
    assert set(folds) == {0, 1, 2}
    with pytest.raises(ValueError, match="smaller block"):
        rbfjax.make_folds(jax.random.key(0), X, 3, block=2.0)


def test_k_fold_equals_refits():
    folds = rbfjax.make_folds(jax.random.key(0), X, 5, repeats=2)
    want = [refits(X, NOISY, labels, 0.01) for labels in folds]
    got = rbfjax.kfold_residuals(X, NOISY, folds, smoothing=0.01)
    np.testing.assert_allclose(got, want, atol=1e-9)
    with pytest.raises(ValueError, match="label for each point"):
        rbfjax.kfold_residuals(X, NOISY, 5)


@pytest.mark.parametrize("labels", [np.arange(30), np.arange(30) % 4], ids=["loo", "folds"])
def test_the_map_equals_refits(labels):
    grid = {"epsilon": [2.0, 5.0], "smoothing": [0.0, 1e-3, 1.0]}
    score = "loo" if labels.max() == 29 else labels
    found = rbfjax.validation_map(X, NOISY, kernel="multiquadric", score=score, **grid)
    want = [
        [
            rmse(refits(X, NOISY, labels, s, kernel="multiquadric", epsilon=e), 0)
            for s in grid["smoothing"]
        ]
        for e in grid["epsilon"]
    ]
    np.testing.assert_allclose(found.error, want, rtol=1e-7)
    row, column = np.unravel_index(np.argmin(want), (2, 3))
    assert found.best == {"epsilon": grid["epsilon"][row], "smoothing": grid["smoothing"][column]}


def test_the_map_of_likelihood_is_the_density_of_contrasts():
    contrasts, smoothings = null_space(np.ones((1, 30))), [1e-3, 0.1, 1.0]
    want = []
    for smoothing in smoothings:
        matrix = smoothing * np.eye(30) - np.sqrt(1 + 4 * cdist(X, X) ** 2)
        covariance, z = contrasts.T @ matrix @ contrasts, contrasts.T @ NOISY
        variance = z @ np.linalg.solve(covariance, z) / 29
        want.append(np.sqrt(variance) * np.linalg.det(covariance) ** (1 / 58))
    found = rbfjax.validation_map(
        X, NOISY, kernel="multiquadric", epsilon=2, smoothing=smoothings, score="likelihood"
    )
    np.testing.assert_allclose(found.error, [want], rtol=1e-9)


def test_the_map_leaves_out_repeats_together_and_blanks_what_it_cannot_trust():
    x, y = np.vstack([X, X[[1, 1]]]), np.append(NOISY, NOISY[1] + [0.1, -0.1])
    found = rbfjax.validation_map(
        x, y, kernel="multiquadric", epsilon=[0.01, 2], smoothing=[0, 0.01, 1]
    )
    labels = np.append(np.arange(30), [1, 1])
    want = rmse(refits(x, y, labels, 0.01, kernel="multiquadric", epsilon=2)[:30], 0)
    assert found.error[1, 1] == pytest.approx(want)
    assert np.argwhere(np.isnan(found.error)).tolist() == [[0, 0]]


@pytest.mark.parametrize("epsilon", [[5.0, 2.0], [2.0]])
def test_the_plot_marks_the_best(epsilon):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    found = rbfjax.validation_map(
        X, NOISY, kernel="multiquadric", epsilon=epsilon, smoothing=[0, 0.01, 1]
    )
    star = rbfjax.plot.validation(found, ax=figure.add_subplot()).lines[-1].get_xydata()[0]
    figure.draw_without_rendering()
    assert found.best["smoothing"] == star[1 if len(epsilon) > 1 else 0]


def test_width_estimates():
    assert rbfjax.estimate_width(X) == pytest.approx(cdist(X, X).sum() / 30**2)
    flat = np.column_stack([X * (1, 5), np.ones(30)])
    want = Rbf(*flat.T, V).epsilon
    assert rbfjax.estimate_width(flat, "box") == pytest.approx(want)
    assert jax.jit(rbfjax.estimate_width, static_argnums=1)(flat, "box") == pytest.approx(want)


def test_traced_points_under_strict_promotion():
    def both(x):
        return rbfjax.estimate_width(x, "box"), rbfjax.loo_residuals(x, V, kernel="matern32")

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        width, residuals = jax.jit(both)(X)
    assert width == pytest.approx(np.sqrt(np.ptp(X, axis=0).prod() / 30))
    np.testing.assert_allclose(residuals, both(X)[1], atol=1e-9)
