import re

import numpy as np
import pytest
from scipy import ndimage
from terrains import centres, coast, degree_tile, rough

import rbfjax
from rbfjax import terrain
from rbfjax.terrain import Raster, compress

HILLS = degree_tile(1000 + rough((49, 49)))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "tile.rbt"


def errors(path, raster):
    return np.asarray(rbfjax.load(path)(centres(raster)), float) - raster.values


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


@pytest.mark.parametrize("size", [400, 2000])
def test_fills_a_size_without_passing_it(path, size):
    (report,) = compress(HILLS, path, size=size)
    assert 0.96 * size < path.stat().st_size == report.bytes <= size
    assert report.rmse == pytest.approx(rms(errors(path, HILLS)), rel=1e-6)
    assert report.max_error == pytest.approx(np.abs(errors(path, HILLS)).max(), rel=1e-6)


@pytest.mark.parametrize("rmse", [0.01, 20])
def test_meets_an_rmse_with_little_to_spare(path, rmse, float32):
    compress(HILLS, path, rmse=rmse)
    assert 0.96 * rmse < rms(errors(path, HILLS)) <= rmse


@pytest.mark.parametrize("max_error", [0.01, 3, 200, 1e300])
def test_guarantees_a_largest_error_even_at_a_spike(path, max_error, float32):
    spiked = degree_tile(HILLS.values + 900 * (np.arange(49 * 49) == 1000).reshape(49, 49))
    compress(spiked, path, max_error=max_error)
    assert np.abs(errors(path, spiked)).max() <= max_error


def test_whole_heights_are_kept_exactly_where_that_is_cheaper(path):
    whole = degree_tile(HILLS.values.round())
    (fractional,) = compress(HILLS, path, max_error=0.05)
    (report,) = compress(whole, path, max_error=0.05)
    assert np.abs(errors(path, whole)).max() < 1e-8
    assert report.bytes < 0.8 * fractional.bytes


def test_lidar_keeps_its_centimetres_in_float32(path, float32):
    x, y = 571_000.25 + 0.5 * np.arange(49), 4_310_000.25 + 0.5 * np.arange(49)
    lidar = Raster(1300 + rough((49, 49), relief=2), x, y, "EPSG:6341")
    compress(lidar, path, max_error=0.005)
    assert np.abs(errors(path, lidar)).max() <= 0.005
    assert rbfjax.load(path).crs == "EPSG:6341"


@pytest.mark.parametrize("level", [0, -28.5])
def test_the_sea_stays_flat(path, level):
    raster = degree_tile(coast() + level)
    (report,) = compress(raster, path, rmse=8)
    assert report.rmse > 4
    open_sea = ndimage.binary_opening(raster.values == level, np.ones((3, 3)))
    assert open_sea.sum() > 400
    assert np.abs(errors(path, raster)[open_sea]).max() < 1e-9


def test_a_void_at_sea_becomes_sea(path):
    values = coast()
    values[22:26, 3:6] = np.nan
    compress(degree_tile(values), path, rmse=8)
    assert np.abs(rbfjax.load(path)(centres(HILLS))[22:26, 3:6]).max() < 1e-9


def test_voids_are_filled_smoothly_and_counted(path):
    i, j = np.indices((49, 49))
    dome = 900 - 0.5 * ((i - 22) ** 2 + (j - 25) ** 2) + 4 * j
    voids = np.hypot(i - 22, j - 25) < 7
    (report,) = compress(degree_tile(np.ma.array(dome, mask=voids)), path, max_error=0.02)
    assert report.voids == voids.sum()
    assert f"{voids.sum()} voids filled" in str(report)
    # A membrane across the rim would miss the top by 25.
    assert np.abs(errors(path, degree_tile(dome))).max() < 1.5


def test_a_vast_void_stays_within_reason(path):
    values = HILLS.values.copy()
    values[:40] = np.nan
    compress(degree_tile(values), path, rmse=2)
    heights, known = np.asarray(rbfjax.load(path)(centres(HILLS))), values[40:]
    assert np.abs(heights - known.mean()).max() < np.ptp(known)


def test_a_level_tile_takes_next_to_nothing(path):
    level = degree_tile(np.full((49, 49), 7.1))
    assert compress(level, path)[0].bytes < 150
    assert not errors(path, level).any()


def test_either_convention_of_longitude(path, float32):
    raster = degree_tile(HILLS.values, west=-71, south=-34)
    compress(raster, path, max_error=0.01)
    turned = Raster(raster.values, raster.x + 360, raster.y)
    assert np.abs(errors(path, turned)).max() <= 0.01


@pytest.mark.parametrize(
    ("name", "value", "least"),
    [("size", 20, r"size is (\d+)"), ("rmse", 0, r"is (\S+)$"), ("max_error", 1e-12, r"is (\S+)$")],
)
def test_an_impossible_target_names_a_possible_one(path, name, value, least):
    with pytest.raises(ValueError, match="cannot be") as caught:
        compress(HILLS, path, **{name: value})
    assert not path.exists()
    possible = float(re.search(least, str(caught.value))[1])
    (report,) = compress(HILLS, path, **{name: possible})
    assert getattr(report, name.replace("size", "bytes")) <= possible


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (HILLS, {"size": 900, "rmse": 2}, "choose one"),
        (HILLS, {"rmse": -1}, "above 0"),
        (HILLS, {"max_error": np.nan}, "above 0"),
        (HILLS, {"size": "86k"}, "above 0"),
        ([], {}, "no sources"),
        (HILLS.values, {}, "give a file or"),
        (degree_tile(np.full((4, 4), np.nan)), {}, "every cell is a void"),
        (degree_tile(np.full((4, 4), np.inf)), {}, "mark voids with NaN"),
        (degree_tile(np.zeros((1, 4))), {}, "at least two rows"),
        (Raster(np.eye(3), np.array([0, 1, 5]), np.arange(3)), {}, "evenly spaced"),
        (degree_tile(np.broadcast_to(0.0, (9000, 9000))), {}, "cut it into tiles"),
    ],
)
def test_bad_input_leaves_the_old_file(path, source, options, message):
    path.write_text("old")
    with pytest.raises(ValueError, match=message):
        compress(source, path, **options)
    assert path.read_text() == "old"


def test_does_not_overwrite_its_input(tmp_path):
    terrain.write(HILLS, tmp_path / "hills.tif")
    with pytest.raises(ValueError, match="one of the inputs"):
        compress(tmp_path / "hills.tif", tmp_path / "hills.tif")


def test_beats_jpeg_2000_in_the_pyrenees_at_and_between_cells(path, data_file):
    source = data_file("dem/N42E001.hgt.zip")
    (report,) = compress(source, path)
    assert report.bytes <= 0.03 * 2 * 1201**2
    assert report.voids == 7652
    raster = terrain.read(source)
    assert rms(errors(path, raster)) < 8.6  # what OpenJPEG reaches at this size
    voids = np.isnan(raster.values)
    midway = ndimage.shift(np.where(voids, 2000, raster.values), -0.5, mode="mirror")
    midway[ndimage.binary_dilation(voids, iterations=8)] = np.nan
    shifted = Raster(midway, raster.x + 0.5 / 1200, raster.y - 0.5 / 1200)
    assert rms(errors(path, shifted)) < report.rmse
