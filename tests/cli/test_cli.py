import csv
import io
import os
import re
import subprocess
import sys
import zipfile

import jax
import laspy
import numpy as np
import pytest
import rasterio
import xarray
from matplotlib.image import imread
from scipy.interpolate import RBFInterpolator

import rbfjax
from rbfjax import terrain
from rbfjax._cli import main

RNG = np.random.default_rng(0)
X, QUERIES = RNG.random((40, 2)) * 100, RNG.random((5, 2)) * 100
Z = np.sin(X[:, 0] / 30) + np.cos(X[:, 1] / 40)


def write_table(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder of small inputs; return what it wrote to either stream."""
    monkeypatch.chdir(tmp_path)
    write_table("points.csv", "x,y,z", X, Z)
    write_table("queries.csv", "y,x", QUERIES[:, ::-1])

    def run(command, status=0):
        found = main(command.split())
        output, errors = capsys.readouterr()
        assert found == status, errors
        return output, errors

    return run


@pytest.fixture
def tile(run):
    x, y = 10 + 0.01 * np.arange(10), 60.07 - 0.01 * np.arange(8)
    heights = 500 + 100 * np.sin(40 * x) * np.cos(30 * y[:, None])
    heights[2] = np.nan
    terrain.write(terrain.Raster(heights, x, y, "EPSG:4326"), "tile.tif")
    return terrain.read("tile.tif")


def parse(output):
    header, *rows = csv.reader(io.StringIO(output))
    return header, np.array(rows, float)


def test_where_the_default_device_is_a_tpu_the_cpu_does_the_work(run, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert run("fit points.csv -o m.rbf")[1] == ""
    found = parse(run("eval m.rbf queries.csv")[0])[1][:, -1]
    np.testing.assert_allclose(found, RBFInterpolator(X, Z)(QUERIES), atol=1e-6)


def test_fit_then_eval_agrees_with_scipy(run):
    assert run("fit points.csv -o m.rbf --kernel cubic --smoothing 0.5 --plot m.png")[1] == ""
    output, errors = run("eval m.rbf queries.csv --gradient --hessian")
    header, rows = parse(output)
    assert header == ["x", "y", "z", "dz/dx", "dz/dy", "d2z/dxdx", "d2z/dxdy", "d2z/dydy"]
    peer = RBFInterpolator(X, Z, kernel="cubic", smoothing=0.5)

    def along(axis, function):
        step = 1e-2 * np.eye(2)[axis]
        return lambda points: (function(points + step) - function(points - step)) / 2e-2

    by_x, by_y = along(0, peer), along(1, peer)
    functions = [peer, by_x, by_y, along(0, by_x), along(0, by_y), along(1, by_y)]
    np.testing.assert_array_equal(rows[:, :2], QUERIES)
    np.testing.assert_allclose(rows[:, 2:].T, [f(QUERIES) for f in functions], atol=1e-8)
    assert errors == "" and imread("m.png").std() > 0.1
    assert re.search("40 centres, kernel cubic.*smoothing 0.5", run("info m.rbf")[0])


def test_raster_fit_allows_for_latitude_and_reports_unused_cells(run, tile):
    output, _ = run("fit tile.tif -o m.rbf --fraction 0.57")
    cells = np.stack(np.meshgrid(tile.x, tile.y), -1)[~np.isnan(tile.values)]
    heights = tile.values[~np.isnan(tile.values)]
    fitted = np.asarray(rbfjax.load("m.rbf")(cells))
    used = np.abs(fitted - heights) < 1e-6
    metres = cells * [55_741, 111_413]  # a degree each way at 60.035 degrees north
    np.testing.assert_allclose(fitted, RBFInterpolator(metres[used], heights[used])(metres), 1e-5)
    rmse = np.sqrt(np.mean((fitted - heights)[~used] ** 2))
    assert re.search(rf"RMSE {rmse:.4g}, .* on the 30 cells not used", output)


def test_grid_lies_where_its_source_did(run, tile):
    run("fit tile.tif -o m.rbf")
    run("grid m.rbf -o same.tif")
    run("grid m.rbf -o fine.tif --cell 0.002,0.005 --bounds 10.019 60.0075 10.041 60.0325")
    with rasterio.open("tile.tif") as source, rasterio.open("same.tif") as same:
        assert same.crs == source.crs and same.transform.almost_equals(source.transform, 1e-12)
        np.testing.assert_allclose(np.delete(same.read(1), 2, 0), np.delete(tile.values, 2, 0))
    with rasterio.open("fine.tif") as fine:
        assert fine.shape == (5, 11)
        np.testing.assert_allclose(next(fine.sample([(10.04, 60.01)])), tile.values[6, 4])


def test_longitudes_in_either_convention(run):
    write_table("sea.csv", "Lat,Lon,depth", X[:, 1] / 50 + 25, X[:, 0] / 50 + 245, Z)
    write_table("asked.csv", "lon,lat", [246, -114, 26], [26, 26, -114])
    run("fit sea.csv -o m.rbf")
    output, errors = run("eval m.rbf asked.csv")
    rows = parse(output)[1]
    assert rows[0, 2] == rows[1, 2] and rows[1, 0] == -114
    assert re.fullmatch("rbfjax: warning: 1 of the points lie far outside.*\n", errors)


@pytest.mark.parametrize(("west", "lowest"), [(-5, 0), (175, -180)])
@pytest.mark.parametrize("columns", ["", "--columns lat,lon,z"])
def test_a_table_across_the_seam_is_one_region(run, west, lowest, columns):
    points, asked = X / 10 + [west, 40], QUERIES / 10 + [west, 40]
    write_table("sea.csv", "lon,lat,z", (points[:, 0] - lowest) % 360 + lowest, points[:, 1], Z)
    write_table("asked.csv", "lon,lat", np.vstack([asked, asked - [360, 0], asked % 360]))
    output, errors = run(f"fit sea.csv -o m.rbf {columns}")
    assert "fitted as one region" in output and errors == ""
    output, errors = run("eval m.rbf asked.csv")
    peer = RBFInterpolator(points, Z)
    np.testing.assert_allclose(parse(output)[1][:, 2], np.tile(peer(asked), 3), atol=1e-8)
    assert errors == ""
    turned = np.vstack([asked, asked - [360, 0], asked % 360])[:, :: -1 if columns else 1]
    for x64 in (True, False):
        with jax.enable_x64(x64):
            found = rbfjax.load("m.rbf")(turned)
        np.testing.assert_allclose(found, np.tile(peer(asked), 3), atol=5e-5 * abs(Z).max())
    if not columns:
        start, end = ((edge - lowest) % 360 + lowest for edge in (west + 2, west + 8))
        run(f"grid m.rbf -o m.tif --cell 3 --bounds {start} 42 {end} 48")
        cells = [[west + x, y] for y in (46.5, 43.5) for x in (3.5, 6.5)]
        np.testing.assert_allclose(terrain.read("m.tif").values.ravel(), peer(cells), atol=1e-6)


def test_a_raster_across_the_seam_is_loaded_with_its_own_longitudes(run, float32):
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(175.0, 186), np.arange(6.0)))
    for name, east in ("cut", (x + 180) % 360 - 180), ("whole", x):
        cells = xarray.DataArray((x + 2 * y).reshape(6, 11), [("lat", y[::11]), ("lon", east[:11])])
        cells.rename("z").to_netcdf(f"{name}.nc")
        run(f"fit {name}.nc -o {name}.rbf")
    model, points = rbfjax.load("cut.rbf"), np.array([[-176.5, 2], [183.5, 2], [176, 1]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(model)))(points)
    np.testing.assert_allclose(values, [187.5, 187.5, 178], rtol=1e-6)
    np.testing.assert_allclose(slopes, [[1, 2]] * 3, rtol=1e-4)
    (line,) = rbfjax.geometry.contours(model, 188.0, box=[[-178, 1], [-175, 4]], cell=1)
    np.testing.assert_allclose(line @ np.array([1, 2]), -172, atol=1e-3)
    assert len(rbfjax.load("whole.rbf").centers) == 66 and "66 centres" in run("info cut.rbf")[0]


def test_longitudes_that_cannot_be_joined_are_reported(run):
    write_table("bare.csv", "", (X / 10 - [5, 0]) % 360, Z)
    assert "pass --crs EPSG:4326" in run("fit bare.csv -o m.rbf")[1]
    assert run("fit bare.csv -o m.rbf --crs EPSG:4326")[1] == ""
    write_table("globe.csv", "lon,lat,z", 9.0 * np.arange(40), X[:, 1] - 50, Z)
    assert "go round the globe" in run("fit globe.csv -o m.rbf")[1]


@pytest.mark.parametrize("header", ["", "well,a,b"])
def test_a_column_that_counts_the_rows_is_reported(run, header):
    write_table("wells.csv", header, np.delete(np.arange(101, 143), [4, 9]), X)
    assert "only to count the rows" in run("fit wells.csv -o m.rbf")[1]
    assert "only to count the rows" in run("eval m.rbf wells.csv")[1]
    assert run("fit wells.csv -o m.rbf --columns 1,2,3")[1] == ""


def test_a_clouds_feet_reach_its_geotiff(run):
    cloud, keys = laspy.create(point_format=1), laspy.vlrs.known.GeoKeyDirectoryVlr()
    entry = laspy.vlrs.known.GeoKeyEntryStruct
    keys.geo_keys = [entry(3072, 0, 1, 26910), entry(4099, 0, 1, 9003)]
    cloud.header.scales = np.full(3, 1e-6)
    cloud.x, cloud.y, cloud.z, cloud.classification = *X.T, X[:, 0] * 3937 / 1200, [2] * 40
    cloud.vlrs.append(keys)
    cloud.write("cloud.las")
    for crs in "--crs EPSG:32610", "":
        run(f"fit cloud.las -o m.rbf {crs}")
        run(f"grid m.rbf -o m.tif --cell 20 {crs or '--crs EPSG:26910'}")
        assert terrain.slope(terrain.fit("m.tif"), [50, 50]) == pytest.approx(45, abs=1e-3)
    run("fit points.csv -o m.rbf --crs EPSG:32631")
    assert "reproject them" in run("eval m.rbf cloud.las")[1]


def test_conflicts_are_named_by_line(run):
    with open("points.csv", "a") as file:
        file.write(f"\n1,2,\n{X[3, 0]},{X[3, 1]},9\n")
    first, second = run("fit points.csv -o m.rbf --missing drop")[1].splitlines()
    assert re.match("rbfjax: warning: .*left out 1 rows.*line 43", first)
    assert re.match("rbfjax: warning: .*lines 5 and 44", second)


def test_a_zipped_table_with_totals_gives_the_model_of_its_points(run):
    write_table("summed.csv", "x,y,z", np.vstack([X, X.sum(0)]), [*Z, Z.sum()])
    with zipfile.ZipFile("points.zip", "w") as archive:
        archive.write("summed.csv")
    output, errors = run("fit points.zip -o m.rbf")
    assert re.fullmatch("rbfjax: warning: .*left out line 42, with the totals.*\n", errors)
    assert "40 of 40 points" in output
    np.testing.assert_allclose(rbfjax.load("m.rbf")(QUERIES), RBFInterpolator(X, Z)(QUERIES))


def test_a_point_cloud_gives_its_ground_and_its_crs(run):
    cloud = laspy.create(point_format=6)
    cloud.header.scales = np.full(3, 1e-7)
    cloud.x, cloud.y, cloud.z = *np.vstack([X, QUERIES]).T, np.append(Z, [30] * 5)
    cloud.classification = [2] * 40 + [5] * 5
    cloud.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(rasterio.CRS.from_epsg(2949).wkt))
    cloud.write("cloud.laz")
    run("fit cloud.laz -o m.rbf")
    rows = parse(run("eval m.rbf cloud.laz --classes 5")[0])[1]
    np.testing.assert_allclose(rows[:, 2], RBFInterpolator(X, Z)(QUERIES), atol=1e-6)
    assert "EPSG:2949\n" in run("info m.rbf")[0]


def test_compress_then_grid_and_info(run, tile):
    assert "10 voids filled" in run("compress tile.tif -o m.rbt --max-error 0.5")[0]
    assert re.search("EPSG:4326.*10 voids filled", run("info m.rbt")[0], re.DOTALL)
    run("grid m.rbt -o back.tif")
    back = terrain.read("back.tif")
    np.testing.assert_allclose([*back.x, *back.y], [*tile.x, *tile.y])
    assert back.crs == tile.crs and np.nanmax(np.abs(back.values - tile.values)) <= 0.5001


def test_one_dimension(run):
    write_table("line.csv", "time,heat", [0, 1, 2, 3], [1, 3, 5, 7])
    write_table("times.csv", "", [0.5, 2.5])
    run("fit line.csv -o m.rbf --plot m.svg")
    np.testing.assert_allclose(parse(run("eval m.rbf times.csv")[0])[1], [[0.5, 2], [2.5, 6]])
    assert "dimension 1" in run("grid m.rbf -o m.tif", status=1)[1]


def test_complex_arrays_get_a_column_each(run):
    polynomial = [[1 + 2j, 3], [4j, 0], [0, 5]]
    rbfjax.save(rbfjax.from_weights([[0, 0]], [[0, 0]], polynomial=polynomial), "m.rbf")
    header, rows = parse(run("eval m.rbf queries.csv --gradient")[0])
    columns = dict(zip(header, rows.T, strict=True))
    np.testing.assert_allclose(columns["value_0_imag"], 2 + 4 * QUERIES[:, 0])
    np.testing.assert_allclose(columns["dvalue_1_real/dy"], 5)


def test_names_stay_text(run):
    write_table("odd.csv", "=1+1,$\\bad{$,z\x1b[2J", X, Z)
    output = run("fit odd.csv -o m.rbf --plot m.png")[0] + run("info m.rbf")[0]
    table = run("eval m.rbf odd.csv --gradient")[0]
    assert "\x1b" not in output + table and table.startswith("'=1+1,")


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("", 2, "required: .demo,fit"),
        ("fit points.csv", 2, "required: -o"),
        ("fit points.csv -o m --fraction 3", 2, "'3' is not a share"),
        ("fit points.csv -o m --fraction 0.001", 1, "leaves none"),
        ("fit points.csv -o m --smoothing nan", 2, "'nan' is not a number"),
        ("fit points.csv -o m --kernel gauss", 2, "gaussian"),
        ("fit points.csv -o m --scale 1,2,3", 1, "scale"),
        ("fit points.csv -o m --crs EPSG:0", 1, "unknown"),
        ("fit points.csv -o m --plot m.xyz", 1, r"\.png"),
        ("fit points.csv -o ./points.csv", 1, "overwritten"),
        ("fit points.csv -o no/m", 1, "no folder"),
        ("fit absent.csv -o m", 1, "absent.csv does not exist"),
        ("fit queries.csv -o m", 1, "--columns"),
        ("fit points.csv -o m --sheet 2", 1, "no Excel workbook"),
        ("fit points.csv -o m --classes 2,300", 2, "'300' is not a class"),
        ("eval points.csv queries.csv", 1, "not a model file"),
        ("info .", 1, "folder"),
        ("demo -o points.csv", 1, "is a file"),
        ("compress a.tif -o m --bytes 9k --rmse 1", 2, "not allowed"),
        ("compress a.tif -o m --bytes lots", 2, "not a size"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(run, command, status, message):
    output, errors = run(command, status)
    assert re.fullmatch(f"rbfjax: error: .*{message}.*\n", errors)
    assert (output, sorted(os.listdir())) == ("", ["points.csv", "queries.csv"])


def test_demo(run):
    output, errors = run("demo -o new/folder")
    raster, model = terrain.jacksboro(), rbfjax.load("new/folder/jacksboro.rbf")
    misses = np.abs(terrain.rasterize(model, raster.x, raster.y).values - raster.values)
    rmse = np.sqrt(np.mean(misses[misses > 1e-6] ** 2))
    assert float(re.search(r"RMSE ([\d.]+)", output)[1]) == pytest.approx(rmse, rel=1e-3)
    assert rmse < raster.values.std() / 10
    assert "gradient" in output and "Hessian" in output and errors == ""
    assert imread("new/folder/jacksboro.png").std() > 0.1


def test_a_header_does_not_change_the_fit_but_a_crs_does(run):
    points = X / 50 + [10, 59]
    write_table("named.csv", "lon,lat,z", points, Z)
    for options, stretch in [("", 1), ("--crs EPSG:4326", 2)]:
        run(f"fit named.csv -o m.rbf {options}")
        scale = rbfjax.load("m.rbf").scale
        assert (1 if scale is None else scale[0] / scale[1]) == pytest.approx(stretch, rel=0.01)


def test_a_terminal_gets_a_bar_for_each_stage(run, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    errors = run("fit points.csv -o m.rbf --kernel auto")[1] + run("grid m.rbf -o m.tif")[1]
    for title in ("reading", "choosing", "fitting 40 points", "evaluating"):
        assert re.search(rf"{title} +\d+%\|.*\| \[[\d:]+<[\d:]+\]", errors)
    assert "\n" not in errors


def test_huge_grid_is_refused(run):
    run("fit points.csv -o m.rbf")
    assert "limit" in run("grid m.rbf -o m.tif --cell 1e-9", status=1)[1]


def test_real_process_with_a_closed_pipe_and_a_cache(run, tmp_path):
    # A sum over fewer centres would stay on the host, and compile nothing.
    rbfjax.save(rbfjax.from_weights(np.zeros((600, 2)), np.eye(600)[0] / 3, "linear"), "m.rbf")
    environment = {key: text for key, text in os.environ.items() if not key.startswith("JAX_")}
    with subprocess.Popen(
        [sys.executable, "-m", "rbfjax", "eval", "m.rbf", "-"],
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE),
    ) as process:
        process.stdin.write(b"3 4\n" * 50_000)
        process.stdin.close()
        process.stdout.readline()
        row = process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert float(row.split(b",")[2]) == pytest.approx(-5 / 3, abs=1e-14)
    assert any((tmp_path / "rbfjax").iterdir())


@pytest.mark.parametrize(
    ("layout", "below", "above"),
    [
        ("{x},{y},{z}", "<{}", "> {}"),
        ("{x} {y} {z}", "< {}", ">= {}"),
        ("{z};{x};{y}", "≤{}", ">{}"),
    ],
)
def test_values_typed_as_bounds(run, layout, below, above):
    low, high = np.round(np.quantile(Z, [0.5, 0.8]), 2)
    cells = [below.format(low) if z < low else above.format(high) if z > high else z for z in Z]
    lines = [layout.format(x=x, y=y, z=z) for (x, y), z in zip(X, cells, strict=True)]
    text = "\n".join([layout.format(x="x", y="y", z="z"), *lines])
    with open("assays.txt", "w", encoding="utf-8") as file:
        file.write(text.replace(".", ",") if ";" in layout else text)
    output, _ = run("fit assays.txt -o assays.rbf")
    counts = (low > Z).sum(), (high < Z).sum()
    assert f"{sum(counts)} of the values: {counts[0]} with <, and {counts[1]} with >" in output
    bounds = {"lower": np.where(high < Z, high, np.nan), "upper": np.where(low > Z, low, np.nan)}
    expected = rbfjax.fit(X, np.where((low > Z) | (high < Z), np.nan, Z), **bounds)
    np.testing.assert_allclose(rbfjax.load("assays.rbf")(QUERIES), expected(QUERIES), atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,z\n0,1\n1,2\n2,<5\n2,>6\n", "lines 4 and 5 are at one point"),
        ("x,z\n0,1\n1,2\n<2,5\n3,6\n", "line 4: '<2' in x is a bound"),
    ],
)
def test_bounds_that_cannot_be_used_name_their_lines(run, text, message):
    with open("assays.csv", "w") as file:
        file.write(text)
    assert message in run("fit assays.csv -o assays.rbf", 1)[1]
