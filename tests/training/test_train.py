"""Training against known answers: ADCME's example, closed forms and NumPy's least squares."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from surfaces import rmse, wave

import rbfjax

PARTS = ("centers", "epsilon", "weights", "polynomial")
ADAM, LBFGS = optax.adam(0.01), optax.lbfgs()
UTM = np.array([5e5, 6e6])


def grid(side):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)


def target(points):
    return 1 + points[:, 1] ** 2 / (1 + points[:, 0] ** 2)


def free_case(seed=0, kernel="gaussian"):
    random = np.random.default_rng(seed)
    x, centers = random.random((100, 2)), random.random((25, 2))
    return rbfjax.from_weights(centers, np.ones(25), kernel, np.ones(25), np.zeros(3)), x, target(x)


def grid_case(seed, polynomial=None):
    x = np.random.default_rng(seed).random((100, 2))
    return rbfjax.from_weights(grid(6), np.ones(36), "gaussian", 1.0, polynomial), x, target(x)


def median_largest_error(cases, **options):
    models = [rbfjax.train(*case, **options)[0] for case in cases]
    return np.median([abs(model(grid(21)) - target(grid(21))).max() for model in models])


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def either_precision(request):
    with jax.enable_x64(request.param):
        yield


def test_adcme_weights_on_a_grid(either_precision):
    cases = [grid_case(seed) for seed in range(7)]
    assert median_largest_error(cases, trainable=("weights",)) < 8e-3


def test_adcme_with_an_affine_term(either_precision):
    cases = [grid_case(seed, np.zeros(3)) for seed in range(7)]
    assert median_largest_error(cases, trainable=("weights", "polynomial")) < 5e-3


@pytest.mark.optimised
def test_adcme_everything_trainable(either_precision):
    assert median_largest_error(map(free_case, range(7))) < 5e-4


@pytest.mark.optimised
@pytest.mark.parametrize("kernel", ["multiquadric", "inverse_quadratic", "inverse_multiquadric"])
def test_adcme_other_kernels(kernel):
    assert median_largest_error(free_case(seed, kernel) for seed in range(3)) < 5e-4


@pytest.mark.optimised
def test_adcme_with_lbfgs():
    assert median_largest_error(map(free_case, range(3)), optimizer=LBFGS, steps=2000) < 1e-2


@pytest.mark.optimised
def test_adcme_with_adam_and_its_history():
    start, x, y = free_case()
    model, history = rbfjax.train(start, x, y, optimizer=ADAM, steps=2000)
    assert history.shape == (2000,)
    assert history[0] == pytest.approx(rmse(start(x), y) ** 2)
    assert rmse(model(x), y) < 0.005 * rmse(start(x), y)
    earlier, _ = rbfjax.train(start, x, y, optimizer=ADAM, steps=700)
    assert history[700] == pytest.approx(rmse(earlier(x), y) ** 2)


@pytest.mark.optimised
def test_default_history_falls_and_is_as_long_as_asked():
    start, x, y = free_case()
    noisy = y + 0.01 * np.random.default_rng(0).standard_normal(100)
    model, history = rbfjax.train(start, x, noisy, steps=3000)
    assert history.shape == (3000,)
    assert history[0] == pytest.approx(rmse(start(x), noisy) ** 2)
    assert (np.diff(history) <= 0).all()
    assert history[-1] == pytest.approx(rmse(model(x), noisy) ** 2, rel=1e-3)
    assert rbfjax.train(start, x, y, steps=0)[1].shape == (0,)


def test_a_second_call_compiles_nothing(caplog):
    for options in ({}, {"optimizer": ADAM}):
        rbfjax.train(*free_case(0), steps=3, **options)
        case = free_case(1)
        with jax.log_compiles():
            rbfjax.train(*case, steps=40, **options)
    assert not [line for line in caplog.messages if "ompil" in line]


def test_weighted_linear_fit_is_numpys():
    random = np.random.default_rng(0)
    x, y, weight = random.random((100, 2)), random.random(100), random.random(100)
    start = rbfjax.from_weights(grid(6), np.ones(36), "gaussian", 5.0, np.zeros(3))
    model, history = rbfjax.train(start, x, y, ("weights", "polynomial"), sample_weight=weight)
    design = np.c_[np.exp(-25 * ((x[:, None] - grid(6)) ** 2).sum(-1)), np.ones(100), x]
    want = np.linalg.lstsq(design * weight[:, None] ** 0.5, y * weight**0.5)[0]
    np.testing.assert_allclose(np.r_[model.weights, model.polynomial], want, atol=1e-7)
    assert history[-1] == pytest.approx(np.average((design @ want - y) ** 2, weights=weight))


def test_recovers_complex_array_valued_bumps_in_three_dimensions():
    random = np.random.default_rng(0)
    x, scale = random.random((80, 3)), np.array([[1, 0.3, 0], [0, 2, 0], [0, 0, 0.5]])
    centers, epsilon = np.array([[0.3, 0.3, 0.4], [0.7, 0.6, 0.6]]), np.array([2.0, 3.0])
    weights = random.standard_normal((2, 2, 2)) @ [1, 1j]
    distances = np.linalg.norm((x[:, None] - centers) @ np.linalg.inv(scale).T, axis=-1)
    y = np.exp(-((epsilon * distances) ** 2)) @ weights + 4 + x[:, :1]
    start = rbfjax.fit(
        x, y, kernel="gaussian", centers=centers + 0.08, epsilon=[2.5, 2.5], degree=1, scale=scale
    )
    model, _ = rbfjax.train(start, x, y)
    np.testing.assert_allclose(model.centers, centers, atol=1e-7)
    np.testing.assert_allclose(model.epsilon, epsilon, atol=1e-7)
    np.testing.assert_allclose(model.weights, weights, atol=1e-7)
    np.testing.assert_allclose(model.polynomial[:, 0], [4, 1, 0, 0], atol=1e-7)


def test_centres_alone_of_ones_own_kernel_on_a_line():
    x = np.linspace(0, 10, 40)
    start = rbfjax.from_weights([4.0], [2.0], kernel=lambda s: 1 / jnp.cosh(s))
    model, _ = rbfjax.train(start, x, 2 / np.cosh(x - 5.5), trainable="centers")
    assert model.centers[0, 0] == pytest.approx(5.5)


@pytest.mark.parametrize(
    ("trainable", "optimizer"),
    [(("centers", "epsilon"), optax.adamw(1e-3)), (("weights",), ADAM), (("epsilon",), None)],
)
def test_frozen_parts_come_back_bit_for_bit(float32, trainable, optimizer):
    unit = np.random.default_rng(0).random((100, 2))
    x, y = UTM + 100 * unit, wave(unit)
    start = rbfjax.fit(x, y, kernel="gaussian", centers=UTM + 100 * grid(3), degree=1)
    model, _ = rbfjax.train(start, x, 2 * y, trainable=trainable, optimizer=optimizer, steps=200)
    for part in PARTS:
        before, after = getattr(start, part), getattr(model, part)
        assert before.dtype == after.dtype
        assert before.shape == after.shape or {part, "centers"} <= set(trainable)
        assert np.array_equal(before, after) == (part not in trainable)


@pytest.mark.optimised
def test_float32_at_map_offsets_loses_nothing(float32):
    errors = []
    for seed in range(5):
        random = np.random.default_rng(seed)
        x, centers = random.random((100, 2)), UTM + 50 * random.random((25, 2))
        start = rbfjax.from_weights(centers, np.ones(25), "gaussian", np.full(25, 0.02), [0, 0, 0])
        model, _ = rbfjax.train(start, UTM + 50 * x, 800 + 100 * target(x))
        errors.append(abs(model(UTM + 50 * grid(21)) - 800 - 100 * target(grid(21))).max())
    assert np.median(errors) < 100 * 5e-4


def test_a_learning_rate_means_the_same_in_any_units():
    start, x, y = free_case()
    scaled = rbfjax.from_weights(
        1e3 * start.centers, 1e-5 * start.weights, "gaussian", 1e-3 * start.epsilon, np.zeros(3)
    )
    model, history = rbfjax.train(start, x, y, optimizer=ADAM, steps=100)
    other, other_history = rbfjax.train(scaled, 1e3 * x, 1e-5 * y, optimizer=ADAM, steps=100)
    np.testing.assert_allclose(other(1e3 * x), 1e-5 * model(x), rtol=1e-6)
    np.testing.assert_allclose(other_history, 1e-10 * history, rtol=1e-6)


def test_a_run_that_diverges_says_so_and_keeps_a_good_model():
    start, x, y = free_case()
    with pytest.warns(UserWarning, match="diverged at step .* Lower the learning rate"):
        model, history = rbfjax.train(start, x, y, optimizer=optax.sgd(1e3), steps=500)
    assert len(history) < 500
    assert np.isfinite(history).all()
    assert rmse(model(x), y) ** 2 == pytest.approx(history.min())
    assert (model.epsilon > 0).all()


def test_widths_stay_positive_under_any_push():
    start, x, y = free_case()
    model, _ = rbfjax.train(
        start, x, y, "epsilon", optax.sgd(1e6), 5, loss=lambda model, x, y: model.epsilon.sum()
    )
    assert ((model.epsilon > 0) & (model.epsilon < 1e-6)).all()


@pytest.mark.optimised
def test_validation_stops_overfitting():
    start, x, y = free_case()
    noisy = y + 0.05 * np.random.default_rng(1).standard_normal(100)
    held_out = grid(9), target(grid(9))
    model, history = rbfjax.train(start, x, noisy, validation=held_out, patience=10)
    scores = [
        rmse(rbfjax.train(start, x, noisy, steps=steps)[0](grid(9)), held_out[1])
        for steps in range(len(history))
    ]
    assert len(history) == np.argmin(scores) + 11
    assert rmse(model(grid(9)), held_out[1]) == pytest.approx(min(scores))


def test_minibatches_follow_the_key_and_draw_rows_evenly():
    # With a zero rate the loss is the batch's mean square, whose expectation is known.
    x, y = np.arange(10.0), np.arange(10.0) ** 2
    start, still = rbfjax.from_weights([4.0], [0.0], "gaussian"), optax.sgd(0.0)

    def losses(key, steps=200):
        return rbfjax.train(start, x, y, optimizer=still, steps=steps, batch_size=7, key=key)[1]

    assert losses(0, 20_000).mean() == pytest.approx((y**2).mean(), rel=0.01)
    np.testing.assert_array_equal(losses(jax.random.key(1)), losses(jax.random.PRNGKey(1)))
    assert not np.array_equal(losses(0), losses(1))


SAM = optax.adam(0.02), optax.chain(optax.contrib.normalize(), optax.sgd(1e-3))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.05), 5, 0.5),
        optax.contrib.sophia(0.005),
        optax.contrib.sam(*SAM),
        optax.contrib.sam(*SAM, opaque_mode=True),
        optax.fromage(0.01),
        optax.adafactor(0.01),
    ],
    ids=["lookahead", "sophia", "sam", "opaque sam", "fromage", "adafactor"],
)
def test_optimizers_with_ways_of_their_own_find_a_bump(optimizer):
    x = np.linspace(0, 10, 20)
    start = rbfjax.from_weights([5.0], [0.0], "gaussian")
    model, _ = rbfjax.train(start, x, 3 * np.exp(-((x - 6) ** 2) / 4), optimizer=optimizer)
    found = model.centers[0, 0], model.epsilon, model.weights[0]
    np.testing.assert_allclose(found, [6, 0.5, 3], rtol=0.03)


def test_a_robust_loss_ignores_outliers():
    x = np.linspace(0, 10, 60)
    y = 3 * np.exp(-((x - 6) ** 2) / 4) + 20 * (np.arange(60) % 15 == 3)
    start = rbfjax.from_weights([5.0], [1.0], "gaussian")
    model, _ = rbfjax.train(
        start, x, y, loss=lambda model, x, y: optax.huber_loss(model(x), y, delta=0.01)
    )
    np.testing.assert_allclose([model.centers[0, 0], model.weights[0]], [6, 3], atol=0.01)


def test_a_loss_on_derivatives_solves_an_equation():
    def residual(model, x, source):
        slope = rbfjax.gradient(model, x)[:, 0]
        return jnp.mean((slope - source) ** 2) + model(0.0) ** 2

    x = np.linspace(0, 3, 40)
    start = rbfjax.from_weights(np.linspace(0, 3, 6), np.zeros(6), "gaussian")
    model, _ = rbfjax.train(start, x, np.cos(x), loss=residual)
    np.testing.assert_allclose(model(x), np.sin(x), atol=1e-3)


def test_own_loop_of_pure_steps_is_train():
    start, x, y = free_case()
    state = rbfjax.train_state(start, x, y, optimizer=ADAM)
    state, losses = jax.lax.scan(lambda s, _: rbfjax.train_step(s, x, y), state, length=50)
    model, history = rbfjax.train(start, x, y, optimizer=ADAM, steps=50)
    np.testing.assert_allclose(losses, history, rtol=1e-9)
    np.testing.assert_allclose(state.model(x), model(x), rtol=1e-9)


def test_rows_that_are_dropped_or_weigh_nothing_do_not_count():
    start, x, y = grid_case(0)
    spoilt, weight = np.r_[y, np.nan, 1e6], np.r_[np.ones(100), np.nan, 0]
    options = {"trainable": "weights", "missing": "drop"}
    model, _ = rbfjax.train(start, np.r_[x, x[:2]], spoilt, sample_weight=weight, **options)
    np.testing.assert_allclose(model(x), rbfjax.train(start, x, y, **options)[0](x), atol=1e-5)


@pytest.mark.optimised
def test_real_terrain_has_half_the_error_of_the_best_fixed_grid(float32, data_file):
    heights = rbfjax.terrain.read(data_file("dem/N43E006.hgt.zip")).values[400:528, 600:728]
    heights, fixed = np.asarray(heights, float), []
    for epsilon in np.arange(4.0, 18.0):
        # On grids, least squares with gaussians separates by axis.
        along = np.exp(-((epsilon * (np.linspace(0, 1, 128)[:, None] - grid(16)[:16, 0])) ** 2))
        project = along @ np.linalg.pinv(along)
        centred = heights - heights.mean()
        fixed.append(rmse(project @ centred @ project, centred))
    x, centers = (6, 43) + 0.1 * grid(128), (6, 43) + 0.1 * grid(16)
    start = rbfjax.from_weights(centers, np.zeros(256), "gaussian", np.full(256, 120), [0])
    model, _ = rbfjax.train(start, x, heights.ravel())
    assert rmse(model(x), heights.ravel()) < 0.5 * min(fixed)


def test_minibatches_never_spoil_a_good_start():
    start, x, y = free_case()
    good, _ = rbfjax.train(start, x, y)
    with pytest.warns(UserWarning, match="nothing better than the starting model"):
        model, _ = rbfjax.train(good, x, y, batch_size=32, steps=20)
    assert model is good


SHARDED = """
import jax, numpy as np, optax, rbfjax
jax.config.update("jax_num_cpu_devices", 4)
x = np.random.default_rng(0).random((64, 2), np.float32)
y, start = x.sum(1) ** 2, rbfjax.from_weights(x[:5], np.ones(5), "gaussian")
shards = []

