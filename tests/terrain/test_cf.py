"""What a NetCDF file says of its numbers, beside what netCDF4, GDAL and pyproj make of it."""

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray

from rbfjax import terrain

STEPS = np.arange(4.0)
RAMP = np.tile(STEPS, (4, 1))
UTM = {"crs_wkt": pyproj.CRS(32631).to_wkt()}
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [30.0, 60.0],
    "longitude_of_central_meridian": -97.0,
    "latitude_of_projection_origin": 40.0,
    "false_easting": 400.0,
    "false_northing": -20.0,
    "earth_radius": 6371229.0,
}
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -45.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 70.0,
    "semi_major_axis": 6378273.0,
    "inverse_flattening": 298.279411123064,
}


@pytest.fixture
def written(tmp_path):
    def written(values=RAMP, unit="m", mapping=None, **labels):
        with netCDF4.Dataset(path := tmp_path / "grid.nc", "w") as file:
            for name in "yx":
                file.createDimension(name, 4)
                axis = file.createVariable(name, "f8", [name])
                axis[:] = 10 + STEPS
                axis.setncatts({"units": unit, "standard_name": f"projection_{name}_coordinate"})
            if mapping:
                file.createVariable("map", "i4").setncatts(mapping)
                labels = {"grid_mapping": "map"} | labels
            fill = labels.pop("_FillValue", None)
            cells = file.createVariable("height", values.dtype, ["y", "x"], fill_value=fill)
            cells[:] = values
            cells.setncatts(labels)
        return path

    return written


def sources(path):
    """The file, and what xarray makes of it with and without decoding."""
    yield path
    for decode in True, False:
        yield xarray.load_dataset(path, decode_coords="all", mask_and_scale=decode)["height"]


