"""Longitude and latitude on the whole sphere."""

import jax
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from surfaces import central_difference

import rbfjax

GRID = np.stack(np.meshgrid(range(-165, 166, 30), range(-60, 61, 30)), -1).reshape(-1, 2)
EDGES = np.array([[180, 10], [-180, 10], [33, 90], [-100, -90], [400, 0], [12, 34.0]])


def on_sphere(degrees):
    lon, lat = np.radians(degrees).T
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def field(degrees):
    return np.exp(on_sphere(degrees) @ [1, 0.5, -0.7])


def test_the_date_line_is_no_seam():
    model = rbfjax.fit_sphere(GRID, on_sphere(GRID)[:, 1])
    np.testing.assert_allclose(model([[180, 0], [-180, 0]]), 0, atol=1e-12)


def test_values_and_derivatives_are_those_of_the_fit_in_space():
    model, peer = (
        rbfjax.fit_sphere(GRID, field(GRID)),
        RBFInterpolator(on_sphere(GRID), field(GRID)),
    )

    def slopes(shift):
        return central_difference(lambda h: peer(on_sphere(EDGES + shift + h)), [0, 0], 1e-3)

    np.testing.assert_allclose(model(EDGES), peer(on_sphere(EDGES)), atol=1e-10)
    np.testing.assert_allclose(jax.vmap(jax.grad(model))(EDGES), slopes(0), atol=1e-9)
    want = central_difference(slopes, [0, 0], 1e-2)
    np.testing.assert_allclose(rbfjax.hessian(model, EDGES), want, atol=1e-8)
    assert np.isnan(model([0, 91]))


def test_a_grid_that_repeats_the_poles_and_the_date_line(float32):
    grid = np.stack(np.meshgrid(range(0, 361, 9), range(-90, 91, 30)), -1).reshape(-1, 2)
    model = rbfjax.fit_sphere(grid, field(grid), kernel="cubic", degree=2)
    assert len(model.inner.centers) == 40 * 5 + 2
    np.testing.assert_allclose(model(EDGES), field(EDGES), atol=5e-3)


def test_a_local_fit():
    random = np.random.default_rng(0)
    x = np.stack(
        [random.uniform(0, 360, 2500), np.degrees(np.arcsin(random.uniform(-1, 1, 2500)))], 1
    )
    np.testing.assert_allclose(rbfjax.fit_sphere(x, field(x))(EDGES), field(EDGES), atol=1e-3)


def test_masked_points_are_left_out_and_traced_ones_serve():
    x = np.ma.masked_equal(np.vstack([GRID, [999, 0]]), 999)
    want = RBFInterpolator(on_sphere(GRID), field(GRID))(on_sphere(EDGES))
    np.testing.assert_allclose(rbfjax.fit_sphere(x, np.append(field(GRID), 9))(EDGES), want)
    np.testing.assert_allclose(jax.jit(rbfjax.fit_sphere)(GRID, field(GRID))(EDGES), want)


def test_refusals():
    with pytest.raises(ValueError, match="row 0 .*longitude first"):
        rbfjax.fit_sphere(GRID[:, ::-1], field(GRID))
    with pytest.raises(ValueError, match="leave out scale="):
        rbfjax.fit_sphere(GRID, field(GRID), scale="auto")
