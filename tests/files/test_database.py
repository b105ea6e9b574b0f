import pickle
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from terrains import centres, coast, degree_tile, rough

import rbfjax
from rbfjax import terrain
from rbfjax.terrain import Raster, compress

SAMPLE = Path(__file__).parents[1] / "samples" / "database-v1.sqlite"
DERIVATIVES = [rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian]
GROUND = 1000 + rough((97, 97))
# Three quarters of a square of two degrees, whose south-east is missing.
TILES = [
    degree_tile(GROUND[:49, :49], 6, 43),
    degree_tile(GROUND[:49, 48:], 7, 43),
    degree_tile(GROUND[48:, :49], 6, 42),
]
ALONG = np.linspace(0.02, 0.98, 49)
SEAMS = np.r_[np.c_[0 * ALONG + 7, 43 + ALONG], np.c_[6 + ALONG, 0 * ALONG + 43], [[7, 43]]]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("database") / "three tiles #1?.rbt"
    compress(TILES, path, max_error=10)
    return path


@pytest.fixture
def path(original, tmp_path):
    return Path(shutil.copy(original, tmp_path))


@pytest.fixture(scope="module")
def database(original):
    return rbfjax.load(original)


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.executescript(statement)


def worst_error(model, raster):
    return np.abs(model(centres(raster)) - raster.values).max()


def test_the_first_format_still_opens():
    database = rbfjax.load(SAMPLE)
    for raster in (degree_tile(coast(), -1, -1), degree_tile(coast()[:, ::-1], 0, -1)):
        assert np.nanmax(np.abs(database(centres(raster)) - raster.values)) <= 4


def test_every_cell_keeps_its_guarantee_on_the_seams_too(database):
    assert max(worst_error(database, tile) for tile in TILES) <= 10
    assert [tile.name for tile in database.tiles] == ["raster 1", "raster 2", "raster 3"]
    assert database.crs == "EPSG:4326"
    np.testing.assert_allclose(database.bounds, np.array([6, 42, 8, 44]) + np.r_[-1, -1, 1, 1] / 96)


@pytest.mark.parametrize("derivative", DERIVATIVES)
def test_nothing_jumps_at_a_seam_or_where_its_blend_ends(database, derivative):
    for offset in (-1 / 48, 0):
        points = SEAMS + offset
        before, after = (derivative(database, points + step) for step in (-1e-10, 1e-10))
        np.testing.assert_allclose(before, after, rtol=0, atol=1e-6 * np.abs(before).max())


@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_in_a_blend_agree_with_finite_differences(database, order):
    points, lower = SEAMS + (-0.007, 0.004), DERIVATIVES[order - 1]
    changes = [lower(database, points + h) - lower(database, points - h) for h in 1e-7 * np.eye(2)]
    expected = np.stack(changes, axis=-1) / 2e-7
    found = DERIVATIVES[order](database, points)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("derivative", DERIVATIVES)
def test_a_region_under_jit_is_the_database(database, derivative):
    box = np.array([6.8, 42.7, 7.3, 43.2])
    points = np.r_[np.random.default_rng(0).uniform(box[:2], box[2:], (3000, 2)), box.reshape(2, 2)]
    expected = np.asarray(derivative(database, points))
    assert 0.2 < np.isnan(expected).mean() < 0.5
    found = jax.jit(derivative)(database.region(*box), points)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.nanmax(np.abs(expected)))


def test_where_there_is_no_tile_there_is_no_height(database):
    points = [[7.5, 42.5], [7.02, 42.98], [5.98, 43], [-173, 43], [np.nan, 43], [np.inf, 43]]
    for derivative in DERIVATIVES:
        assert np.isnan(derivative(database, points)).all()
    assert database(np.empty((0, 2))).shape == (0,)
    with pytest.raises(ValueError, match="no tile within"):
        database.region(7.4, 42.2, 7.8, 42.6)
    with pytest.raises(ValueError, match="in that order"):
        database.region(6, 44, 7, 43)


def test_grad_works_directly_and_jit_points_to_a_region(database):
    point = np.array([6.99, 43.4])
    np.testing.assert_allclose(jax.grad(database)(point), rbfjax.gradient(database, point))
    np.testing.assert_allclose(jax.hessian(database)(point), rbfjax.hessian(database, point))
    for transform in (jax.jit, jax.vmap):
        with pytest.raises(ValueError, match=r"database\.region"):
            transform(database)(point[None])


