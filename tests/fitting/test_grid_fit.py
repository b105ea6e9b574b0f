import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline, RBFInterpolator, make_interp_spline

import rbfjax
from rbfjax import fit_grid
from rbfjax._core.programs.platform import lowering_for

RNG = np.random.default_rng(0)
X, Y = np.linspace(2, 5, 7), np.cumsum(RNG.uniform(0.2, 2, 6))[::-1]
VALUES = RNG.normal(size=(7, 6))
POINTS = RNG.uniform((2, Y[-1]), (5, Y[0]), (20, 2))
POINTS[:2] = (2, Y[0]), (5, Y[-1])
LINE, ALONG = np.cumsum(RNG.uniform(0.2, 2, 12)), RNG.normal(size=12)
POWERS = {"linear": 1, "cubic": 3, "quintic": 5}
DERIVATIVES = rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian


def by_scipy(axes, values, points, orders):
    """A derivative of the tensor natural cubic spline, one point and one axis at a time."""

    def at(point):
        rest = values
        for nodes, place, order in zip(axes, point, orders, strict=True):
            rising = np.argsort(nodes)
            rest = CubicSpline(nodes[rising], rest[rising], bc_type="natural")(place, order)
        return rest

    return np.array([at(point) for point in points])


def test_is_the_natural_cubic_spline_with_its_derivatives():
    model, points = fit_grid((X, Y), VALUES), POINTS
    for order, derivative in enumerate(DERIVATIVES):
        found = np.asarray(derivative(model, points))
        for along in np.ndindex(found.shape[1:]):
            expected = by_scipy((X, Y), VALUES, points, (along.count(0), along.count(1)))
            np.testing.assert_allclose(found[:, *along], expected, atol=1e-11, err_msg=order)


@pytest.mark.parametrize("shape", [(2, 3, 4), (3, 2, 4, 3)])
def test_more_axes_and_complex_outputs(shape):
    axes = [np.arange(n) * (-1.0) ** k for k, n in enumerate(shape)]
    values = RNG.normal(size=(*shape, 2, 1, 2)) @ [1, 1j]
    points = RNG.random((10, len(shape))) * [axis[-1] for axis in axes]
    expected = by_scipy(axes, values, points, [0] * len(shape))
    np.testing.assert_allclose(fit_grid(axes, values)(points), expected, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"kernel": "quintic", "smoothing": 9, "period": 20}])
def test_many_outputs_are_fitted_as_few_are(options):
    values = RNG.normal(size=(12, 300))
    many, few = (fit_grid(LINE, part, **options).weights for part in (values, values[:, :3]))
    np.testing.assert_allclose(np.asarray(many)[:, :3], few, atol=1e-12)


@pytest.mark.parametrize("kernel", POWERS)
@pytest.mark.parametrize("smoothing", [0, 0.7, 1e4])
def test_one_axis_is_the_kernels_own_fit_within_and_beyond(kernel, smoothing):
    model = fit_grid((LINE,), ALONG, kernel=kernel, smoothing=smoothing, outside="extrapolate")
    beyond = 0 if kernel == "linear" else 3
    points = np.linspace(LINE[0] - beyond, LINE[-1] + beyond, 40)
    peer = RBFInterpolator(LINE[:, None], ALONG, kernel=kernel, smoothing=smoothing)
    np.testing.assert_allclose(model(points), peer(points[:, None]), atol=1e-6)


def test_smoothing_is_for_each_axis_and_ends_in_a_straight_line():
    model = fit_grid((X, Y), VALUES, smoothing=(1e30, 0))
    nodes = np.stack(np.meshgrid(X, Y, indexing="ij"), -1)
    slopes, levels = np.polyfit(X, VALUES, 1)
    np.testing.assert_allclose(model(nodes), X[:, None] * slopes + levels, atol=1e-10)


def test_takes_plain_lists():
    assert fit_grid([0, 1], [1, 2])(0.5) == pytest.approx(1.5)


def test_a_plane_goes_on_for_ever_if_asked():
    plane = 3 * X[:, None] - 2 * Y
    model = fit_grid((X, Y), plane, kernel="linear", outside="extrapolate")
    points = 10 * POINTS - 35
    np.testing.assert_allclose(model(points), points @ [3, -2], atol=1e-9)
    np.testing.assert_allclose(rbfjax.gradient(model, points), [[3, -2]] * 20, atol=1e-9)


