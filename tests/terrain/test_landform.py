import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import rbfjax
from rbfjax import terrain

POINTS = np.array([[30.0, 40.0], [-5.0, 0.0], [0.0, 70.0], [-60.0, -11.0]])
RADII = np.hypot(*POINTS.T)


def quadric(*coefficients):
    """The polynomial in 1, x, y, x², xy, y²."""
    return rbfjax.from_weights([[0.0, 0.0]], [0.0], "gaussian", polynomial=np.array(coefficients))


def test_dome_in_metres():
    dome = quadric(9, 0, 0, -0.005, 0, -0.005)
    rise = 0.01 * RADII
    profile, tangential = 0.01 / (1 + rise**2) ** 1.5, 0.01 / (1 + rise**2) ** 0.5
    np.testing.assert_allclose(terrain.slope(dome, POINTS, crs=None), np.degrees(np.arctan(rise)))
    bearings = [36.869898, 270, 0, 259.611142]
    np.testing.assert_allclose(terrain.aspect(dome, POINTS, crs=None), bearings, atol=1e-6)
    expected = {
        "profile": profile,
        "tangential": tangential,
        "plan": 1 / RADII,
        "mean": (profile + tangential) / 2,
    }
    for kind, curvature in expected.items():
        np.testing.assert_allclose(terrain.curvature(dome, POINTS, kind=kind, crs=None), curvature)


def test_saddle_has_the_textbook_mean_curvature():
    x, y = POINTS.T / 100
    found = terrain.curvature(quadric(0, 0, 0, 0, 0.01, 0), POINTS, crs="EPSG:32631")
    np.testing.assert_allclose(found, 0.01 * x * y / (1 + x**2 + y**2) ** 1.5, atol=1e-15)


def test_feet_are_converted():
    ramp = quadric(0, 1200 / 3937, 0, 0, 0, 0)
    np.testing.assert_allclose(terrain.slope(ramp, POINTS, crs="EPSG:2227"), 45)


def test_flat_ground():
    flat = quadric(5.0, 0, 0, 0, 0, 0)
    assert not terrain.slope(flat, POINTS, crs=None).any()
    assert np.isnan(terrain.aspect(flat, POINTS, crs=None)).all()
    assert not terrain.curvature(flat, POINTS, kind="plan", crs=None).any()
    steepening = jax.jit(jax.grad(lambda point: terrain.slope(flat, point, crs=None)))
    np.testing.assert_array_equal(steepening(POINTS[0]), [0, 0])


@pytest.mark.parametrize("place", [(1.5, 42.5), (-70.0, -78.0)])
def test_height_along_a_fixed_direction_in_space(place):
    """Its slope is the direction's level part, and it bends exactly as the ellipsoid does."""
    a, e2, direction = 6378137.0, 0.00669437999014, np.array([0.3, -0.2, 0.4])

    def height(point):
        lon, lat = jnp.radians(point)
        axes = [jnp.cos(lat) * jnp.cos(lon), jnp.cos(lat) * jnp.sin(lon), (1 - e2) * jnp.sin(lat)]
        return a / jnp.sqrt(1 - e2 * jnp.sin(lat) ** 2) * jnp.stack(axes) @ direction

    point = np.array(place)
    second = jax.jit(jax.hessian(height))(point)
    first = jax.jit(jax.grad(height))(point) - second @ point
    model = quadric(0, *first, second[0, 0] / 2, second[0, 1], second[1, 1] / 2)

    lon, lat = np.radians(point)
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    p, q = direction @ east, direction @ np.cross(up, east)
    squash = 1 - e2 * np.sin(lat) ** 2
    r, t = direction @ up * np.array([squash**0.5, squash**1.5 / (1 - e2)]) / a
    profile = (p**2 * r + q**2 * t) / (p**2 + q**2) / (1 + p**2 + q**2) ** 1.5
    on_earth = {"model": model, "points": point, "crs": "EPSG:4326"}
    np.testing.assert_allclose(np.tan(np.radians(terrain.slope(**on_earth))), np.hypot(p, q))
    np.testing.assert_allclose(terrain.aspect(**on_earth), np.degrees(np.arctan2(-p, -q)) % 360)
    np.testing.assert_allclose(terrain.curvature(**on_earth, kind="profile"), profile)


def test_units_are_never_guessed():
    with pytest.raises(ValueError, match="crs='EPSG:4326'.*crs=None"):
        terrain.slope(quadric(0, 1.0, 0, 0, 0, 0), POINTS)


def test_only_heights_serve():
    wind = rbfjax.from_weights([[0.0, 0.0]], [[1.0, 2.0]])
    with pytest.raises(ValueError, match="one real height"):
        terrain.slope(wind, POINTS, crs=None)
    with pytest.raises(ValueError, match="one real number"):
        terrain.rasterize(wind, [0, 1], [0, 1])


def test_rasterize_in_several_batches():
    x, y = np.linspace(0, 1, 401), np.linspace(5, 3, 333)
    raster = terrain.rasterize(quadric(1.0, 2, 0, 0, 3, 0), x, y)
    np.testing.assert_allclose(raster.values, 1 + 2 * x + 3 * x * y[:, None])


def test_a_table_of_places_is_read_by_its_labels():
    places = pd.DataFrame({"lon": [10.0, 10.1, 10.0], "lat": [60.0, 60.0, 60.1], "hut": [1, 2, 3]})
    model = rbfjax.fit(places[["lon", "lat"]], [0, 5580.0, 0])
    slopes = terrain.slope(model, places[["hut", "lat", "lon"]], crs="EPSG:4326")
    np.testing.assert_allclose(slopes[:2], 45, atol=1e-3)