def test_across_the_date_line_in_the_south_in_float32(tmp_path, float32):
    tiles = [degree_tile(GROUND[:49, :49], 179, -17), degree_tile(GROUND[:49, 48:], -180, -17)]
    compress(tiles, tmp_path / "fiji", max_error=0.05)
    database = rbfjax.load(tmp_path / "fiji")
    for model in (database, database.region(179, -17, -179, -16)):
        for west in (179, -181):
            whole = Raster(GROUND[:49], np.linspace(west, west + 2, 97), tiles[0].y)
            assert worst_error(model, whole) <= 0.05


def test_tiles_that_abut_and_differ_in_cell_size_join_smoothly(tmp_path):
    def plane(x, y):
        return Raster(3 * x + 2 * y[:, None], x, y)

    fine, coarse = np.arange(0.5, 48), np.arange(1.0, 48, 2)
    compress([plane(fine, fine), plane(48 + coarse, coarse[::-1])], tmp_path / "db", max_error=1e-3)
    points = np.c_[np.linspace(44, 52, 99), np.full(99, 20.3)]
    slopes = rbfjax.gradient(rbfjax.load(tmp_path / "db"), points)
    np.testing.assert_allclose(slopes, [[3, 2]] * 99, atol=0.01)


@pytest.mark.parametrize("together", [True, False])
def test_a_void_on_a_seam_is_filled_from_the_other_side(tmp_path, together):
    holed = TILES[1].values.copy()
    holed[10:30, :8] = np.nan
    path, tiles = tmp_path / "two.db", [TILES[0], degree_tile(holed, 7, 43)]
    for sources in [tiles[::-1]] if together else tiles:
        compress(sources, path, max_error=2)
    database = rbfjax.load(path)
    assert worst_error(database, TILES[0]) <= 2
    assert sum(tile.voids for tile in database.tiles) == 160


@pytest.mark.parametrize("order", [(0, 1), (0, 1, 0)])
def test_a_void_on_a_seam_keeps_the_guarantee_in_any_order(tmp_path, order):
    tiles = [degree_tile(GROUND[:49, :49].copy(), 6, 43), TILES[1]]
    tiles[0].values[5:45, 40:] = np.nan
    for number in order:
        compress(tiles[number], tmp_path / "land.db", max_error=10)
    assert worst_error(rbfjax.load(tmp_path / "land.db"), TILES[1]) <= 10


def test_mended_seams_still_open_and_are_checked(tmp_path):
    path = shutil.copy(SAMPLE.with_name("database-mended-v1.sqlite"), tmp_path)
    assert worst_error(rbfjax.load(path), degree_tile(np.nan_to_num(coast())[:, 38:], 7)) <= 4
    execute(path, "UPDATE mends SET cells = x'ffffffff0000000000000000'")
    with pytest.raises(ValueError, match="heights on its seams make no sense"):
        rbfjax.load(path)([7, 43.5])


def test_the_guarantee_holds_where_cell_sizes_differ(tmp_path):
    fine, coarse = TILES[0], degree_tile(GROUND[:49:4, 48::4], 7, 43)
    compress([coarse, fine], tmp_path / "land.db", max_error=1)
    database = rbfjax.load(tmp_path / "land.db")
    assert max(worst_error(database, tile) for tile in (fine, coarse)) <= 1
    points = np.c_[np.linspace(6.97, 7.03, 300), np.full(300, 43.41)]
    np.testing.assert_allclose(database.region(6.9, 43, 7.1, 44)(points), database(points))
    changes = [rbfjax.gradient(database, points + (step, 0)) for step in (1e-8, -1e-8)]
    expected = (changes[0] - changes[1]) / 2e-8
    found = rbfjax.hessian(database, points)[:, 0]
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_tiles_are_added_and_replaced(path):
    missing, raised = degree_tile(GROUND[48:, 48:], 7, 42), degree_tile(np.full((9, 9), 5), 366, 43)
    compress(missing, path, max_error=10)
    compress(raised, path)
    database = rbfjax.load(path)
    assert len(database.tiles) == 4
    assert database([6.5, 43.5]) == pytest.approx(5)
    assert abs(database([7.5, 42.5]) - GROUND[72, 72]) <= 10


def test_writers_may_race_to_start_a_database(tmp_path):
    with ThreadPoolExecutor(6) as pool:
        tiles = (degree_tile(np.ones((2, 2)), west) for west in range(6))
        list(pool.map(lambda tile: compress(tile, tmp_path / "world.db"), tiles))
    assert len(rbfjax.load(tmp_path / "world.db").tiles) == 6


