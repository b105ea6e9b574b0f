from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kinds import model_of
from scipy.integrate import dblquad
from scipy.optimize import brentq

import rbfjax
from rbfjax import geometry, terrain

pytestmark = pytest.mark.usefixtures("float32")

UTM = np.array([500_000.1, 6_000_000.2])
SQUARE = [-1, -1], [1, 1]
REACH = {"far": 9.0, "step": 0.1}


def radius(points):
    return jnp.linalg.norm(points, axis=-1)


def ramp():
    """Heights of 100 + x + 2y on a grid of 20 metres by 20, at map coordinates."""
    steps = np.arange(20.0)
    heights = 100 + steps + 2 * steps[:, None]
    return terrain.fit(terrain.Raster(heights, UTM[0] + steps, UTM[1] + steps))


@pytest.mark.parametrize("dimension", [1, 3, 50])
def test_rays_meet_a_sphere_first_where_algebra_says(dimension):
    rng = np.random.default_rng(0)
    origins = rng.normal(size=(4, 1, dimension)) * 1.5 / dimension**0.5
    directions = (rng.normal(size=(4, 9, dimension)) / dimension**0.5 - origins) * 2
    found = geometry.intersect(radius, origins, directions, far=2.0, step=0.002, level=1)
    a, b, c = (directions**2).sum(-1), (origins * directions).sum(-1), (origins**2).sum(-1) - 1
    with np.errstate(invalid="ignore"):
        roots = (-b + np.array([-1, 1])[:, None, None] * np.sqrt(b * b - a * c)) / a
    expected = np.where((roots >= 0) & (roots <= 2), roots, np.inf).min(0)
    assert found.dtype == np.float32 and np.isfinite(expected).any()
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_the_ends_of_a_ray_count_and_bad_rays_give_nan():
    origins = [[0.0], [-2.0], [-2.01], [-1.97], [1.0], [np.nan]]
    directions = [[1.0], [1.0], [1.0], [1.0], [0.0], [1.0]]
    found = geometry.intersect(lambda p: p[..., 0], origins, directions, far=2.0, step=0.3)
    np.testing.assert_allclose(found, [0, 2, np.inf, 1.97, np.inf, np.nan], rtol=1e-6)
    assert geometry.intersect(radius, np.zeros((0, 2)), [1, 0], **REACH).shape == (0,)


def test_a_ray_passes_through_voids_and_finds_hits_at_their_rims():
    def f(p):
        return jnp.where(abs(p[..., 0] - 5) < 1.05, jnp.nan, p[..., 0])

    levels = [3.94, 5.0, 6.06, 8.0]
    found = geometry.intersect(f, [0.0], [1.0], far=9.0, step=0.7, level=levels)
    np.testing.assert_allclose(found, [3.94, np.inf, 6.06, 8], rtol=1e-6)


def test_derivatives_of_three_orders_are_those_of_the_closed_form():
    def hit(y):
        return geometry.intersect(radius, [-3.0, y], [1.0, 0.0], level=1.0, **REACH)

    def derivatives(t):
        return jax.jit(lambda y: (t(y), jax.jacfwd(jax.jacfwd(jax.grad(t)))(y)))(0.6)

    expected = derivatives(lambda y: 3 - jnp.sqrt(1 - y * y))
    np.testing.assert_allclose(derivatives(hit), expected, rtol=1e-4)


@pytest.mark.parametrize("mapped", [False, True])
def test_a_miss_spoils_no_other_gradient(mapped):
    # A hit; a miss that starts where the slope is NaN; one that ends in a void; one in the level.
    origins = jnp.array([[-3.0, 0.0], [0.0, 0.0], [-3.0, 2.0], [1.0, 0.0]])
    directions = jnp.array([[1.0, 0.0], [0.01, 0.0], [0.0, 1.0], [0.0, 0.0]])

    def total(centre, level, origins, directions):
        def hits(origins, directions):
            def f(p):
                return radius(p - centre) + 0 * jnp.sqrt(5 - p[..., 1] + centre[1])

            return geometry.intersect(f, origins, directions, level=level, **REACH)

        t = (jax.vmap(hits) if mapped else hits)(origins, directions)
        return jnp.where(jnp.isfinite(t), t, 0).sum()

    found = jax.jit(jax.grad(total, (0, 1, 2, 3)))(jnp.zeros(2), 1.0, origins, directions)
    only_first = np.outer([1, 0, 0, 0], [1, 0])
    for got, expected in zip(found, ([1, 0], -1, -only_first, -2 * only_first), strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-5)


