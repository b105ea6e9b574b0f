import jax
import numpy as np
import pyproj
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


@pytest.mark.parametrize(("west", "lowest"), [(-10, 0), (170, -180)])
@pytest.mark.parametrize("order", [np.arange(21), np.arange(21)[::-1], np.roll(np.arange(21), 11)])
def test_a_region_across_the_seam_is_one_piece(west, lowest, order, tmp_path):
    x = west + np.arange(21.0)
    heights, given = np.tile(3 * x, (21, 1))[:, order], ((x - lowest) % 360 + lowest)[order]
    raster = terrain.Raster(heights, given, TILE.y, "EPSG:4326")
    raster.to_xarray().to_netcdf(tmp_path / "grid.nc", engine="scipy")
    terrain.write(raster, tmp_path / "grid.tif")
    rows = np.c_[centres(raster).reshape(-1, 2), heights.ravel()]
    np.savetxt(tmp_path / "grid.xyz", rows, header="lon lat z", comments="")
    asked = np.c_[west + np.array([9.5, 369.5, -349.5, 190, 21]), [43.5] * 5]
    expected = 3 * (west + np.array([9.5, 9.5, 10.5, np.nan, np.nan]))
    for source in raster, raster.to_xarray(), *tmp_path.iterdir():
        np.testing.assert_allclose(terrain.fit(source)(asked), expected)


def test_only_a_full_circle_wraps():
    def at_seam(x):
        heights = np.tile(np.cos(np.radians(x)), (21, 1))
        return terrain.fit(terrain.Raster(heights, x, TILE.y, "EPSG:4326"))([-4.0, 43.5])

    x = np.arange(0, 360, 10.0)
    for whole in np.roll(x, 7), x + np.sin(x), np.roll(x - 180, 18):
        assert at_seam(whole) == pytest.approx(np.cos(np.radians(4)), abs=1e-4)
    assert np.isnan(at_seam(x[1:]))
    with pytest.raises(ValueError, match="x turns back from 350 to 0; if these are longitudes"):
        terrain.fit(terrain.Raster(np.eye(4), np.array([340, 350, 0, 10]), np.arange(4)))


@pytest.mark.parametrize("crs", ["EPSG:4326+6360", "EPSG:2263", None])
def test_an_origin_moves_the_coordinates_and_nothing_else(crs, tmp_path):
    raster, origin = terrain.Raster(TILE.values, TILE.x, TILE.y, crs), np.array([6.4, 43.3])
    plain = terrain.fit(raster)
    rbfjax.save(terrain.fit(raster, origin=origin), tmp_path / "model")
    model = rbfjax.load(tmp_path / "model")
    np.testing.assert_allclose(model(CELLS - origin), TILE.values, atol=1e-8)
    np.testing.assert_allclose(model.bounds, plain.bounds - np.tile(origin, 2))
    for measure in terrain.slope, terrain.curvature:
        expected = measure(plain, CELLS[3, 4] + 0.01)
        assert measure(model, CELLS[3, 4] + 0.01 - origin) == pytest.approx(expected)
    if crs:
        place = pyproj.Transformer.from_crs(model.crs, crs, always_xy=True).transform(0, 0)
        assert place == pytest.approx(origin)
        terrain.write(terrain.rasterize(model, TILE.x - 6.4, TILE.y - 43.3), tmp_path / "map.tif")
        back = terrain.read(tmp_path / "map.tif")
        np.testing.assert_allclose([back.x[0], back.y[0]], CELLS[0, 0])
        assert pyproj.CRS(back.crs).equals(crs)


def test_an_origin_in_the_other_convention():
    assert terrain.fit(TILE, origin=(366, 43)).bounds[0] == pytest.approx(-1 / 48)


def test_an_origin_keeps_the_digits_of_traced_points(float32):
    steps = 0.1 * np.arange(21)
    raster = terrain.Raster(np.tile(steps, (21, 1)).T, 5e5 + steps, 6e6 + steps, "EPSG:32631")
    model = terrain.fit(raster, origin=(5e5, 6e6))
    assert jax.jit(lambda y: model(jax.numpy.stack([y, y])))(0.73) == pytest.approx(0.73, abs=1e-6)
    for wrong in 1.0, (0, np.nan), "corner":
        with pytest.raises(ValueError, match="origin"):
            terrain.fit(raster, origin=wrong)


@pytest.mark.parametrize("name", ["grid.nc", "grid.xyz"])
def test_the_command_line_takes_uneven_latitudes(name, tmp_path):
    y = np.degrees(np.arctan(np.sinh(np.linspace(0.5, 1, 21))))
    raster, path = terrain.Raster(TILE.values, TILE.x, y, "EPSG:4326"), str(tmp_path / "model")
    raster.to_xarray().to_netcdf(tmp_path / "grid.nc", engine="scipy")
    np.savetxt(tmp_path / "grid.xyz", np.c_[centres(raster).reshape(-1, 2), TILE.values.ravel()])
    picture = ["--plot", f"{path}.png"] * (name == "grid.nc")
    assert main(["fit", str(tmp_path / name), "-o", path, "--method", "grid", *picture]) == 0
    between = centres(raster)[:-1] + [0, 0.3]
    expected = CubicSpline(y, TILE.values, bc_type="natural")(y[:-1] + 0.3)
    np.testing.assert_allclose(rbfjax.load(path)(between), expected, atol=1e-8)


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