def test_several_inputs_replace_a_file_of_another_kind(tmp_path):
    compress(TILES[2], tmp_path / "out", size=300)
    compress(TILES[:2], tmp_path / "out", size=300)
    assert len(rbfjax.load(tmp_path / "out").tiles) == 2


def test_a_suffix_starts_a_database_of_one_tile(tmp_path):
    compress(TILES[0], tmp_path / "world.sqlite", size=300)
    assert len(rbfjax.load(tmp_path / "world.sqlite").tiles) == 1


@pytest.mark.parametrize(
    ("bad", "message"),
    [("missing.hgt", "does not exist"), (Raster(np.eye(2), *np.eye(2), "EPSG:32631"), "one CRS")],
)
def test_a_bad_input_is_found_before_anything_is_added(path, bad, message):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        compress([degree_tile(np.eye(5), 20, 20), bad], path)
    assert path.read_bytes() == before


def test_a_crash_while_writing_loses_nothing(path):
    before = path.read_bytes()
    crash = (
        "import os, sqlite3, sys\n"
        "connection = sqlite3.connect(sys.argv[1])\n"
        "connection.execute('PRAGMA cache_size = 1')\n"
        "connection.execute('UPDATE tiles SET data = zeroblob(500000)')\n"
        "os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", crash, path], check=True)
    assert path.read_bytes() != before
    assert worst_error(rbfjax.load(path), TILES[0]) <= 10


def test_only_the_tiles_needed_are_read(path):
    execute(path, "UPDATE tiles SET data = zeroblob(length(data)) WHERE id = 2")
    database = rbfjax.load(path)
    assert worst_error(database, Raster(GROUND[:9, :9], TILES[0].x[:9], TILES[0].y[:9])) <= 10
    with pytest.raises(ValueError, match="'raster 2' in .* is damaged"):
        database([7.5, 43.5])


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA application_id = 0", "not one made by rbfjax"),
        ("PRAGMA user_version = 2", "upgrade rbfjax"),
        ("ALTER TABLE tiles RENAME TO t; CREATE VIEW tiles AS SELECT * FROM t", "altered"),
        ("UPDATE tiles SET header = 7", "damaged"),
    ],
)
def test_other_sqlite_files_are_neither_read_nor_written(path, statement, message):
    execute(path, statement)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        rbfjax.load(path)
    with pytest.raises(ValueError, match=message):
        compress(TILES[0], path)
    assert path.read_bytes() == before


def test_mutations_never_give_a_wrong_height(tmp_path):
    whole, random = SAMPLE.read_bytes(), np.random.default_rng(0)
    points = [[-0.3, -0.5], [0.3, -0.5]]
    expected, refused = rbfjax.load(SAMPLE)(points), 0
    used = np.flatnonzero(np.frombuffer(whole, np.uint8))
    for trial in range(150):
        data = bytearray(whole)
        data[random.choice(used[:400] if trial % 2 else used)] = random.integers(256)
        (tmp_path / "bad").write_bytes(data if trial % 10 else data[: random.integers(len(data))])
        try:
            found = rbfjax.load(tmp_path / "bad")(points)
        except ValueError:
            refused += 1
        else:
            assert ((found == expected) | np.isnan(found)).all()
    assert refused > 75


def test_pickles_as_its_path_and_a_region_saves(database, tmp_path):
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(database))(SEAMS), database(SEAMS))
    rbfjax.save(database.region(6, 42, 8, 44), tmp_path / "region")
    np.testing.assert_allclose(rbfjax.load(tmp_path / "region")(SEAMS), database(SEAMS))


def test_real_neighbours_join_without_a_ridge(tmp_path, data_file):
    west, east = (terrain.read(data_file(f"dem/N43E00{n}.hgt.zip")) for n in (6, 7))
    strips = [
        Raster(tile.values[:300, part], tile.x[part], tile.y[:300], tile.crs)
        for tile, part in ((west, np.s_[-100:]), (east, np.s_[:100]))
    ]
    compress(strips, tmp_path / "db", rmse=4)
    joined = np.c_[strips[0].values, strips[1].values[:, 1:]][:, 79:120]
    whole = ~np.isnan(joined).any(axis=1)
    cells = np.linspace(-10, 10, 81)
    expected = CubicSpline(np.arange(-20, 21), joined[whole], axis=1)(cells, 1)
    points = np.stack(np.meshgrid(7 + cells / 1200, west.y[:300][whole]), axis=-1)
    misses = rbfjax.gradient(rbfjax.load(tmp_path / "db"), points)[..., 0] / 1200 - expected
    assert np.std(misses[:, abs(cells) <= 1]) < 1.5 * np.std(misses[:, abs(cells) > 3])