def test_derivatives_beyond_the_ends_are_those_of_a_parabola():
    model = fit_grid(np.arange(12), ALONG, kernel="quintic", outside="extrapolate")
    peer = RBFInterpolator(np.arange(12)[:, None], ALONG, kernel="quintic")
    points = np.array([-3.0, -2, -1, 13, 14, 15])
    before, here, after = (peer(points[:, None] + step) for step in (-0.5, 0, 0.5))
    np.testing.assert_allclose(rbfjax.gradient(model, points)[:, 0], after - before, rtol=1e-6)
    bends = 4 * (before - 2 * here + after)
    np.testing.assert_allclose(rbfjax.hessian(model, points)[:, 0, 0], bends, rtol=1e-6)


def test_is_nan_outside_and_at_nan():
    points = np.resize([[1.999, 3], [5.001, 3], [3, 0], [3, 99], [np.nan, 3], [3, np.inf]], (20, 2))
    for derivative in DERIVATIVES:
        assert np.isnan(derivative(fit_grid((X, Y), VALUES), points)).all()


@pytest.mark.parametrize("kernel", POWERS)
@pytest.mark.parametrize("nodes", [np.arange(0, 360, 30.0), 20 * LINE], ids=["even", "uneven"])
def test_a_period_joins_the_ends(kernel, nodes):
    ring, values = np.append(nodes, nodes[0] + 360), np.append(ALONG, ALONG[0])
    peer = make_interp_spline(ring, values, POWERS[kernel], bc_type="periodic")
    points = np.linspace(-400, 800, 40)
    expected = peer((points - ring[0]) % 360 + ring[0])
    for given in (nodes, ALONG), (nodes[::-1], ALONG[::-1]), (ring, values):
        model = fit_grid(*given, kernel=kernel, period=(360,))
        np.testing.assert_allclose(model(points), expected, atol=1e-10)


@pytest.mark.parametrize("kernel", POWERS)
def test_smoothing_round_a_ring_is_that_of_many_turns(kernel):
    nodes = 20 * LINE
    turns = (nodes + 360 * np.arange(-8, 9)[:, None]).ravel()
    options = {"kernel": kernel, "smoothing": 5 * 20.0 ** POWERS[kernel]}
    ring, line = (
        fit_grid(nodes, ALONG, period=360, **options),
        fit_grid(turns, np.tile(ALONG, 17), **options),
    )
    np.testing.assert_allclose(ring.weights[:12], line.weights[96:108], atol=1e-9)


@pytest.mark.parametrize("kernel", ["cubic", "quintic"])
def test_everything_may_be_traced(kernel):
    def weights(axes, values, smoothing, period):
        options = {"kernel": kernel, "smoothing": smoothing, "period": (period, None)}
        return fit_grid(axes, values, **options).weights

    given = (X, Y), VALUES, 0.3, 3.7
    np.testing.assert_allclose(jax.jit(weights)(*given), weights(*given), atol=1e-9)


def test_is_differentiable_by_its_values_and_maps_over_them():
    def total(values):
        return fit_grid((X, Y), values)(POINTS).sum()

    units = np.eye(42).reshape(7, 6, 42)
    expected = by_scipy((X, Y), units, POINTS, (0, 0)).sum(0).reshape(7, 6)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(VALUES), expected, atol=1e-12)
    totals = jax.jit(jax.vmap(total))(np.stack([VALUES, VALUES**2]))
    np.testing.assert_allclose(totals, [(expected * VALUES**k).sum() for k in (1, 2)])


def test_bad_input_under_jit_gives_nan_and_a_status():
    fitted = jax.jit(lambda nodes, values: fit_grid(nodes, values, kernel="linear"))
    assert fitted(LINE, ALONG).status == rbfjax.Status.OK
    for model in fitted(np.roll(LINE, 1), ALONG), fitted(LINE, np.where(LINE > 9, np.nan, ALONG)):
        assert model.status == rbfjax.Status.BAD_INPUT
        assert np.isnan(model.weights).all()


