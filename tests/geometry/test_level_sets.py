import tracemalloc

import contourpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trimesh
from kinds import KINDS, model_of
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter, map_coordinates
from skimage.measure import marching_cubes

import rbfjax
from rbfjax import geometry, plot, terrain

pytestmark = pytest.mark.usefixtures("float32")

SQUARE, CUBE = ([-1, -1], [1, 1]), ([-1, -1, -1], [1, 1, 1])
UTM = np.array([500_000.0, 6_000_000.0, 1_000.0])


def radius(points):
    return np.linalg.norm(points, axis=-1)


def area(ring):
    x, y = (ring - ring[0]).T
    return (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def rough(dimension, side, blur):
    """Random values at whole coordinates, high around the rim, and their linear interpolant."""
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(side - 1,) * dimension), blur)
    values = np.pad(noise / noise.std(), 1, constant_values=3)
    return values, lambda points: map_coordinates(values, points.T, order=1, mode="nearest")


def test_a_ring_is_closed_on_the_level_and_has_higher_values_on_its_left():
    (ring,) = geometry.contours(lambda p: -jnp.exp(9 * radius(p)), -90.0, box=SQUARE, cell=0.03)
    assert (ring[0] == ring[-1]).all()
    assert abs(radius(ring) - np.log(90) / 9).max() < 1e-3 * 0.03
    assert area(ring) == pytest.approx(np.pi / 4, rel=2e-3)


def test_rough_contours_are_those_of_contourpy_on_the_whole_box():
    values, f = rough(2, 101, blur=1.5)
    lines = geometry.contours(f, 0.4, box=([0, 0], [101, 101]), cell=1)
    expected = contourpy.contour_generator(z=values.T).lines(0.4)
    assert sorted(map(len, lines)) == sorted(map(len, expected))
    assert sorted(map(area, lines)) == pytest.approx(sorted(map(area, expected)), abs=1e-3)


