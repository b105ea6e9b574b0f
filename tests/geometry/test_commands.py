import json
import os

import numpy as np
import pytest
import rasterio
import trimesh

import rbfjax
from rbfjax import terrain
from rbfjax._cli import main

UTM = np.array([500_000.0, 6_000_000.0, 100.0])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command beside models of a slope and of a ball; return all that it printed."""
    monkeypatch.chdir(tmp_path)
    save_slope(UTM[0] + np.arange(11), UTM[1] + np.arange(6), "EPSG:32631")
    centers = UTM + np.array([[0.1], [-3], [3]])
    rbfjax.save(rbfjax.from_weights(centers, [1.0, 0, 0], "gaussian", 0.5), "ball.rbf")

    def run(command, status=0):
        found = main(command.split())
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return run


def save_slope(x, y, crs, by_rows=False, origin=None):
    """It rises by 0.1 a column from -0.52, or by 1 a row from 0."""
    rows, columns = np.indices((len(y), len(x)))
    heights = 1.0 * rows if by_rows else 0.1 * columns - 0.52
    model = terrain.fit(terrain.Raster(heights, x, y, crs), outside="extrapolate", origin=origin)
    rbfjax.save(model, "slope.rbf")


def read_lines():
    with open("lines.geojson") as file:
        collection = json.load(file)
    lines = [
        (feature["properties"]["level"], np.array(feature["geometry"]["coordinates"]))
        for feature in collection["features"]
    ]
    return collection.get("crs"), lines


@pytest.mark.parametrize(
    ("option", "levels"),
    [
        ("--interval 0.15", [-0.45, -0.3, -0.15, 0, 0.15, 0.3, 0.45]),
        ("--levels -.2,7,0", [-0.2, 0]),
    ],
)
def test_contours_have_their_levels_and_their_place(run, option, levels):
    run(f"contour slope.rbf -o lines.geojson {option}")
    crs, lines = read_lines()
    assert rasterio.CRS.from_user_input(crs["properties"]["name"]).to_epsg() == 32631
    assert [level for level, _ in lines] == levels
    for level, line in lines:
        assert line[:, 0] - UTM[0] == pytest.approx(5.2 + 10 * level, abs=1e-4)
        assert np.sort(line[[0, -1], 1]) - UTM[1] == pytest.approx([0, 5])


@pytest.mark.parametrize(
    ("origin", "option"), [(None, ""), ((177, 2), ""), (None, "--bounds -185 0 -175 5")]
)
def test_longitudes_are_cut_at_180_and_brought_within_it(run, origin, option):
    save_slope(175.0 + np.arange(11), np.arange(6.0), "EPSG:4326", by_rows=True, origin=origin)
    run(f"contour slope.rbf -o lines.geojson --levels 2.5 {option}")
    crs, lines = read_lines()
    assert crs is None and lines[0][1][:, 1] == pytest.approx(2.5, abs=2e-5)
    assert [sorted(line[[0, -1], 0].round(6)) for _, line in lines] == [[175, 180], [-180, -175]]


@pytest.mark.parametrize("suffix", ["ply", "obj", "STL"])
def test_a_surface_opens_closed_and_with_its_digits(run, suffix):
    printed = run(f"surface ball.rbf -o ball.{suffix} --level {np.exp(-1)} --cell 0.2")
    mesh = trimesh.load(f"ball.{suffix}")
    assert mesh.is_watertight and mesh.is_winding_consistent
    assert np.linalg.norm(mesh.vertices - UTM - 0.1, axis=1) == pytest.approx(2, abs=2e-4)
    volume = -mesh.apply_translation(-UTM).volume
    assert volume == pytest.approx(32 / 3 * np.pi, rel=1e-2)
    assert f"{volume:.4g}, above the level" in printed


def test_a_level_that_is_never_reached_gives_an_empty_file_and_a_warning(run):
    assert "warning" in run("contour slope.rbf -o lines.geojson --levels 9")
    assert read_lines()[1] == []
    assert "warning" in run("surface ball.rbf -o ball.ply --level 9 --cell 1")
    assert trimesh.load("ball.ply").is_empty


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("contour ball.rbf -o out.geojson --interval 1", "use rbfjax surface"),
        ("contour slope.rbf -o out.shp --interval 1", "end its name in .geojson"),
        ("contour slope.rbf -o out.geojson --interval 1e-9", "fewer levels"),
        ("contour slope.rbf -o out.geojson --interval 5e-5 --cell 1", "levels, and the limit"),
        ("contour slope.rbf -o out.geojson --interval 1 --cell 1e-6", "cells, and the limit"),
        ("contour slope.rbf -o out.geojson --interval 1 --crs EPSG:4326", "does not reproject"),
        ("contour slope.rbf -o out.geojson --interval 1 --bounds 1 0 0 1", "lowest coordinates"),
        ("surface slope.rbf -o out.ply", "use rbfjax contour"),
        ("surface ball.rbf -o out.glb", ".ply, .obj, .stl"),
        ("surface ball.rbf -o out.ply --cell 1,1", "each of the 3 axes"),
        ("surface ball.rbf -o out.ply --cell 0.001", "cells, and the limit"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_no_file(run, command, message):
    (line,) = run(command, status=1).splitlines()
    assert message in line
    assert sorted(os.listdir()) == ["ball.rbf", "slope.rbf"]