@pytest.mark.parametrize("kernel", ["cubic", "quintic"])
@pytest.mark.parametrize("options", [{}, {"smoothing": 3.0}, {"smoothing": 1e9, "period": 99}])
def test_an_accelerators_solve_agrees_with_the_hosts(kernel, options):
    nodes, values = np.cumsum(RNG.uniform(0.02, 2, 61)), RNG.normal(size=(61, 3))
    fit = jax.jit(lambda values: fit_grid(nodes, values, kernel=kernel, **options).weights)
    with lowering_for("cuda"):
        assert "length=5" in (text := str(fit.trace(values).jaxpr)) or "length=4" in text
        found = fit(values)
    expected = fit_grid(nodes, values, kernel=kernel, **options).weights
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_heavy_smoothing_under_jit_needs_no_x64(float32):
    nodes = np.arange(1000.0)
    values = 1000 + 100 * np.sin(nodes / 200)
    fitted = jax.jit(lambda smoothing: fit_grid(nodes, values, smoothing=smoothing))
    expected = fit_grid(nodes, values, smoothing=1e12).weights
    np.testing.assert_allclose(fitted(1e12).weights, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("nodes", "period"),
    [
        (1.7e9 + 3600 * np.arange(24), 86400),
        (3600.0 * np.arange(24), 86400),
        (2460000 + np.arange(12) / 24, 0.5175),
        (np.arange(36) * np.pi / 18, 2 * np.pi),
    ],
)
def test_float32_keeps_its_place_after_many_periods(nodes, period, float32):
    values = np.random.default_rng(2).normal(size=len(nodes))
    ring = np.append(nodes - nodes[0], period), np.append(values, values[0])
    turns = np.arange(0, 20_000, 40)
    points = nodes[0] + period * (turns + np.resize([0, 1e-4, -1e-4, 0.3, 0.77], 500))
    expected = CubicSpline(*ring, bc_type="periodic")(points - nodes[0])
    np.testing.assert_allclose(fit_grid(nodes, values, period=period)(points), expected, atol=5e-5)


def test_float32_serves_nodes_that_span_many_decades(float32):
    nodes = np.logspace(0, 9, 28)
    model = fit_grid(nodes, np.log10(nodes), kernel="quintic")
    np.testing.assert_allclose(model(nodes), np.log10(nodes), atol=4e-4)
    model = fit_grid(nodes, np.log10(nodes), kernel="linear")
    for dtype in float, np.float32:
        found = model(np.array([-100, 0.9, 1, 1e9, 1.0001e9], dtype))
        np.testing.assert_allclose(found, [np.nan, np.nan, 0, 9, np.nan], atol=1e-6)
    nodes, values = np.float32(-np.logspace(0, 8, 30)), np.arange(30.0)
    np.testing.assert_allclose(jax.jit(lambda x: fit_grid(x, values)(x))(nodes), values, atol=1e-3)


def test_a_spline_that_swings_beyond_float64_says_so():
    nodes = np.logspace(0, 20, 60)
    with pytest.warns(UserWarning, match="so uneven.*log"):
        assert fit_grid(nodes, np.log(nodes), kernel="quintic").status == rbfjax.Status.INACCURATE


@pytest.mark.parametrize(
    ("count", "level", "roughness"), [(5000, 0, 0), (5000, 1e5, 0), (5000, 0, 1), (20, 1e7, 1)]
)
def test_float32_gives_the_derivatives_of_fine_grids_and_of_high_levels(count, level, roughness):
    rng, nodes = np.random.default_rng(3), np.linspace(-0.3, 2, count)
    values = level + np.sin(3 * nodes) + roughness * rng.normal(size=count)
    points = np.float32(np.append(rng.uniform(-0.3, 2, 200), [-0.3, 2]))
    peer, stored = (
        CubicSpline(nodes, values, bc_type="natural"),
        pickle.dumps(fit_grid(nodes, values)),
    )
    with jax.enable_x64(False):
        model = fit_grid(nodes, values)
        found = [derivative(model, points) for derivative in DERIVATIVES]
        for order, result in [
            *enumerate(found),
            *enumerate(all_orders(pickle.loads(stored), points)),
        ]:
            expected = peer(points, order)
            most = (1e-3 if order else 5e-5) * abs(expected).max()
            np.testing.assert_allclose(result.ravel(), expected, rtol=0, atol=most)


@jax.jit
def all_orders(model, points):
    return [jax.vmap(f)(points) for f in (model, jax.grad(model), jax.hessian(model))]


def test_only_what_cancels_is_summed_in_float64(float32):
    nodes = np.linspace(0, 1, 500)
    smooth = fit_grid((nodes, nodes), np.sin(nodes[:, None] + 2 * nodes))
    rough = fit_grid((nodes, nodes), np.random.default_rng(4).random((500, 500)))
    assert smooth.digits.cancels[0] == 0 < smooth.digits.cancels[2]
    assert "f64" not in jax.jit(lambda q: rbfjax.hessian(rough, q)).lower(POINTS).as_text()