@pytest.mark.parametrize("blur", [0, 2])
def test_a_rough_surface_is_that_of_marching_cubes_on_the_whole_box(blur):
    values, f = rough(3, 31, blur)
    mesh = trimesh.Trimesh(*geometry.isosurface(f, -0.3, box=([0] * 3, [31] * 3), cell=1))
    expected = trimesh.Trimesh(*marching_cubes(values, -0.3, method="lorensen")[:2], process=False)
    assert mesh.is_watertight and mesh.is_winding_consistent
    assert len(mesh.faces) == len(expected.faces)
    assert mesh.volume == pytest.approx(expected.volume, rel=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_torus_is_on_the_level_and_faces_the_higher_values(sign):
    def torus(p):
        return sign * (np.hypot(np.hypot(p[..., 0], p[..., 1]) - 0.6, p[..., 2]) - 0.25)

    mesh = trimesh.Trimesh(*geometry.isosurface(torus, 0, box=CUBE, cell=0.03))
    assert mesh.is_watertight and mesh.euler_number == 0
    assert mesh.volume == pytest.approx(sign * 2 * np.pi**2 * 0.6 * 0.25**2, rel=5e-3)
    assert abs(torus(mesh.vertices)).max() < 1e-3 * 0.03


def test_a_surface_through_the_nodes_themselves_has_no_flat_faces():
    vertices, faces = geometry.isosurface(lambda p: abs(p).sum(-1), 0.5, box=CUBE, cell=0.125)
    mesh = trimesh.Trimesh(vertices, faces)  # This merges vertices that coincide.
    assert len(mesh.vertices) == len(vertices) and mesh.is_watertight
    assert mesh.area_faces.min() > 0
    assert mesh.volume == pytest.approx(1 / 6, rel=1e-3)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("shape", "across"),
    [(lambda r: 1 - r, 2.0), (lambda r: 2 ** -(r**2) - 0.5, 3.2), (lambda r: (r < 1) - 0.5, 4.6)],
    ids=["cone", "bell", "step"],
)
def test_small_pieces_are_found_wherever_they_lie(dimension, shape, across):
    side = 20 * round(100 ** (1 / dimension))
    nudges = np.random.default_rng(0).uniform(-2, 2, (side // 20,) * dimension + (dimension,))

    def f(p):
        homes = np.minimum(p // 20, side // 20 - 1).astype(int)
        return shape(radius(p - 20 * homes - 10 - nudges[*homes.T]) / (across / 2))

    options = {"box": ([0] * dimension, [side] * dimension), "cell": 1}
    if dimension == 2:
        pieces = len(geometry.contours(f, 0, **options))
    else:
        pieces = trimesh.Trimesh(*geometry.isosurface(f, 0, **options)).euler_number / 2
    assert pieces == (side // 20) ** dimension


def test_a_thin_arm_is_followed_from_its_body():
    def is_inside(p):  # The arm lies between the samples of the scan.
        is_arm = (abs(p[:, 1:] - 21) < 0.6).all(1) & (abs(p[:, 0] - 30) < 25)
        return 1.0 * (is_arm | (radius(p - [10, 21, 21]) < 6))

    mesh = trimesh.Trimesh(*geometry.isosurface(is_inside, 0.5, box=([0] * 3, [60] * 3), cell=1))
    assert mesh.is_watertight
    assert mesh.bounds[1, 0] == pytest.approx(55, abs=1e-3)


def test_a_large_box_is_neither_stored_nor_evaluated_in_full():
    asked = []

    def ball(points):
        asked.append(len(points))
        return np.einsum("nd,nd->n", points, points)

    tracemalloc.start()
    try:
        _, faces = geometry.isosurface(ball, 0.05**2, box=CUBE, cell=2 / 512)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(faces) > 1000
    assert sum(asked) < 512**3 / 25 and peak < 512**3


@pytest.mark.parametrize("width", [0.2, 0.004], ids=["wide", "between the nodes"])
def test_a_void_ends_a_line(width):
    def f(p):
        return np.where((abs(p[:, 0] - 0.01) < width) & (p[:, 1] > 0), np.nan, radius(p))

    level = np.hypot(0.01, 0.5)  # So that a vertex would fall in the middle of the void.
    (line,) = geometry.contours(f, level, box=SQUARE, cell=0.02)
    assert abs(radius(line) - level).max() < 2e-5
    assert np.sort(line[[0, -1], 0]) == pytest.approx([0.01 - width, 0.01 + width], abs=0.03)
    assert radius(np.diff(line, axis=0)).max() < 0.03


def test_a_line_ends_at_a_grids_outside_and_keeps_its_digits():
    x, y = UTM[0] + np.arange(20.0), UTM[1] + np.arange(20.0)
    model = terrain.fit(terrain.Raster((x - x[0]) + 2 * (y - y[0])[:, None], x, y))
    (line,) = geometry.contours(model, 28.3, box=(UTM[:2] - 5, UTM[:2] + 30), cell=0.1)
    assert abs((line - UTM[:2]) @ [1, 2] - 28.3).max() < 1e-4
    assert np.sort(line[[0, -1], 0]) - UTM[0] == pytest.approx([-0.5, 19.5], abs=0.11)


def test_a_surface_keeps_its_digits_or_says_that_f_lost_them():
    ball = rbfjax.from_weights([UTM + 0.1, UTM + 99], [1.0, 0.0], "gaussian", 0.5)
    options = {"box": (UTM - 3, UTM + 3), "cell": 0.25}
    vertices, _ = geometry.isosurface(ball, np.exp(-1), **options)
    assert abs(radius(vertices - UTM - 0.1) - 2).max() < 2.5e-4
    with pytest.warns(UserWarning, match="rounds its points to float32"):
        geometry.isosurface(lambda p: radius(p.astype("float32") - UTM), 2, **options)


def test_a_level_that_is_never_reached_gives_nothing():
    assert geometry.contours(radius, 9, box=SQUARE, cell=0.1) == []
    assert geometry.contours(lambda p: np.nan * radius(p), 0, box=SQUARE, cell=0.1) == []
    vertices, faces = geometry.isosurface(radius, -1, box=CUBE, cell=0.1)
    assert vertices.shape == faces.shape == (0, 3) and faces.dtype.kind == "i"
    assert not plot.mesh(vertices, faces, ax=Figure().add_subplot(projection="3d")).collections


def test_a_function_may_be_infinite_or_use_jaxs_methods():
    (ring,) = geometry.contours(lambda p: 1 / radius(p), 20, box=SQUARE, cell=0.125)
    assert radius(ring) == pytest.approx(0.05, abs=1e-4)
    (line,) = geometry.contours(lambda p: p.at[:, 1].set(0).sum(1), 0.35, box=SQUARE, cell=(0.1, 1))
    assert line == pytest.approx(np.array([[0.35, 1], [0.35, 0], [0.35, -1]]), abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_has_a_box_and_a_cell(kind):
    with jax.enable_x64(True):
        model = model_of(kind)
        points = np.concatenate(geometry.contours(model, 1.2))
        assert len(points) > 100
        assert abs(model(points) - 1.2).max() < 1e-5


def test_axes_in_unlike_units_are_each_divided():
    points = np.random.default_rng(0).random((40, 2))
    model = rbfjax.fit(points * [1e-3, 1e4], points.sum(1), scale=[1e-3, 1e4])
    (line,) = geometry.contours(model, 1.0)
    assert len(line) > 200 and line @ [1e3, 1e-4] == pytest.approx(1, abs=1e-5)


def test_a_mesh_is_drawn_to_scale():
    vertices, faces = geometry.isosurface(lambda p: radius(p * [1, 2, 4]), 0.9, box=CUBE, cell=0.1)
    ax = plot.mesh(vertices, faces, ax=Figure().add_subplot(projection="3d"), color="gold")
    ax.figure.draw_without_rendering()
    assert len(ax.collections[0].get_paths()) == len(faces)
    assert ax.get_box_aspect() / ax.get_box_aspect()[2] == pytest.approx([4, 2, 1], rel=0.1)
    with pytest.raises(ValueError, match="must number finite vertices"):
        plot.mesh(vertices, faces + 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"box": None}, "pass box="),
        ({"cell": None}, "pass cell="),
        ({"box": (0, 0, 1, 1)}, "two corners"),
        ({"box": CUBE[::-1]}, "low below high"),
        ({"cell": 0}, "above 0"),
        ({"cell": 1e-4}, "20,000 x 20,000 x 20,000 cells, and the limit"),
        ({"cell": 1e-300}, "the limit"),
        ({"level": np.nan}, "level is NaN"),
        ({"level": [1, 2]}, "one number"),
        ({"f": lambda p: p}, "one real number a point"),
        ({"f": np.ones((3, 3, 3))}, "fit_grid"),
        ({"f": rbfjax.from_weights([[0.0, 0.0]], [1.0])}, "use contours for 2"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        geometry.isosurface(**{"f": radius, "level": 0.5, "box": CUBE, "cell": 0.1} | change)


def test_tracing_is_refused():
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda a: geometry.contours(lambda p: a * radius(p), 1, box=SQUARE, cell=1))(1.0)
