import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline, RBFInterpolator
from terrains import centres, degree_tile, rough

import rbfjax
from rbfjax import terrain
from rbfjax._cli import main

TILE = degree_tile(rough((21, 25)))
CELLS = centres(TILE)


def test_is_the_spline_of_every_cell_called_with_x_and_y(tmp_path):
    terrain.write(TILE, tmp_path / "tile.tif")
    model = terrain.fit(TILE)
    assert model.crs == terrain.fit(tmp_path / "tile.tif").crs == "EPSG:4326"
    np.testing.assert_allclose(model.bounds, (6 - 1 / 48, 42.975, 7 + 1 / 48, 44.025))
    np.testing.assert_allclose(model.cell, (1 / 24, 1 / 20))
    # Just short of the cells' outer edges.
    moved = CELLS + (0.0208, -0.0249)
    across = CubicSpline(TILE.x, TILE.values, axis=1, bc_type="natural")(moved[0, :, 0])
    expected = CubicSpline(-TILE.y, across, bc_type="natural")(-moved[:, 0, 1])
    np.testing.assert_allclose(model(moved), expected, atol=1e-8)
    np.testing.assert_allclose(model(moved - (360, 0)), expected, atol=1e-8)
    assert np.isnan(model(CELLS + (0.021, 0))[:, -1]).all()


@pytest.mark.parametrize("x", [np.arange(0, 360, 14.4), np.linspace(-180, 180, 25)])
def test_the_whole_globe_joins_up(x):
    heights = np.tile(np.sin(np.radians(x + 10)), (21, 1))
    model = terrain.fit(terrain.Raster(heights, x, TILE.y, "EPSG:4326"))
    longitudes = np.linspace(-200, 400, 525).reshape(21, 25)
    found = model(np.stack([longitudes, CELLS[..., 1]], -1))
    np.testing.assert_allclose(found, np.sin(np.radians(longitudes + 10)), atol=2e-5)


def test_a_void_is_the_scattered_fit_of_the_cells_around_it():
    voids, near = np.zeros((2, 21, 25), bool)
    voids[5:9, 6:9] = near[3:11, 4:11] = True
    voids[14:18, 16:19] = True
    model = terrain.fit(degree_tile(np.where(voids, np.nan, TILE.values)))
    rim = near & ~voids
    peer = RBFInterpolator(np.argwhere(rim), TILE.values[rim], kernel="cubic")
    found = np.asarray(model(CELLS))
    np.testing.assert_allclose(found[near], peer(np.argwhere(near)), atol=1e-6)
    np.testing.assert_allclose(found[~voids], TILE.values[~voids], atol=1e-8)


def test_a_wide_open_void_does_not_run_away():
    ramp = np.tile(100.0 * np.arange(300), (21, 1))
    ramp[:, 10:] = np.nan
    weights = np.asarray(terrain.fit(degree_tile(ramp)).weights)
    assert 900 < weights.max() < 9000
    ramp[:] = np.nan
    with pytest.raises(ValueError, match="every cell of the raster is a void"):
        terrain.fit(degree_tile(ramp))
    ramp[3, 4] = 7
    assert (terrain.fit(degree_tile(ramp)).weights == 7).all()


def test_a_lake_has_no_aspect():
    model = terrain.fit(degree_tile(np.full((21, 25), 372.1)))
    assert np.isnan(terrain.aspect(model, CELLS)).all()


def test_smoothing_counts_in_cells_and_heights_may_be_traced():
    def weights(heights):
        return terrain.fit(degree_tile(heights), smoothing=3).weights

    in_cells = rbfjax.fit_grid((range(25), range(21)), TILE.values[::-1].T, smoothing=3)
    for found in weights(TILE.values), jax.jit(weights)(TILE.values):
        np.testing.assert_allclose(found, in_cells.weights, atol=1e-8)


def test_refuses_what_is_no_raster():
    with pytest.raises(ValueError, match="a ndarray is no raster"):
        terrain.fit(TILE.values)
    with pytest.raises(ValueError, match="one cell across"):
        terrain.fit(degree_tile(TILE.values[:1]))


def test_a_real_tile_keeps_its_cells_and_fills_its_voids(data_file):
    raster = terrain.read(data_file("dem/N42E001.hgt.zip"))
    rows = slice(None, None, 7)
    found = np.asarray(terrain.fit(raster)(centres(raster)[rows]))
    assert np.nanmax(np.abs(found - raster.values[rows])) < 1e-6
    assert found.min() > 300 and found.max() < 3200


def test_the_command_line_fits_a_whole_grid(tmp_path, capsys):
    source, path, again = (str(tmp_path / name) for name in ("in.tif", "model", "out.tif"))
    heights = TILE.values.round()
    heights[4, 5] = np.nan
    terrain.write(degree_tile(heights), source)
    assert main(["fit", source, "-o", path, "--method", "grid"]) == 0
    assert main(["info", path]) == main(["grid", path, "-o", again]) == 0
    assert "1 cells filled" in capsys.readouterr().out
    assert rbfjax.load(path).crs == terrain.read(again).crs == "EPSG:4326"
    assert np.nanmax(np.abs(terrain.read(again).values - heights)) < 1e-3
    for wrong in ["--fraction", "0.5"], ["--kernel", "gaussian"], ["--smoothing", "auto"]:
        assert main(["fit", source, "-o", path, "--method", "grid", *wrong]) != 0
        assert wrong[0][2:] in capsys.readouterr().err
