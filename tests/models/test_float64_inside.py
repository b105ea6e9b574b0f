"""With x64 off, every kind of fit gives what SciPy gives in float64, however it is transformed."""

import pickle
import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.interpolate import CubicHermiteSpline, CubicSpline, RBFInterpolator

import rbfjax

MAP = (5e5, 6e6)
RNG = np.random.default_rng(0)


def exact(array):
    """Numbers that both precisions hold alike."""
    return np.asarray(array, np.float32).astype(float)


def assert_close(found, expected, share, dtype=None):
    assert found.dtype == (dtype or jnp.result_type(float))
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * abs(expected).max())


X, Q = exact(600 * RNG.random((300, 2))), exact(600 * RNG.random((40, 2)))
Y, PULL = exact(1000 + 300 * RNG.normal(size=300)), exact(RNG.normal(size=40))
LINE, SLOPES = exact(np.sort(600 * RNG.random(30))), exact(RNG.normal(size=30))
DRIFT = np.array([1e-3, -2e-3])
EVEN, WITHIN = np.linspace(0, 600, 10), Q.clip(LINE[0], LINE[-1])
ANGLES, ASKED = (exact((points - 300) * (0.6, 0.25)) for points in (X, Q))


def on_sphere(degrees):
    east, north = np.radians(degrees).T
    return np.stack([np.cos(east) * np.cos(north), np.sin(east) * np.cos(north), np.sin(north)], 1)


def least_squares(y):
    def design(points):
        return np.exp(-((points[:, None] - X[:40]) ** 2).sum(-1) / 200**2)

    return design(Q) @ np.linalg.lstsq(design(X), y)[0]


def left_out(y):
    fits = (
        RBFInterpolator(np.delete(X, i, 0), np.delete(y, i, 0), kernel="cubic") for i in range(40)
    )
    return y[:40] - np.concatenate([fit(X[[i]]) for i, fit in enumerate(fits)])


def scipy_cubic(y):
    return RBFInterpolator(X, y, kernel="cubic")(Q)


def scipy_grid(y):
    def shares(nodes, places):
        return CubicSpline(nodes, np.eye(len(nodes)), bc_type="natural")(places)

    across, up = map(shares, (LINE, EVEN), WITHIN.T)
    return (across[:, :, None] * up[:, None]).reshape(40, 300) @ y


def fit_with(**options):
    return lambda y: rbfjax.fit(X, y, **options)(Q)


# For each kind, our values at 40 places and the oracle's, both linear in y but for a constant.
KINDS = {
    "dense": (fit_with(kernel="cubic"), scipy_cubic),
    "own kernel": (fit_with(kernel=lambda s: s**3, epsilon=1.0, degree=1), scipy_cubic),
    "local": (fit_with(kernel="cubic", method="local"), scipy_cubic),
    "iterative": (fit_with(method="iterative"), lambda y: RBFInterpolator(X, y)(Q)),
    "least squares": (
        fit_with(kernel="gaussian", epsilon=1 / 200, degree=-1, centers=X[:40]),
        least_squares,
    ),
    "solver": (lambda y: rbfjax.factorize(X, kernel="cubic").fit(y)(Q), scipy_cubic),
    "validation": (lambda y: rbfjax.loo_residuals(X, y, kernel="cubic")[:40], left_out),
    "hermite": (
        lambda y: rbfjax.fit_hermite(LINE, y[:30], SLOPES)(Q[:, 0].clip(LINE[0], LINE[-1])),
        lambda y: CubicHermiteSpline(
            LINE, y[:30], SLOPES.reshape(-1, *[1] * (y.ndim - 1)) + 0 * y[:30]
        )(Q[:, 0].clip(LINE[0], LINE[-1])),
    ),
    "grid": (
        lambda y: rbfjax.fit_grid((LINE, EVEN), y.reshape(30, 10))(WITHIN),
        scipy_grid,
    ),
    "sphere": (
        lambda y: rbfjax.fit_sphere(ANGLES, y, kernel="cubic")(ASKED),
        lambda y: RBFInterpolator(on_sphere(ANGLES), y, kernel="cubic")(on_sphere(ASKED)),
    ),
    "neighbors": (
        lambda y: rbfjax.scipy.RBFInterpolator(X, y, 30, kernel="quintic")(jnp.array(Q.copy())),
        lambda y: RBFInterpolator(X, y, 30, kernel="quintic")(Q),
    ),
}


