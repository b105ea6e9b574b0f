import gzip
import zipfile

import numpy as np
import pytest
import rasterio

from rbfjax import terrain
from rbfjax._host.paths import atomic_write

STANDARD = ((20, 20), 0, 74, 255, 126.765)
# Shape, voids, lowest, highest and mean, as GDAL 3.10 reports them.
FORMATS = {
    "n43.tif": ((121, 121), 0, 75, 460, 161.8619),
    "elev.tif": ((90, 95), 3942, 141, 547, 348.3366),
    "elev_vinschgau.tif": ((194, 252), 445, 388, 3863, 2178.924),
    "int16_big_endian.tif": STANDARD,
    "float32_lzw_predictor_3_big_endian.tif": STANDARD,
    "uint16_LZW_predictor_2.tif": STANDARD,
    "byte_DEFLATE_tiled.tif": STANDARD,
    "byte_bigtiff_strip5lines.tif": STANDARD,
    "nan32_nodata.tif": ((10, 10), 10, 50, 58, 54),
    "pixel_per_line.asc": ((12, 15), 0, 0, 3450, 347.1539),
    "pixel_per_line_comma.asc": ((12, 15), 0, 0, 3450, 347.1539),
    "starting_with_nan.asc": ((5, 5), 24, 1, 1, 1),
    "idw_dx_dy.asc": ((5, 8), 0, 1.167825, 2.966405, 1.976651),
    "rainfall_xllcenter.asc": ((55, 76), 0, 0, 0.1444298, 0.02890046),
    "west_bijou_gully.asc": ((89, 43), 2739, 1680.779, 1725.433, 1708.478),
    "vinschgau_header.xyz": ((30, 40), 0, 879, 3223, 2061.553),
    "vinschgau_semicolon.xyz": ((30, 40), 0, 879, 3223, 2061.553),
}
NORTH_UP = rasterio.Affine(10, 0, 500, 0, -10, 900)


@pytest.mark.parametrize("name", FORMATS)
def test_real_files_read_as_gdal_reads_them(data_file, name):
    shape, voids, *figures = FORMATS[name]
    values = terrain.read(data_file(f"formats/{name}")).values
    assert (values.shape, np.isnan(values).sum()) == (shape, voids)
    found = [np.nanmin(values), np.nanmax(values), np.nanmean(values)]
    np.testing.assert_allclose(found, figures, rtol=1e-6)


def test_coordinates_are_cell_centres(data_file):
    points = terrain.read(data_file("formats/n43.tif"))
    np.testing.assert_allclose([points.x[0], points.y[0]], [-80, 44])
    areas = terrain.read(data_file("formats/int16_big_endian.tif"))
    assert (areas.x[0], areas.y[0], areas.crs) == (440750, 3751290, "EPSG:26711")


@pytest.fixture(scope="module")
def heights():
    heights = (np.arange(1201**2).reshape(1201, 1201) % 3000).astype(">i2")
    heights[5, 7] = -32768
    return heights


def pack(path, data, member="S09W078.hgt"):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(member, data)
    else:
        path.write_bytes(gzip.compress(data, 1) if path.suffix == ".gz" else data)
    return path


@pytest.mark.parametrize(
    "name", ["S09W078.hgt", "s09w078.HGT", "S09W078.hgt.gz", "S09W078 (1).hgt.zip", "peru.zip"]
)
def test_srtm_tile(tmp_path, heights, name):
    raster = terrain.read(pack(tmp_path / name, heights.tobytes()))
    np.testing.assert_array_equal(raster.values, np.where(heights == -32768, np.nan, heights))
    np.testing.assert_allclose(raster.x, np.linspace(-78, -77, 1201))
    np.testing.assert_allclose(raster.y, np.linspace(-8, -9, 1201))
    assert raster.crs == "EPSG:4326"


