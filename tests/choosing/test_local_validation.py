"""Residuals and deviations from neighbourhoods, against those of the global system."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from surfaces import V, X, central_difference, rmse, rough, wave

import rbfjax
from rbfjax._eager.running import room

RANDOM = np.random.default_rng(0)
POINTS, PLACES = RANDOM.random((1500, 2)), RANDOM.random((400, 2))
HEIGHTS = rough(POINTS)


def bordered(x, others):
    r = cdist(x, others)
    return np.vstack([xlogy(r**2, r), np.ones(len(others)), others.T])


def global_system(x, smoothing=0.0):
    left = bordered(x, x)
    left[np.diag_indices(len(x))] += smoothing
    return np.hstack([left, np.pad(left[len(x) :].T, ((0, x.shape[1] + 1), (0, 0)))])


def global_residuals(x, y, smoothing=0.0):
    inverse = np.linalg.inv(global_system(x, smoothing))[: len(x), : len(x)]
    return inverse @ y / inverse.diagonal()


def global_deviations(x, queries, smoothing=0.0):
    """Up to a factor."""
    right = bordered(x, queries)
    return np.sqrt(-(right * np.linalg.solve(global_system(x, smoothing), right)).sum(0))


def local_residuals(x, y, **options):
    return rbfjax.loo_residuals(x, y, method="local", **options)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("layout", ["even", "clustered"])
def test_residuals_are_near_the_global_ones(dimension, layout):
    random = np.random.default_rng(dimension)
    x = random.random((800, dimension))
    if dimension == 1:
        x = (np.arange(800)[:, None] + x / 2) / 800
    if layout == "clustered":
        x[:600] = x[700] + (x[:600] - 0.4) * np.repeat([0.3, 0.03, 0.01], 200)[:, None]
    want = global_residuals(x, rough(x))
    assert rmse(local_residuals(x, rough(x)), want) < 0.15 * want.std()


def test_heavy_smoothing_is_not_hidden_by_the_neighbourhoods():
    y = wave(3 * POINTS) + 0.1 * np.random.default_rng(1).standard_normal(1500)
    want = global_residuals(POINTS, y, 10.0)
    assert want.std() > 0.3
    assert rmse(local_residuals(POINTS, y, smoothing=10.0), want) < 0.05 * want.std()


@pytest.mark.parametrize(
    "options",
    [{"kernel": "gaussian", "degree": -1}, {"kernel": "cubic", "smoothing": 1e-5, "scale": (1, 2)}],
)
def test_one_neighbourhood_is_the_dense_fit(options):
    x, y = np.vstack([X, X[:2]]), np.append(V, V[:2] + 0.1)[:, None] * [1, 2j]
    y[5] = np.nan
    got = local_residuals(x, y, missing="drop", **options)
    np.testing.assert_allclose(
        got, rbfjax.loo_residuals(x, y, missing="drop", **options), atol=1e-8
    )


def test_residuals_are_loud_when_they_fail():
    x = np.stack([np.linspace(0, 1, 30), np.arange(30) == 4], axis=1)
    with pytest.warns(UserWarning, match="undetermined without row 4"):
        assert np.flatnonzero(np.isnan(local_residuals(x, V))).tolist() == [4]
    with pytest.warns(UserWarning, match="ill-conditioned"):
        local_residuals(X, rough(X), kernel="gaussian", epsilon=0.01)
    with pytest.raises(ValueError, match="up to 3 dimensions.*method='dense'"):
        local_residuals(np.hstack([X, X**2]), V)


def test_residuals_under_jit_and_grad():
    def loss(p):
        y = HEIGHTS[:200] + p[1] * POINTS[:200, 0]
        return (local_residuals(POINTS[:200], y, kernel="matern32", epsilon=p[0]) ** 2).sum()

    at, both = np.array([8.0, 1.0]), jax.jit(jax.value_and_grad(loss))
    value, slopes = both(at)
    assert value == pytest.approx(float(loss(at)))
    np.testing.assert_allclose(slopes, central_difference(loss, at), rtol=1e-5)
    assert np.isnan(both(-at)[0])


@pytest.fixture(scope="module")
def solver():
    return rbfjax.factorize(POINTS, method="local")


def test_the_default_is_local_where_dense_has_no_room(monkeypatch, solver):
    monkeypatch.setattr(room, "MOST_DENSE_POINTS", 1000)
    assert (rbfjax.loo_residuals(POINTS, HEIGHTS) == local_residuals(POINTS, HEIGHTS)).all()
    assert type(rbfjax.factorize(POINTS)) is type(solver) is not type(rbfjax.factorize(X))
    with pytest.raises(ValueError, match="limit is 1,000; use method='local'"):
        rbfjax.factorize(POINTS, method="dense")


def test_a_plan_serves_new_values(solver):
    for y in (HEIGHTS, wave(POINTS)):
        want = rbfjax.fit(POINTS, y, method="local")(PLACES)
        np.testing.assert_allclose(solver.fit(y)(PLACES), want, atol=1e-10)


def test_intervals_cover_and_follow_the_global_deviation(solver):
    std = np.asarray(solver.std(PLACES, HEIGHTS))
    assert 0.9 < np.mean(abs(solver.fit(HEIGHTS)(PLACES) - rough(PLACES)) < 1.96 * std) < 0.98
    ratios = std / global_deviations(POINTS, PLACES)
    assert np.percentile(ratios, 95) < 1.02 * ratios.min()
    assert solver.std(POINTS[:9], HEIGHTS).max() < 1e-4 * std.mean()


def test_deviations_are_continuous(solver):
    def steepest(count):
        line = np.linspace([0.3, 0.4], [0.7, 0.55], count)
        return abs(np.diff(solver.std(line, HEIGHTS), 2)).max()

    # A second difference stays as it is at a step, and shrinks even at a kink.
    assert steepest(16_000) < steepest(2000) / 8


def test_deviations_between_tracks_know_of_the_other_side():
    x = np.mgrid[0:1:200j, 0:1:5j].reshape(2, -1).T
    ratios = rbfjax.factorize(x, method="local").std(PLACES, rough(x)) / global_deviations(
        x, PLACES
    )
    assert ratios.max() < 1.1 * ratios.min()


def test_deviations_have_the_shapes_of_points_and_values(solver):
    queries = np.append(PLACES[:5], [[np.inf, 1e300]], axis=0).reshape(2, 3, 2)
    got = solver.std(queries, HEIGHTS[:, None] * [1, 3 + 4j])
    want = np.append(solver.std(PLACES[:5], HEIGHTS), np.nan).reshape(2, 3, 1) * [1, 5]
    np.testing.assert_allclose(got, want)
    assert solver.std(np.zeros((0, 2)), HEIGHTS).shape == (0,)


def test_noise_is_estimated_under_heavy_smoothing():
    y = wave(POINTS) + 0.3 * np.random.default_rng(1).standard_normal(1500)
    smooth = rbfjax.factorize(POINTS, smoothing=0.3, method="local")
    np.testing.assert_allclose(np.median(smooth.std(PLACES, y, noise=True)), 0.3, rtol=0.06)


def test_traced_deviations_in_strict_float32_at_map_offsets(float32):
    x, queries = 1e3 * POINTS[:300] + (5e5, 6e6), np.float32(1e3 * PLACES[:20] + (5e5, 6e6))
    solver = rbfjax.factorize(x, method="local")
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        got = jax.jit(type(solver).std)(solver, queries, HEIGHTS[:300])
        np.testing.assert_allclose(got, solver.std(queries, HEIGHTS[:300]), rtol=1e-5)


def test_deviations_are_differentiable_by_the_query(solver):
    got = jax.jit(jax.grad(lambda q: solver.std(q, HEIGHTS)))(PLACES[0])
    want = central_difference(lambda q: solver.std(q, HEIGHTS), PLACES[0], 1e-6)
    np.testing.assert_allclose(got, want, rtol=1e-5)