def test_lines_of_sight_keep_their_digits_and_need_no_far_or_step():
    model = ramp()
    places = np.array([[2, 3, 120], [-50, 3, 124.9], [5, 5, 900], [5, 5, 900], [2, 3, 120]])
    directions = [[1, 0, 0], [1, 0, 0], [0, 0, -1], [1e-17, 0, -1], [0, 0, 1]]
    origins, expected = places + [*UTM, 0], [12, 68.9, 785, 785, np.inf]
    for options in ({}, {"step": 0.5}):
        found = geometry.intersect(model, origins, directions, **options)
        np.testing.assert_allclose(found, expected, atol=2e-4)

    def total(model):
        t = geometry.intersect(model, origins, directions)
        return jnp.where(jnp.isfinite(t), t, 0).sum()

    # Ground that rises by a metre is met a metre sooner by each of the four.
    assert jax.jit(jax.grad(total))(model).weights.sum() == pytest.approx(-4, abs=1e-3)


@pytest.mark.parametrize("kind", ["dense", "local", "hermite", "terrain", "grid"])
def test_each_way_to_keep_bounds_gives_defaults_that_jit_does_not_hide(kind):
    with jax.enable_x64(True):
        model, origin, direction = model_of(kind), np.array([0.2, 0.3, 9]), np.array([1, 1, -30])
        work = jax.jit(lambda m: (geometry.intersect(m, origin, direction), geometry.integrate(m)))
        t, total = map(float, work(model))
        assert model((origin + t * direction)[:2]) == pytest.approx(9 - 30 * t, abs=1e-9)
        has_bounds = hasattr(model, "bounds")
        box = model.bounds if has_bounds else [model.centers.min(0), model.centers.max(0)]
        low, high = np.array(box).reshape(2, 2)
        middles = (np.mgrid[:100, :100].reshape(2, -1).T + 0.5) / 100
        mean = model(low + middles * (high - low)).mean().item()
        assert total == pytest.approx(mean * (high - low).prod(), rel=1e-3)


def test_derivatives_by_a_models_leaves_agree_with_differences():
    with jax.enable_x64(True):
        model = rbfjax.from_weights([[0, 0], [1, 0.5]], [2.0, 1.0], "gaussian")
        way = replace(
            jax.tree.map(jnp.zeros_like, model),
            weights=jnp.array([1.0, -2]),
            centers=jnp.array([[0.3, 0.1], [1, 2]]),
            epsilon=jnp.array(0.5),
        )

        def by_scipy(size):
            moved = jax.tree.map(lambda leaf, step: leaf + size * step, model, way)
            hit = brentq(lambda t: moved([t - 3, 0.2]) - 1, 0, 3, xtol=1e-14)
            return np.array([hit, dblquad(lambda y, x: moved([x, y]), -1, 1, -1, 1)[0]])

        def ours(model):
            hit = geometry.intersect(model, [-3, 0.2], [1, 0], level=1)
            return jnp.stack([hit, geometry.integrate(model, box=SQUARE, cell=0.05)])

        values, slopes = jax.jvp(ours, (model,), (way,))
        np.testing.assert_allclose(values, by_scipy(0), rtol=1e-6)
        np.testing.assert_allclose(slopes, (by_scipy(1e-5) - by_scipy(-1e-5)) / 2e-5, rtol=1e-5)


def test_a_database_is_read_where_it_is_needed(tmp_path):
    steps = np.arange(20.0)
    raster = terrain.Raster(steps + 0 * steps[:, None], steps, steps)
    terrain.compress([raster], tmp_path / "tiles", max_error=0.001)
    tiles = rbfjax.load(tmp_path / "tiles")
    assert geometry.intersect(tiles, [2, 9, 8], [1, 0, 0]) == pytest.approx(6, abs=0.01)
    assert geometry.integrate(tiles, box=([6, 6], [10, 8])) == pytest.approx(64, abs=0.05)
    assert geometry.contours(tiles, 9.3)[0][:, 0] == pytest.approx(9.3, abs=0.01)