@pytest.mark.parametrize(
    ("name", "length", "message"),
    [
        ("S09W078.hgt", 100_000, "cut off.*100,000"),
        ("S09W078.hgt.zip", 100_000, "cut off"),
        ("peru.hgt", None, "misnamed.*south-west corner"),
        ("N95W078.hgt", None, "misnamed"),
        ("N42E001.hgt.zip", None, "misnamed: it holds S09W078.hgt"),
        ("S09W078.tif", None, "misnamed"),
    ],
)
def test_bad_tile_gets_one_line(tmp_path, heights, name, length, message):
    with pytest.raises(ValueError, match=message) as error:
        terrain.read(pack(tmp_path / name, heights.tobytes()[:length]))
    assert "\n" not in str(error.value)


def geotiff(path, values, transform=NORTH_UP, **attributes):
    rows, columns = values.shape
    with rasterio.open(
        path, "w", "GTiff", columns, rows, 1, dtype=values.dtype, transform=transform
    ) as dataset:
        for name, value in attributes.items():
            setattr(dataset, name, value)
        dataset.write(values, 1)
    return path


def test_cut_off_files(tmp_path, heights):
    text = tmp_path / "a.asc"
    text.write_text("ncols 3\nnrows 90\nxllcorner 0\nyllcorner 0\ncellsize 1\n" + "1 2 3\n" * 90)
    tiff = geotiff(tmp_path / "a.tif", heights.astype("i2"))
    for path in (text, tiff, pack(tmp_path / "S09W078.hgt.zip", heights.tobytes())):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        with pytest.raises(ValueError, match="cut off"):
            terrain.read(path)


def test_scale_and_offset_apply_after_nodata(tmp_path):
    stored = np.array([[0, 10], [20, 7]], "u2")
    path = geotiff(tmp_path / "a #1?.tif", stored, scales=[0.1], offsets=[100], nodata=7)
    np.testing.assert_allclose(terrain.read(path).values, [[100, 101], [102, np.nan]])


def test_undeclared_void_is_not_a_height_but_a_trench_is(tmp_path):
    with pytest.warns(UserWarning, match="-9999"):
        land = terrain.read(geotiff(tmp_path / "a.tif", np.array([[5, -9999], [6, 7]], "i2")))
    assert np.isnan(land.values[0, 1])
    trench = np.array([[-9950, -9999], [-9000, -8000]], "i2")
    np.testing.assert_array_equal(terrain.read(geotiff(tmp_path / "b.tif", trench)).values, trench)


def test_rotated_grid_is_refused(tmp_path):
    path = geotiff(tmp_path / "a.tif", np.eye(4), rasterio.Affine(10, 1, 500, 1, -10, 900))
    with pytest.raises(ValueError, match="rotated.*gdalwarp"):
        terrain.read(path)


def test_huge_grid_is_refused_before_reading(tmp_path):
    path = tmp_path / "a.tif"
    sparse = {"dtype": "uint8", "transform": NORTH_UP, "tiled": True, "sparse_ok": True}
    rasterio.open(path, "w", "GTiff", 40_000, 40_000, 1, **sparse).close()
    with pytest.raises(ValueError, match="limit"):
        terrain.read(path)


def test_files_that_point_to_other_files_are_not_followed(tmp_path):
    target = geotiff(tmp_path / "a.tif", np.eye(2))
    pointer = tmp_path / "b.tif"
    pointer.write_text(
        '<VRTDataset rasterXSize="2" rasterYSize="2"><VRTRasterBand dataType="Byte" band="1">'
        f"<SimpleSource><SourceFilename>{target}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(ValueError, match="not a raster"):
        terrain.read(pointer)
    with pytest.raises(FileNotFoundError, match="only local files"):
        terrain.read(f"file://{target}")


@pytest.mark.parametrize("base", [0.0, 1e9])
def test_gdal_opens_what_is_written(tmp_path, base):
    values = base + np.array([[1.0, 2.0, np.nan], [4.0, 5.0, 6.0]])
    raster = terrain.Raster(
        values, np.array([505.0, 515, 525]), np.array([895.0, 885]), "EPSG:2949"
    )
    terrain.write(raster, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as dataset:
        assert (dataset.transform, dataset.crs.to_epsg()) == (NORTH_UP, 2949)
        np.testing.assert_array_equal(dataset.read(1), values)
        assert np.isnan(dataset.nodata)


def test_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as temporary:
        temporary.write_text("new")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