def test_float32_keeps_map_coordinates_when_fitted_and_when_loaded(tmp_path):
    corner = np.array([500_000.3, 5_274_500.1])
    axes, path = (X + corner[0], Y + corner[1]), tmp_path / "model"
    rbfjax.save(fit_grid(axes, VALUES), path)
    expected = by_scipy((X, Y), VALUES, POINTS, (0, 0))
    with jax.enable_x64(False):
        for model in fit_grid(axes, VALUES), rbfjax.load(path):
            assert model.dtype == np.float32
            np.testing.assert_allclose(model(POINTS + corner), expected, atol=2e-5)


def test_float32_keeps_its_place_on_a_long_axis(float32):
    values = np.random.default_rng(1).normal(size=100_000)
    seconds = 1.7e9 + np.arange(len(values))
    np.testing.assert_allclose(fit_grid(seconds, values)(seconds[-20:]), values[-20:], atol=1e-5)


def test_saves_and_pickles(tmp_path):
    model = fit_grid((X, Y), VALUES)
    rbfjax.save(model, tmp_path / "model")
    for copy in rbfjax.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(copy(POINTS), model(POINTS))
        assert copy.bounds == (2, Y[-1], 5, Y[0])


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators_under_strict_promotion(platform, float32):
    def slopes(values, points):
        model = fit_grid((X, Y), values, smoothing=1, period=(4, None), outside="extrapolate")
        return rbfjax.gradient(model, points)

    shapes = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((7, 6), (10_000, 2)))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(jax.jit(slopes), platforms=[platform])(*shapes)
    assert exported.out_avals[0].shape == (10_000, 2)


def test_takes_a_data_array_with_its_dimensions_in_order():
    xarray = pytest.importorskip("xarray")
    array = xarray.DataArray(VALUES, coords={"depth": Y, "time": X}, dims=("time", "depth"))
    np.testing.assert_array_equal(fit_grid(array)(POINTS), fit_grid((X, Y), VALUES)(POINTS))
    with pytest.raises(ValueError, match="the coordinate 'time' has too few nodes"):
        fit_grid(array[:1])
    with pytest.raises(ValueError, match="axes is a Dataset"):
        fit_grid(array.to_dataset(name="z"))


@pytest.mark.parametrize(
    ("axes", "values", "options", "message"),
    [
        (([0, 1, 1],), [1, 2, 3], {}, r"axes\[0\] repeats 1 at node 2.*drop"),
        ((X, [0, 2, 1]), np.ones((7, 3)), {}, r"axes\[1\] turns back at node 1.*sort"),
        (([0, np.nan],), [1, 2], {}, r"axes\[0\] is NaN"),
        ((X, Y), VALUES.T, {}, r"shape \(6, 7\).*\(7, 6\); transpose"),
        ((X, Y), VALUES.ravel(), {}, "a value for each node"),
        (np.meshgrid(X, Y), VALUES, {}, "not as a meshgrid"),
        (([0],), [1], {}, "too few nodes, 1.*at least 2"),
        (([0, 1],), [1, 2], {"kernel": "quintic"}, "at least 3"),
        ((), 1.0, {}, "nodes along each axis"),
        ((X, Y), None, {}, "there are no values"),
        ((X, Y), np.where(VALUES > 1, np.nan, 0), {}, r"NaN at node \(\d, \d\).*terrain.fit"),
        ((X, Y), np.ma.masked_greater(VALUES, 1), {}, "NaN at node"),
        ([[0, 1]] * 14, np.ones((2,) * 14), {}, "in parts"),
        ([range(50_000)] * 2, np.broadcast_to(np.int16(1), (50_000,) * 2), {}, "in parts"),
        ((X, Y), VALUES, {"kernel": "gaussian"}, "'linear', 'cubic', 'quintic'"),
        ((X, Y), VALUES, {"outside": "clip"}, "'nan', 'extrapolate'"),
        ((X, Y), VALUES, {"smoothing": -1}, "zero or positive"),
        ((X, Y), VALUES, {"smoothing": "auto"}, "give a number"),
        ((X, Y), VALUES, {"smoothing": [1, 2, 3]}, "one an axis"),
        ((X, Y), VALUES, {"period": 360}, "a number or None for each"),
        ((X, Y), VALUES, {"period": (0, None)}, "above 0"),
        ((X, Y), VALUES, {"period": (2, None)}, "nodes of one turn"),
        ((X, Y), VALUES, {"period": (3, None)}, "drop the last node"),
    ],
)
def test_bad_input_is_refused_with_the_cure(axes, values, options, message):
    with pytest.raises(ValueError, match=message):
        fit_grid(axes, values, **options)