@pytest.mark.parametrize("x64", [False, True], ids=["x64 off", "x64 on"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_fit_agrees_with_scipy_under_each_transformation(kind, x64):
    ours, oracle = KINDS[kind]
    both, slopes = np.stack([Y, Y[::-1]]), PULL @ (oracle(np.eye(300)) - oracle(np.zeros((300, 1))))

    def transformed(both):
        return jax.vmap(ours)(both), jax.grad(lambda y: ours(y) @ PULL.copy())(0 * both[0])

    with jax.enable_x64(x64):
        assert_close(ours(Y), oracle(Y), 5e-5)
        values, pulled = jax.jit(transformed)(both)
        assert_close(values, oracle(both.T).T, 5e-5)
        assert_close(pulled, slopes, 1e-3)


def loss(x, y, epsilon, q):
    model = rbfjax.fit(x, y, kernel="multiquadric", epsilon=epsilon)
    return jnp.mean(model(q) ** 2)


def descent(x, y, epsilon, q):
    """One model called many times, so that its cotangents add up."""
    model = rbfjax.fit(x, y, kernel="cubic")

    def step(places, _):
        return places - 1e-3 * rbfjax.gradient(model, places), model(places).mean()

    return jax.lax.scan(step, q, length=20)[1].sum()


TRANSFORMED = {
    "grad by all": lambda *a: jax.grad(loss, (0, 1, 2, 3))(*a),
    "jvp by the points": lambda x, *a: jax.jvp(lambda x: loss(x, *a), (x,), (jnp.sin(x),)),
    "hessian by the width": jax.hessian(loss, 2),
    "grad of scan": jax.grad(descent, (0, 1)),
    "scan of grad": lambda x, y, *a: jax.lax.map(lambda y: jax.grad(loss, 1)(x, y, *a), y[None]),
    "grad by a grid's axis and period": lambda x, y, epsilon, q: jax.grad(
        lambda *a: rbfjax.gradient(rbfjax.fit_grid(a[0], y[:30], period=a[1]), 3 * q[:, 0]).sum(),
        (0, 1),
    )(jnp.sort(x[:30, 0]), 640 + 0 * epsilon),
    "error bars": lambda x, y, _, q: jax.value_and_grad(
        lambda q: rbfjax.factorize(x, kernel="cubic").std(q, y).sum()
    )(q),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_compositions_give_what_they_give_with_x64_on(name):
    run, arguments = jax.jit(TRANSFORMED[name]), (X, Y, exact(0.03), Q)
    expected = run(*arguments)
    with jax.enable_x64(False):
        found = run(*map(np.float32, arguments))
        jax.tree.map(lambda a, b: assert_close(a, np.asarray(b), 1e-3), found, expected)


def diffusion(stiffness):
    """It closes over a model, a NumPy array and a number that may be traced."""
    field = rbfjax.from_weights(X[:3], [1.0, 0.5, 2.0], kernel="gaussian", epsilon=1 / 400)

    def operator(f, p):
        bend = jnp.trace(jax.hessian(f)(p))
        return (stiffness + field(p)) * bend + DRIFT @ jax.grad(f)(p)

    return operator


def by_stencils(x, y, stiffness):
    return rbfjax.stencils(x, diffusion(stiffness), at=Q) @ (1e3 + y)


def by_collocation(x, y, stiffness):
    rim = 300 + 450 * np.c_[np.cos(np.arange(40) * np.pi / 20), np.sin(np.arange(40) * np.pi / 20)]
    conditions = [(diffusion(stiffness), x[:80], y[:80] / 1e4), (lambda f, p: f(p), rim, 0.0)]
    return rbfjax.fit_equations(conditions, epsilon=0.004)(Q)


@pytest.mark.filterwarnings("ignore:the conditions leave")
@pytest.mark.parametrize("solve", [by_stencils, by_collocation])
def test_equations_give_what_they_give_with_x64_on(solve):
    y = exact(1e3 + np.sin(X / 200).sum(1)) - 1e3

    given, steps = (X, y, np.array(2.0)), (np.sin(X), np.cos(9 * y), 1.0)

    def transformed(x, y, stiffness):
        values, pull = jax.vjp(solve, x, y, stiffness)
        return values, pull(PULL.astype(values.dtype))

    def slope(i):
        moved = ([*given[:i], given[i] + h * steps[i], *given[i + 1 :]] for h in (1e-3, -1e-3))
        return PULL @ np.subtract(*(solve(*each) for each in moved)) / 2e-3

    values, slopes = np.asarray(solve(*given)), list(map(slope, range(3)))
    with jax.enable_x64(False):
        assert_close(solve(*given), values, 5e-5)
        mapped = jax.jit(jax.vmap(transformed, (None, None, 0)))
        found, pulled = mapped(np.float32(X), np.float32(y), np.float32([2]))
        assert_close(found[0], values, 5e-5)
    along = [(np.asarray(part[0]) * step).sum() for part, step in zip(pulled, steps, strict=True)]
    np.testing.assert_allclose(along, slopes, rtol=1e-3)


@pytest.mark.parametrize("step", [0.2, 0.3])
def test_an_operator_steps_truly_at_map_coordinates(step, float32):
    x, shift = np.indices((6, 6)).reshape(2, -1).T + np.array(MAP), np.array([0, step])
    slope = rbfjax.stencils(x, lambda f, p: (f(p + shift) - f(p)) / step)
    assert_close(slope @ x[:, 1], np.ones(36), 5e-5)
    np.testing.assert_allclose(slope.to_scipy() @ x[:, 1], 1, atol=5e-5)
    assert_close(jax.jit(lambda p: p + shift)(np.float32(0)), shift, 1e-7)


def test_float64_stencils_are_as_right_with_x64_off():
    bend = rbfjax.stencils(X, lambda f, p: jax.hessian(f)(p)[0, 0])
    stored, values = pickle.dumps(bend), 1e9 + X[:, 0] ** 2
    with jax.enable_x64(False):
        for opened in (bend, pickle.loads(stored)):
            assert_close(opened @ values, np.full(300, 2.0), 5e-5)


def test_grad_needs_no_jit(float32):
    found = jax.grad(lambda y: KINDS["dense"][0](y) @ PULL.copy())(jnp.asarray(Y))
    assert_close(found, PULL @ scipy_cubic(np.eye(300)), 1e-3)


def test_a_kernel_may_close_over_constants_and_traced_arrays():
    powers = np.array([1.0, 0.5])

    def height(stiffness):
        def kernel(s):
            return (1 + (powers @ powers) * s**2) ** -stiffness

        return rbfjax.fit(X, Y, kernel=kernel, epsilon=0.03)(Q[0])

    expected = jax.jit(jax.value_and_grad(height))(2.0)
    with jax.enable_x64(False):
        found = jax.jit(jax.value_and_grad(height))(2.0)
        jax.tree.map(lambda a, b: assert_close(a, np.asarray(b), 1e-4), found, expected)


def test_a_kernel_that_takes_only_float32_still_serves(float32):
    def kernel(s):
        return jnp.exp(-jax.lax.mul(s, np.float32(2)))

    expected = rbfjax.fit(X, Y, kernel="exponential", epsilon=0.1)(Q)
    assert_close(rbfjax.fit(X, Y, kernel=kernel, epsilon=0.05)(Q), np.asarray(expected), 1e-4)


@pytest.mark.parametrize(
    ("count", "kernel", "offset"),
    [
        (600, "linear", 0),
        (600, "thin_plate_spline", MAP),
        (600, "quintic", MAP),
        (600, "gaussian", 0),
        (2500, "thin_plate_spline", 0),
        (2500, "quintic", MAP),
    ],
)
def test_derivatives_at_and_between_the_points(count, kernel, offset):
    rng = np.random.default_rng(1)
    x, y = 600 * rng.random((count, 2)) + offset, np.sin(rng.random(count))
    smoothing = 1e5 if kernel == "quintic" else 0.0
    places = np.vstack([x[:300], x[:300] + rng.normal(size=(300, 2))])
    wide = rbfjax.fit(x, y, kernel=kernel, smoothing=smoothing)
    for order, derivative in enumerate((rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian)):
        expected = np.asarray(derivative(wide, places))
        with jax.enable_x64(False):
            model = rbfjax.fit(x, y, kernel=kernel, smoothing=smoothing)
            assert type(model) is type(wide)
            assert_close(derivative(model, places), expected, 1e-3 if order else 5e-5)
            if order == 2 and not offset:  # Here JAX rounds the places off their centres.
                assert_close(jax.jit(derivative)(model, places[:300]), expected[:300], 1e-3)


def test_a_fit_is_one_tree_of_float32_wherever_it_is_made(float32):
    model = rbfjax.fit(X, Y)
    for other in (jax.jit(rbfjax.fit)(X, Y), rbfjax.fit(np.float32(X), 0 * Y)):
        is_alike = jax.tree.map(lambda a, b: jax.typeof(a) == jax.typeof(b), model, other)
        assert jax.tree.all(is_alike)
    assert {leaf.dtype for leaf in jax.tree.leaves(model)} == {np.dtype("float32")}
    assert not jax.config.jax_enable_x64


def test_float32_data_keep_their_digits_with_x64_on_too():
    model = rbfjax.fit(np.float32(X), np.float32(Y), kernel="cubic")
    assert_close(model(Q), scipy_cubic(Y), 5e-5, np.float32)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_weights_stay_within_float32_in_any_unit(unit, float32):
    expected = RBFInterpolator(X[:50], Y[:50], kernel="quintic")(Q)
    assert_close(rbfjax.fit(X[:50] * unit, Y[:50], kernel="quintic")(Q * unit), expected, 5e-5)


def test_weights_that_float32_cannot_hold_set_the_status(float32):
    with pytest.warns(UserWarning, match="misses its data"):
        rbfjax.fit(X[:50] * 1e12, Y[:50], kernel="quintic", epsilon=1.0)


def test_heavy_smoothing_on_some_rows_leaves_the_fit_of_the_others(float32):
    smoothing = np.where(np.arange(52) % 3, 0, 1e7)
    expected = RBFInterpolator(X[:52] / 100, Y[:52], smoothing=smoothing)(Q / 100)
    fit = jax.jit(lambda y: rbfjax.fit(X[:52] / 100, y, smoothing=smoothing)(Q / 100))
    assert_close(fit(Y[:52]), expected, 5e-5)


def test_from_weights_keeps_the_digits_of_float64_arrays():
    fitted = rbfjax.fit(X + 1e4, Y, kernel="cubic", scale=[1, 2])
    parts = [np.asarray(part) for part in (fitted.centers, fitted.weights, fitted.polynomial)]
    expected = RBFInterpolator(X / (1, 2), Y, kernel="cubic")(Q / (1, 2))
    for x64 in (True, False):
        with jax.enable_x64(x64):
            model = rbfjax.from_weights(*parts[:2], "cubic", 1.0, parts[2], scale=[1, 2])
            assert_close(jax.jit(lambda model: model(Q + 1e4))(model), expected, 5e-5)


@pytest.mark.parametrize("way", ["file", "pickle", "memory"])
@pytest.mark.parametrize("method", ["dense", "local"])
def test_a_float64_model_is_as_right_with_x64_off(method, way, tmp_path):
    x = np.vstack([X, 600 * np.random.default_rng(2).random((1500, 2))]) + MAP
    model = rbfjax.fit(x, np.resize(Y, 1800), kernel="cubic", method=method)
    stored, expected = pickle.dumps(model), np.asarray(model(Q + MAP))
    rbfjax.save(model, tmp_path / "model")
    ways = {"file": lambda: rbfjax.load(tmp_path / "model"), "pickle": lambda: pickle.loads(stored)}
    with jax.enable_x64(False):
        opened = ways.get(way, lambda: model)()
        assert_close(opened(Q + MAP), expected, 5e-5)
        assert_close(jax.jit(lambda: opened(Q + MAP))(), expected, 5e-5)
        rbfjax.save(opened, tmp_path / "again")
        assert_close(rbfjax.load(tmp_path / "again")(Q + MAP), expected, 5e-5)


def test_a_float64_solver_is_as_right_with_x64_off():
    solver = rbfjax.factorize(X + 1e6)
    stored, expected = pickle.dumps(solver), np.asarray(solver.std(Q + 1e6, Y))
    with jax.enable_x64(False):
        for opened in (solver, pickle.loads(stored)):
            assert_close(opened.fit(Y)(Q + 1e6), RBFInterpolator(X, Y)(Q), 5e-5)
            assert_close(opened.std(Q + 1e6, Y), expected, 5e-5)


def test_replaced_weights_owe_nothing_to_the_old_ones(float32):
    model = rbfjax.fit(X, Y, kernel="cubic", degree=1)
    blank = replace(model, weights=0 * model.weights, tail=0 * model.tail)
    assert not blank(Q).any() and not jax.jit(rbfjax.evaluate)(blank, Q).any()


def test_adam_trains_a_whole_model_as_it_does_with_x64_on():
    def trained():
        model, adam = (
            rbfjax.fit(X[:30] / 600, Y[:30] / 1e3, kernel="gaussian", epsilon=20.0),
            optax.adam(1e-3),
        )

        def step(state, _):
            error, slope = jax.value_and_grad(lambda m: jnp.mean((m(X / 600) - Y / 1e3) ** 2))(
                state[0]
            )
            updates, memory = adam.update(slope, state[1])
            return (optax.apply_updates(state[0], updates), memory), error

        return jax.lax.scan(step, (model, adam.init(model)), length=50)[1]

    expected = np.asarray(trained())
    with jax.enable_x64(False):
        assert_close(trained(), expected, 1e-3)
    assert expected[-1] < 0.9 * expected[0]


def test_only_a_sum_that_cancels_is_taken_in_float64(float32):
    def has_float64(kernel):
        model = rbfjax.fit(X, Y, kernel=kernel, epsilon=0.1)
        return "f64" in jax.jit(lambda q: model(q)).lower(jnp.array(Q.copy())).as_text()

    assert has_float64("cubic") and not has_float64("exponential")


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_program_for_a_tpu_has_no_float64(platform, float32):
    exported = jax.export.export(jax.jit(jax.grad(loss, (0, 1))), platforms=[platform])
    text = exported(*map(np.float32, (X, Y, 0.03, Q))).mlir_module()
    assert bool(re.search("[x<]f64>", text)) == (platform == "cuda")


@pytest.fixture
def no_float64(monkeypatch, float32):
    """The CPU, taken for a TPU."""
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    jax.clear_caches()
    yield
    jax.clear_caches()


def test_without_float64_a_fit_meets_its_data_or_says_so(no_float64):
    smooth = np.sin(X / 300).sum(1)
    many = 600 * np.random.default_rng(3).random((2500, 2))
    for x, y in ((X, smooth), (X + MAP, smooth), (many, np.sin(many / 300).sum(1))):
        model = rbfjax.fit(x, y)
        assert_close(model(x), y, 2e-4)
    assert "f64" not in jax.jit(rbfjax.evaluate).lower(model, Q).as_text()
    with pytest.warns(UserWarning, match="misses its data"):
        model = rbfjax.fit(X[:150], Y[:150])
    assert 1e-4 < abs(model(X[:150]) - Y[:150]).max() / np.ptp(Y) < 5e-3
    assert jax.jit(rbfjax.fit)(X[:150], Y[:150]).status == rbfjax.Status.INACCURATE


def test_without_float64_a_ring_keeps_map_coordinates(no_float64):
    nodes = np.linspace(0, 1, 9)
    model = rbfjax.fit_grid(nodes + 5e6, np.sin(nodes), period=2.1)
    assert_close(model(nodes + 5e6 + 4.2), np.sin(nodes), 5e-5)


@pytest.mark.parametrize("is_ours_first", [True, False])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_kernel_may_share_a_constant_with_a_float32_program(shape, is_ours_first, float32):
    rates = np.full(shape, 0.5)

    def kernel(s):
        return jnp.exp(-s * (jnp.ones(shape, s.dtype) * rates).mean())

    ours = jax.jit(lambda y: rbfjax.fit(X[:20], y, kernel=kernel, epsilon=0.1)(Q))
    theirs = jax.jit(lambda z: z * rates)
    expected = np.asarray(rbfjax.fit(X[:20], Y[:20], kernel="exponential", epsilon=0.05)(Q))
    for is_ours in (is_ours_first, not is_ours_first):
        if is_ours:
            assert_close(ours(Y[:20]), expected, 5e-5)
        else:
            assert_close(theirs(np.float32(2)), 2 * rates, 0)