def test_a_failed_fit_is_not_taken_for_empty_space():
    x = np.random.default_rng(0).random((8, 2))
    model = jax.jit(lambda y: rbfjax.fit(x, y))(np.full(8, np.nan))
    assert np.isnan(geometry.intersect(model, [0, 0, 1], [1, 1, 0]))
    with pytest.raises(ValueError, match="the model is NaN, because"):
        geometry.contours(model, 0)


def test_cubics_are_integrated_exactly_in_any_dimension():
    line = geometry.integrate(lambda p: p[..., 0] ** 3, box=(1, 3), cell=5)
    assert line == pytest.approx(20)
    powers = geometry.integrate(lambda p: p**3, box=([0] * 4, [1, 1, 1, 2]), cell=0.13)
    np.testing.assert_allclose(powers, [0.5, 0.5, 0.5, 4], rtol=1e-5)


def test_a_function_around_a_model_keeps_most_digits():
    model = ramp()
    found = geometry.intersect(lambda p: model(p) - 120, UTM + [2, 3], [1, 0.5], **REACH)
    assert found == pytest.approx(6, abs=1e-4)


def test_the_volume_above_a_height_falls_by_the_area_there():
    def volume(h):
        return geometry.integrate(lambda p: 1 - (p**2).sum(-1), box=SQUARE, cell=0.01, above=h)

    heights = np.array([0.0, 0.5, 1.0])
    volumes, slopes = jax.jit(jax.vmap(jax.value_and_grad(volume)))(heights)
    np.testing.assert_allclose(volumes, np.pi / 2 * (1 - heights) ** 2, rtol=1e-4)
    np.testing.assert_allclose(slopes, -np.pi * (1 - heights), rtol=2e-3)


def test_an_integral_keeps_its_digits_and_is_nan_over_a_void():
    model = ramp()
    found = geometry.integrate(model, box=(UTM + 2, UTM + [2.3, 2.4]), cell=0.1, above=106)
    assert found == pytest.approx(0.12 * 0.55, rel=1e-4)
    assert jax.jit(geometry.integrate)(model) == pytest.approx(400 * 128.5, rel=1e-5)
    assert np.isnan(geometry.integrate(model, box=(UTM - 5, UTM + 5), above=0))


def test_a_default_box_is_that_of_the_data_to_the_last_digit():
    model = rbfjax.from_weights(UTM + [[1.3, 0], [0, 0.9]], [0.0, 0.0], polynomial=[1.0])
    for integrate in (geometry.integrate, jax.jit(geometry.integrate)):
        assert integrate(model) == pytest.approx(1.3 * 0.9, rel=1e-5)
    with jax.enable_x64(True):  # Terrain reaches half a cell beyond its nodes.
        assert jax.jit(geometry.integrate)(ramp()) == pytest.approx(400 * 128.5, rel=1e-9)


def test_a_model_keeps_its_box_under_grad_but_not_under_jit():
    model = rbfjax.from_weights([[0, 0], [1, 1]], [0.0, 0.0], polynomial=[1.0])
    slopes = jax.grad(lambda model: geometry.integrate(model, cell=0.5))
    assert slopes(model).tail == pytest.approx(1)
    with pytest.raises(ValueError, match="a traced model hides its own box"):
        jax.jit(slopes)(model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"far": None}, "pass far="),
        ({"far": np.inf}, "far is infinite"),
        ({"step": 0}, "above 0"),
        ({"step": 1e-9}, "steps, and the limit"),
        ({"directions": [1, 0, 0]}, "the same d"),
        ({"origins": np.zeros((3, 2)), "level": [1, 2]}, "broadcast together"),
        ({"f": lambda p: p}, "one real number a point"),
        ({"f": rbfjax.from_weights(np.eye(4), np.ones(4))}, "give 4 to meet a level"),
    ],
)
def test_bad_rays_are_named(change, message):
    usual = {"f": radius, "origins": [0, 0], "directions": [1, 0]} | REACH
    with pytest.raises(ValueError, match=message):
        geometry.intersect(**usual | change)


def test_an_integral_in_many_dimensions_is_refused():
    with pytest.raises(ValueError, match="50 dimensions"):
        geometry.integrate(rbfjax.from_weights(np.eye(50), np.ones(50)))
