import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from terrains import rough

import rbfjax
from rbfjax._models.grids import Grid, Lattice, float32_error, interpolating_weights

GRID = Grid(30, 41, 500_000.5, 5_274_500.25, 2.0, -3.0)
HEIGHTS = 1500 + rough(GRID.shape)
INSIDE = np.random.default_rng(0).uniform((0, 0), (40, 29), (200, 2))


def lattice(heights=HEIGHTS):
    return Lattice(jnp.asarray(interpolating_weights(heights).ravel()), (GRID,))


def at(cells):
    """Coordinates of (column, row) numbers."""
    return np.asarray(cells) * (GRID.dx, GRID.dy) + (GRID.x, GRID.y)


def all_cells(margin=0):
    columns, rows = (np.arange(-margin, count + margin) for count in GRID.shape[::-1])
    return np.stack(np.meshgrid(columns, rows), axis=-1)


def test_passes_through_every_cell():
    np.testing.assert_allclose(lattice()(at(all_cells())), HEIGHTS, rtol=0, atol=1e-9)


def test_float32_keeps_to_its_bound_far_from_the_origin(float32):
    values = lattice()(at(all_cells()))
    assert values.dtype == np.float32
    assert np.abs(values - HEIGHTS).max() < float32_error(HEIGHTS) < 0.01


def test_is_a_sum_of_radial_gaussians():
    model, centres = lattice(), all_cells(margin=4).reshape(-1, 2)
    squares = ((INSIDE[:, None] - centres) ** 2).sum(-1)
    # Gaussians of epsilon² = pi / 4 on a unit lattice add up to 4.
    plain = np.exp(-np.pi / 4 * squares) @ np.asarray(model.weights) / 4
    np.testing.assert_allclose(model(at(INSIDE)), plain, rtol=3e-5)


def test_follows_a_smooth_surface_and_its_derivatives_between_cells():
    def surface(point):
        u, v = (point - at([0, 0])) / 20
        return 100 * jnp.sin(u) * jnp.cos(v + u / 2)

    model = lattice(np.asarray(jax.vmap(jax.vmap(surface))(at(all_cells()))))
    points = at(INSIDE * 0.3 + (14, 10))
    for ours, theirs, tolerance in (
        (rbfjax.evaluate, surface, 1e-3),
        (rbfjax.gradient, jax.grad(surface), 3e-3),
        (rbfjax.hessian, jax.hessian(surface), 1e-2),
    ):
        np.testing.assert_allclose(ours(model, points), jax.vmap(theirs)(points), atol=tolerance)


def test_a_slope_holds_right_to_the_edge():
    model = lattice(all_cells() @ np.array([8.0, 3.0]))
    points = at(INSIDE * (41 / 40, 30 / 29) - 0.5)
    np.testing.assert_allclose(rbfjax.gradient(model, points), [[4, -1]] * 200, rtol=1e-3)


def test_level_ground_is_exactly_level(float32):
    model = lattice(np.full(GRID.shape, 1234.5))
    assert (np.asarray(model(at(INSIDE))) == 1234.5).all()
    assert not np.asarray(rbfjax.gradient(model, at(INSIDE))).any()


@pytest.mark.parametrize("derivative", [rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian])
def test_nothing_jumps_where_the_window_moves_on(derivative):
    corners = at(np.round(INSIDE))
    before, after = (derivative(lattice(), corners + step) for step in (-1e-8, 1e-8))
    # A window cut off without a taper would jump by a hundred times this.
    np.testing.assert_allclose(before, after, rtol=0, atol=1e-5)


def test_autodiff_agrees_with_finite_differences():
    model, point = lattice(), at([7.0, 11.3])
    check_grads(lambda step: model(point + step), (np.zeros(2),), order=2, eps=1e-3, rtol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(model))(point), rbfjax.hessian(model, point))
    np.testing.assert_allclose(jax.vmap(model)(at(INSIDE)), model(at(INSIDE)))


def test_gradient_by_the_weights_is_a_partition_of_unity():
    shares = jax.grad(lambda model: model(at([7.4, 11.3])))(lattice()).weights
    assert np.count_nonzero(shares) == 64
    assert shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("derivative", [rbfjax.evaluate, rbfjax.gradient])
def test_is_nan_beyond_the_cells(derivative):
    cells = np.resize(
        [[-0.6, 3], [40.6, 3], [3, -0.6], [3, 29.6], [1e30, 3], [np.inf, 3]], (200, 2)
    )
    cells[6] = 3, np.nan
    assert np.isnan(derivative(lattice(), at(cells))).all()
    assert np.isfinite(derivative(lattice(), at(np.resize([-0.5, 29.5], (200, 2))))).all()


def test_saves_and_pickles(tmp_path):
    model = lattice()
    rbfjax.save(model, tmp_path / "model")
    for copy in (rbfjax.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy(at(INSIDE)), model(at(INSIDE)))


def test_weights_that_do_not_suit_the_grid_are_refused():
    with pytest.raises(ValueError, match="do not suit"):
        Lattice(jnp.zeros(5), (GRID,))(at([1, 1]))


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(platform, float32):
    two = Lattice(jnp.tile(lattice().weights, 2), (GRID, GRID.moved(80)))
    points = jax.ShapeDtypeStruct((10_000, 2), np.float32)
    exported = jax.export.export(jax.jit(rbfjax.gradient), platforms=[platform])(two, points)
    assert exported.out_avals[0].shape == (10_000, 2)