def loss(model, x, y):
    jax.debug.inspect_array_sharding(x, callback=lambda s: shards.append(s.shard_shape(x.shape)))
    return (model(x) - y) ** 2

options = dict(optimizer=optax.adam(0.01), steps=20, batch_size=32)
alone = rbfjax.train(start, x, y, **options)
spread = jax.device_put(x, jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows")))
shared = rbfjax.train(start, spread, y, loss=loss, **options)
np.testing.assert_allclose(shared[1], alone[1], rtol=1e-4)
np.testing.assert_allclose(shared[0](spread), alone[0](x), atol=1e-4)
assert set(shards) == {(8, 2)}, shards
"""


def test_a_batch_is_sharded_over_devices():
    subprocess.run([sys.executable, "-c", SHARDED], check=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "gaussian"}, "a str cannot be trained; start from"),
        ({"x": np.zeros((100, 3))}, r"x must have shape \(n, 2\)"),
        ({"y": np.zeros((100, 1))}, r"y must have shape \(100,\) for this model"),
        ({"y": np.where(np.arange(100) == 3, np.nan, 0)}, "y is NaN in row 3"),
        ({"y": np.full(100, 1j)}, "y is complex but the model is real"),
        ({"trainable": ("centres",)}, "trainable names 'centres'; choose from 'centers'"),
        ({"trainable": ()}, "nothing to train"),
        ({"optimizer": optax.adam}, "optimizer must be an optax optimizer"),
        ({"optimizer": optax.contrib.dpsgd(0.1, 1.0, 1.0, 0)}, "cannot take a step"),
        ({"steps": 1.5}, "steps must be a whole number"),
        ({"batch_size": 0}, "batch_size must be a whole number, 1 or more"),
        ({"key": "0"}, "key must come from jax.random.key"),
        ({"sample_weight": np.ones(3)}, r"sample_weight must have shape \(100,\)"),
        ({"sample_weight": np.arange(100) - 1}, "sample_weight is negative in row 0"),
        ({"sample_weight": np.zeros(100)}, "sample_weight is 0 everywhere"),
        ({"patience": 5}, "pass validation="),
        ({"validation": 0.2}, r"validation must be a tuple \(x, y\)"),
        ({"validation": ([[0, 0]], [np.nan])}, "in validation, y is NaN in row 0"),
        ({"loss": "huber"}, "loss must be a function"),
        ({"loss": lambda model, x, y: model.weights}, "with a row a sample"),
        ({"loss": lambda *_: jnp.nan, "optimizer": ADAM}, "loss of the starting model is nan"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        rbfjax.train(**dict(zip(("model", "x", "y"), free_case(), strict=True)) | change)


def test_a_local_model_is_refused():
    _, x, y = free_case()
    with pytest.raises(ValueError, match="cannot be trained; start from rbfjax.from_weights"):
        rbfjax.train(rbfjax.fit(x, y, method="local"), x, y)


def test_train_under_jit_points_to_the_pure_step():
    start, x, y = free_case()
    with pytest.raises(ValueError, match="use rbfjax.train_state"):
        jax.jit(lambda y: rbfjax.train(start, x, y))(y)


def test_kernels_that_miss_the_data_are_reported():
    start, x, y = free_case()
    far = rbfjax.from_weights(
        100 + start.centers, start.weights, "gaussian", start.epsilon, [0, 0, 0]
    )
    with pytest.warns(UserWarning, match="basis functions vanish at the data"):
        rbfjax.train(far, x, y, optimizer=ADAM, steps=1)


@pytest.mark.parametrize(("dimension", "epsilon"), [(2, 1.5), (9, np.linspace(0.5, 1, 400))])
def test_the_closed_form_gradient_is_autodiffs(dimension, epsilon):
    random = np.random.default_rng(0)
    x, y = random.random((701, dimension)), random.random((701, 2, 2)) @ [1, 1j]
    weights, tail = random.random((400, 2)) / 100j, np.ones((dimension + 1, 2))
    start = rbfjax.from_weights(x[:400], weights, "thin_plate_spline", epsilon, tail)
    weight, stepped = random.random(701), []
    for loss in (None, lambda model, x, y: abs(model(x) - y) ** 2):
        state = rbfjax.train_state(start, x, y, optimizer=optax.sgd(0.01), loss=loss)
        stepped.append(rbfjax.train_step(state, x, y, weight)[0].model)
    for part in PARTS:
        got, want = (getattr(model, part) - getattr(start, part) for model in stepped)
        np.testing.assert_allclose(got, want, atol=1e-9 * abs(want).max())


@pytest.mark.parametrize(("trainable", "shape"), [(PARTS, (25,)), (("epsilon", "weights"), ())])
def test_one_width_is_freed_only_with_the_centres(trainable, shape):
    start, x, y = free_case()
    shared = rbfjax.from_weights(start.centers, start.weights, "gaussian", 1.0, start.polynomial)
    assert rbfjax.train(shared, x, y, trainable, steps=3)[0].epsilon.shape == shape
