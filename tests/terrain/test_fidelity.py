"""Files and units that used to give a wrong number without a word."""

import errno
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
import rasterio

import rbfjax
from rbfjax import terrain
from rbfjax._files.crs import same_crs
from rbfjax._host.paths import file_uri

NAN = np.nan
ESRI_WGS_84 = (
    'GEOGCS["GCS_WGS_1984",DATUM["D_WGS_1984",SPHEROID["WGS_1984",6378137.0,298.257223563]],'
    'PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]]'
)
STEPS = np.arange(4.0)
RAMP = terrain.Raster(np.tile(STEPS, (4, 1)), STEPS, STEPS[::-1], "EPSG:4326")


def ascii_grid(path, cells):
    path.write_text(f"ncols 2\nnrows 2\nxllcorner 9\nyllcorner 0\ncellsize 1\n{cells}\n")
    return path


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1 nan\n0 4", [1, NAN, 0, 4]),
        ("6378137.125 3000000000\n0.1 4", [6378137.125, 3e9, 0.1, 4]),
        ("NA -nan\n* 1.5D2", [NAN, NAN, NAN, 150]),
    ],
)
def test_an_ascii_grid_is_read_as_written(cells, expected, tmp_path):
    raster = terrain.read(ascii_grid(tmp_path / "grid.asc", cells))
    np.testing.assert_array_equal(raster.values.ravel(), expected)


def test_a_word_in_an_ascii_grid_is_refused(tmp_path):
    with pytest.raises(ValueError, match="'sea' in row 2, which is no number"):
        terrain.read(ascii_grid(tmp_path / "grid.asc", "1 2\nsea 4"))


@pytest.mark.parametrize(
    ("header", "row"), [("", "{x} {y} {z}"), ("Z;North;East\n", "{z};{y};{x}")]
)
@pytest.mark.parametrize("large", [9, 6378137.125, 3e9])
def test_xyz_keeps_its_digits_zeros_and_voids(header, row, large, tmp_path):
    heights = np.array([[1, 2, 3], [0, NAN, 5], [6, large, 8]])
    cells = [(x, y, heights[2 - y, x]) for y in (2, 1, 0) for x in range(3) if (x, y) != (1, 1)]
    lines = (row.format(x=x, y=y, z=f"{z:.12g}") for x, y, z in cells)
    (tmp_path / "grid.xyz").write_text(header + "\n".join(lines) + "\n")
    np.testing.assert_array_equal(terrain.read(tmp_path / "grid.xyz").values, heights)


def test_heights_in_feet_give_true_slopes_and_curvatures(tmp_path):
    heights, point = np.tile(STEPS + (STEPS - 1.5) ** 2, (4, 1)), [1.5, 1.5]
    in_metres = terrain.fit(terrain.Raster(heights, STEPS, STEPS, "EPSG:26910"))
    feet = terrain.Raster(heights * 3937 / 1200, STEPS, STEPS, "EPSG:26910+6360")
    terrain.write(feet, tmp_path / "compound.tif")
    terrain.write(terrain.Raster(feet.values, STEPS, STEPS, "EPSG:26910"), tmp_path / "unit.tif")
    with rasterio.open(tmp_path / "unit.tif", "r+") as dataset:
        dataset.units = ["US survey foot"]
    for source in feet, tmp_path / "compound.tif", tmp_path / "unit.tif":
        model = terrain.fit(source)
        assert terrain.slope(model, point) == pytest.approx(45, abs=1e-5)
        assert terrain.curvature(model, point) == pytest.approx(terrain.curvature(in_metres, point))


@pytest.mark.parametrize(
    ("crs", "radius"),
    [("IAU_2015:30100", 1737400), ("IAU_2015:49902", 3396190), ("EPSG:4007", 6378293.645)],
)
def test_degrees_are_measured_on_their_own_body(crs, radius):
    assert terrain.metres_per_unit(0, crs)[0] == pytest.approx(np.radians(radius))


def test_two_spellings_of_a_crs_are_one_system(tmp_path):
    (tmp_path / "grid.prj").write_text(ESRI_WGS_84)
    sources = [ascii_grid(tmp_path / "grid.asc", "1 2\n3 4"), RAMP]
    sources.append(terrain.Raster(RAMP.values, STEPS + 20, STEPS, ESRI_WGS_84))
    terrain.compress(sources, tmp_path / "land.db")
    assert len(rbfjax.load(tmp_path / "land.db").tiles) == 3
    assert same_crs("epsg:4326", "OGC:CRS84")
    for one, other in (4326, 4269), (4258, 4269), (25832, 32632), ("26910+6360", "26910+5703"):
        assert not same_crs(f"EPSG:{one}", f"EPSG:{other}")


def test_writing_over_a_raster_removes_its_sidecars(tmp_path):
    path = tmp_path / "map.tif"
    terrain.write(RAMP, path)
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as dataset:
        dataset.build_overviews([2])
    Path(f"{path}.aux.xml").write_text("<PAMDataset><SRS>EPSG:32631</SRS></PAMDataset>")
    assert terrain.read(path).crs == "EPSG:32631" and Path(f"{path}.ovr").exists()
    terrain.write(RAMP, path)
    assert terrain.read(path).crs == "EPSG:4326"
    assert list(tmp_path.iterdir()) == [path]


def test_looking_into_a_database_keeps_the_process_its_locks(tmp_path):
    path = tmp_path / "land.db"
    terrain.compress(RAMP, path)
    rival = "import sqlite3, sys; sqlite3.connect(sys.argv[1], 0).execute('BEGIN IMMEDIATE')"
    with closing(sqlite3.connect(path, isolation_level=None)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        rbfjax.load(path)
        with pytest.raises(ValueError, match="cannot be held"):
            terrain.compress(RAMP, path, size=1)
        done = subprocess.run([sys.executable, "-c", rival, path], capture_output=True, text=True)
    assert "database is locked" in done.stderr


def test_a_windows_share_is_part_of_the_path():
    assert file_uri(PureWindowsPath(r"\\nas\maps\a b.db")) == "file:////nas/maps/a%20b.db"
    assert file_uri(PureWindowsPath(r"C:\maps\a.db")) == "file:///C:/maps/a.db"


def test_a_file_system_without_modes_takes_a_model(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    (path := tmp_path / "model").write_text("old")
    monkeypatch.setattr("os.chmod", refuse)
    rbfjax.save(terrain.fit(RAMP), path)
    assert rbfjax.load(path).crs == "EPSG:4326"