@pytest.mark.parametrize(
    ("dtype", "odd", "labels"),
    [
        ("i2", 32000, {"valid_range": np.int16([0, 9000])}),
        ("i2", -999, {"valid_min": np.int16(0)}),
        ("f4", 3.5, {"valid_max": np.float32(3)}),
        ("i2", 4, {"valid_max": np.int16(3), "scale_factor": 0.1, "add_offset": 900.0}),
        ("i2", 9, {"missing_value": np.int16([8, 9])}),
        ("i2", 9, {"_FillValue": 9, "scale_factor": -2.0}),
        ("i1", -5, {"_Unsigned": "true", "valid_range": np.int8([0, -6]), "_FillValue": -1}),
        ("u2", 65535, {"scale_factor": 0.5}),
        *(
            (dtype, netCDF4.default_fillvals[dtype], {})
            for dtype in ["i2", "u2", "i4", "u4", "i8", "f4", "f8"]
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*multiple fill values")
def test_voids_are_those_of_netcdf4(written, dtype, odd, labels):
    values = RAMP.astype(dtype)
    values[1, 2] = odd
    with netCDF4.Dataset(path := written(values, **labels)) as file:
        expected = file["height"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).sum() == 1
    np.testing.assert_allclose(terrain.read(path).values, expected)
    filled = terrain.fit(terrain.Raster(expected, STEPS, STEPS)).weights
    for source in sources(path):
        np.testing.assert_allclose(terrain.fit(source).weights, filled, atol=1e-4)


def test_the_default_fill_is_a_height_beside_another_and_in_bytes(written):
    assert terrain.read(written(np.full((4, 4), 65535, "u2"), _FillValue=0)).values.min() == 65535
    assert terrain.read(written(np.full((4, 4), 255, "u1"))).values.min() == 255


def test_a_valid_range_in_unpacked_numbers(written):
    path = written(RAMP.astype("i2"), add_offset=900.0, valid_range=[900.0, 902.5])
    with pytest.warns(UserWarning, match="4 cells outside it"):
        np.testing.assert_array_equal(terrain.read(path).values[0], [900, 901, 902, np.nan])


@pytest.mark.parametrize("mapping", [None, UTM], ids=["no CRS", "UTM"])
@pytest.mark.parametrize(
    ("unit", "labels", "rise"),
    [
        ("km", {"units": "m"}, 1e-3),
        ("ft", {}, 1 / 0.3048),
        ("US_survey_foot", {"units": "feet"}, 0.3048 * 3937 / 1200),
        ("100 km", {"units": "km"}, 1e-2),
        ("m", {"units": "centimeters"}, 1e-2),
        ("m", {"units": "m", "positive": "down"}, -1),
        ("m", {"units": "fathoms", "standard_name": "sea_floor_depth_below_geoid"}, -1.8288),
    ],
)
def test_units_give_true_slopes_also_from_a_geotiff(written, tmp_path, mapping, unit, labels, rise):
    path = written(RAMP, unit, mapping, **labels)
    terrain.write(raster := terrain.read(path), tmp_path / "grid.tif")
    for source in path, raster.to_xarray(), tmp_path / "grid.tif":
        model, point = terrain.fit(source), [11.5, 12]
        assert model(point) == pytest.approx(1.5)
        assert terrain.slope(model, point) == pytest.approx(np.degrees(np.arctan(abs(rise))))
        assert terrain.aspect(model, point) == pytest.approx(270 if rise > 0 else 90)


def place(crs, x, y):
    return pyproj.Transformer.from_crs(crs, pyproj.CRS(crs).geodetic_crs, always_xy=True).transform(
        x, y
    )


@pytest.mark.parametrize(("unit", "mapping"), [("km", LAMBERT), ("m", POLAR)])
def test_cells_lie_where_gdal_puts_them(written, unit, mapping):
    # GDAL takes a false origin as metres, where CF has it in the unit of the axes.
    size = {"m": 1, "km": 1000}[unit]
    origin = {key: mapping[key] * size for key in mapping if key.startswith("false")}
    with rasterio.open(written(RAMP, unit, mapping | origin)) as dataset:
        expected = place(dataset.crs.to_wkt(), *dataset.xy(0, 0))
    for spelling in "map", "map: x y", "other: lat lon map: x y":
        raster = terrain.read(written(RAMP, unit, mapping, grid_mapping=spelling))
        assert place(raster.crs, raster.x[0], raster.y[-1]) == pytest.approx(expected, abs=1e-8)


def test_a_rotated_pole_and_another_planet(written, tmp_path):
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 40.0,
        "grid_north_pole_longitude": -170.0,
    }
    raster = terrain.read(written(RAMP, "degrees", pole))
    true = pyproj.Transformer.from_crs(raster.crs, 4326, always_xy=True)
    assert true.transform(0, 0) == pytest.approx((10, 50))
    moved = terrain.fit(raster, origin=(1, 2)).crs
    assert terrain.metres_per_unit(8, moved) == pytest.approx(
        terrain.metres_per_unit(10, raster.crs)
    )
    with pytest.warns(UserWarning, match="a GeoTIFF cannot hold"):
        terrain.write(raster, tmp_path / "grid.tif")
    mars = {"grid_mapping_name": "latitude_longitude", "earth_radius": 3396190.0}
    crs = terrain.read(written(RAMP, "degrees", mars)).crs
    assert terrain.metres_per_unit(0, crs) == pytest.approx(np.radians(3396190))


def test_angles_in_radians_or_to_the_west():
    array = xarray.DataArray(RAMP, {"lat": STEPS / 100, "lon": STEPS / 100}, ("lat", "lon"))
    array.lon.attrs["units"] = array.lat.attrs["units"] = "degrees"
    model = terrain.fit(array.rename(lon="x", lat="y"))
    assert model.crs == "EPSG:4326" and model([0.015, 0.03]) == pytest.approx(1.5)
    array.lon.attrs["units"] = "degrees_west"
    assert terrain.fit(array)([-0.015, 0]) == pytest.approx(1.5)
    array.lon.attrs["units"] = array.lat.attrs["units"] = "radians"
    slope = terrain.slope(terrain.fit(array), [0.015 + 2 * np.pi, 0])
    assert slope == pytest.approx(np.degrees(100 / 6378137))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": "furlong"}, "x and y in 'furlong'"),
        ({"units": "m2 s-2"}, "heights in 'm2 s-2'"),
        ({"unit": "", "units": "ft"}, "heights in feet and no CRS"),
        ({"grid_mapping": "lost"}, "'lost' and does not hold it"),
        ({"mapping": {"grid_mapping_name": "mercator_of_my_own"}}, "grid mapping that is left out"),
        (
            {"mapping": {"grid_mapping_name": "lambert_conformal_conic"}},
            "lacks 'standard_parallel'",
        ),
        ({"crs": "the usual one"}, "neither WKT nor a code"),
        ({"crs": "EPSG:26910+6360", "units": "m"}, "though its CRS has heights in US survey feet"),
        ({"flag_values": [3.0], "flag_meanings": "lake"}, r"flags \(lake\)"),
    ],
)
def test_what_is_not_honoured_is_reported(written, options, message):
    with pytest.warns(UserWarning, match=message):
        np.testing.assert_array_equal(terrain.read(written(**options)).values, RAMP)


def test_longitudes_and_latitudes_over_cell_numbers(tmp_path):
    def grid(skew):
        places = {"lon": 7 + RAMP / 10 + skew * RAMP.T, "lat": 43 + RAMP.T / 10}
        coordinates = {name: (("y", "x"), numbers) for name, numbers in places.items()}
        return xarray.DataArray(RAMP, coordinates, ("y", "x"), "height")

    grid(0).reset_coords().to_netcdf(tmp_path / "straight.nc")
    for source in grid(0), grid(0).assign_coords(x=STEPS, y=STEPS), tmp_path / "straight.nc":
        assert terrain.fit(source)([7.15, 43.1]) == pytest.approx(1.5)
    with pytest.warns(UserWarning, match="not at its longitudes 'lon' and latitudes 'lat'.*rbfjax"):
        assert terrain.fit(grid(0.01).assign_coords(x=STEPS, y=STEPS))([2, 1]) == pytest.approx(2)
    grid(0.01).to_netcdf(tmp_path / "curved.nc")
    for source in grid(0.01), tmp_path / "curved.nc":
        with pytest.raises(ValueError, match="'lon' and latitudes 'lat' on a curved grid.*rbfjax"):
            terrain.fit(source)
