import numpy as np
import pytest
import xarray
from rasterio import CRS

import rbfjax
from rbfjax import terrain
from rbfjax._cli import main

# netCDF4's wheels say so on import, and NumPy itself hides it outside pytest.
pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

X, Y = 7 + np.arange(5) / 240, 43 + np.arange(4) / 240
HEIGHTS = np.arange(20.0).reshape(4, 5) ** 2 / 4 + 1000
ARRAY = xarray.DataArray(HEIGHTS, {"lat": Y, "lon": X}, ("lat", "lon"), "elevation")


def same_model(one, other):
    return np.array_equal(one.weights, other.weights) and one.bounds == other.bounds


@pytest.mark.parametrize("crs", [None, "EPSG:4326", "EPSG:26910+6360"])
def test_a_raster_comes_back_from_xarray_and_from_its_file(crs, tmp_path):
    raster = terrain.Raster(HEIGHTS[::-1], X, Y[::-1], crs)
    array = raster.to_xarray()
    assert array.dims == ("y", "x") and array.sel(x=X[1], y=Y[2]) == HEIGHTS[2, 1]
    array.to_netcdf(tmp_path / "grid.nc")
    for source in array, array.T, tmp_path / "grid.nc":
        assert same_model(model := terrain.fit(source), terrain.fit(raster))
        assert model.crs == crs


def test_x_and_y_are_found_by_their_names_or_attributes():
    model = terrain.fit(terrain.Raster(HEIGHTS, X, Y))
    by_units = ARRAY.rename(lat="i", lon="j")
    by_units.i.attrs["units"], by_units.j.attrs["units"] = "degrees_north", "degrees_east"
    for array in ARRAY, ARRAY.T, ARRAY.expand_dims(band=[1]), by_units.T:
        assert same_model(found := terrain.fit(array), model)
        assert found.crs == "EPSG:4326"
    assert terrain.fit(ARRAY.rename(lat="northing", lon="easting")).crs is None
    with pytest.raises(ValueError, match="known as x and y"):
        terrain.fit(ARRAY.rename(lat="i", lon="j"))
    with pytest.raises(ValueError, match=r"2 layers along 'time'.*isel\(time=0\)"):
        terrain.fit(ARRAY.expand_dims(time=[1, 2]))


def test_a_crs_that_is_there_is_kept():
    array, wkt = ARRAY.rename(lat="y", lon="x"), CRS.from_epsg(32631).to_wkt()
    for labelled in (
        array.assign_coords(spatial_ref=((), 0, {"spatial_ref": wkt})).assign_attrs(
            crs="EPSG:4326"
        ),
        array.assign_coords(utm=((), 0, {"crs_wkt": wkt})).assign_attrs(grid_mapping="utm"),
        array.assign_attrs(crs="+init=epsg:32631"),
    ):
        assert terrain.fit(labelled).crs == "EPSG:32631"
    in_words = array.assign_attrs(crs="+proj=utm +zone=31 +datum=WGS84 +units=m +no_defs")
    assert CRS.from_string(terrain.fit(in_words).crs).to_epsg() == 32631


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_reads_packed_integers_with_fill_values_and_refuses_a_cut_file(kind, tmp_path):
    path, array = tmp_path / "grid.nc", ARRAY.where(ARRAY != 1001)
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 900.0, "_FillValue": -32768}
    large = array.interp(lon=np.linspace(X[0], X[-1], 1000))
    for written in large, array[::-1], array:
        written.to_netcdf(path, format=kind, engine="netcdf4", encoding={"elevation": packing})
        if written is large:
            path.write_bytes(path.read_bytes()[:-2000])
            with pytest.raises(ValueError, match="cut off or damaged"):
                terrain.read(path)
            continue
        raster = terrain.read(path)
        np.testing.assert_array_equal(raster.values, written.values)
        np.testing.assert_array_equal(raster.y, written.lat)
        assert raster.crs == "EPSG:4326"


def test_coordinates_in_float32_are_evenly_spaced_again():
    x = 170 + np.arange(500) / 3600
    array = xarray.DataArray(np.zeros((4, 500)), {"y": Y, "x": x.astype("float32")}, ("y", "x"))
    assert terrain.fit(array).cell == pytest.approx((1 / 3600, 1 / 240), rel=1e-5)


def test_several_variables_are_listed_and_one_is_chosen(tmp_path, capsys):
    path, output = str(tmp_path / "grid.nc"), str(tmp_path / "model")
    xarray.Dataset({"elevation": ARRAY, "tid": ARRAY * 0, "crs": 0}).to_netcdf(path)
    with pytest.raises(ValueError, match="several grids.*'elevation', 'tid' with --variable"):
        terrain.read(path)
    with pytest.raises(ValueError, match="no grid 'z'"):
        terrain.read(path, variable="z")
    assert main(["fit", path, "-o", output]) != 0
    assert "--variable" in capsys.readouterr().err
    for command in ["fit"], ["fit", "--method", "grid"], ["compress", "--max-error", "0.01"]:
        assert main([*command, path, "-o", output, "--variable", "elevation"]) == 0
        assert rbfjax.load(output)([X[1], Y[2]]) == pytest.approx(HEIGHTS[2, 1], abs=0.01)


def test_compress_takes_one(tmp_path):
    (report,) = terrain.compress(ARRAY, tmp_path / "tile", max_error=0.01)
    assert report.bounds == pytest.approx(terrain.fit(ARRAY).bounds)
