import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import rbfjax
from rbfjax import plot, terrain

matplotlib.use("agg")

X, Y = np.linspace(10, 12, 41), np.linspace(61, 59, 41)
BOUNDS = (10, 59, 12, 61)


@pytest.fixture(scope="module")
def plane():
    return rbfjax.from_weights([[11.0, 60.0]], [0.0], "gaussian", polynomial=[0.0, 1.0, 2.0])


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.mark.parametrize("y", [Y, Y[::-1]])
def test_relief_has_north_up_and_light_from_the_north_west(ax, y):
    hill = np.exp(-4 * ((X - 11) ** 2 + (y[:, None] - 60) ** 2))
    assert plot.relief(terrain.Raster(hill, X, y, "EPSG:4326"), contours=0, ax=ax) is ax
    ax.figure.draw_without_rendering()
    pixels, left, bottom, _ = ax.images[0].make_image(None)

    def brightness(*place):
        column, row = (ax.transData.transform(place) - (left, bottom)).astype(int)
        return pixels[row, column, :3].sum(dtype=int)

    assert brightness(10.75, 60.25) > brightness(11.25, 60.25) > brightness(11.25, 59.75)
    assert ax.get_ylim()[0] < ax.get_ylim()[1]
    assert ax.get_aspect() == pytest.approx(2, rel=0.01)


def test_contours_of_a_model_lie_at_their_height(plane, ax):
    plot.relief(plane, BOUNDS, contours=[131.0], ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_paths()[0].vertices @ [1, 2], 131)


def test_error_is_model_minus_truth_and_voids_stay_blank(plane, ax):
    heights = X + 2 * Y[:, None] - 3
    heights[0, 1] = np.nan
    image = plot.error_map(plane, terrain.Raster(heights, X, Y), ax=ax).images[0]
    np.testing.assert_allclose(image.get_array().compressed(), np.full(41**2 - 1, 3))
    assert image.norm(0) == 0.5


def test_arrows_cross_the_contours_squarely(plane, ax):
    plot.relief(plane, BOUNDS, crs="EPSG:4326", ax=ax)
    arrows = plot.gradient_arrows(plane, count=4, ax=ax).collections[-1]
    ax.figure.draw_without_rendering()
    contour = np.diff(ax.transData.transform([(10, 60), (12, 59)]), axis=0)[0]
    assert (arrows.U > 0).all() and np.allclose(arrows.X[:4], [10.25, 10.75, 11.25, 11.75])
    np.testing.assert_allclose(np.c_[arrows.U, arrows.V] @ contour, 0, atol=1e-9)


def test_surface(plane, ax):
    solid = Figure().add_subplot(projection="3d")
    assert plot.surface(plane, BOUNDS, ax=solid) is solid
    np.testing.assert_allclose(solid.zz_dataLim.intervalx, [128, 134], atol=0.05)
    with pytest.raises(ValueError, match="projection='3d'"):
        plot.surface(plane, BOUNDS, ax=ax)


def test_bounds_are_checked(plane, ax):
    with pytest.raises(ValueError, match="pass bounds"):
        plot.relief(plane, ax=ax)
    with pytest.raises(ValueError, match="west, south, east and north"):
        plot.relief(plane, (10, 12, 59, 11), ax=ax)
