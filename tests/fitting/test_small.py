"""Small work runs on the host and more is padded: every path must give the same answer."""

import contextlib
import logging
import pickle
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import rbfjax
from rbfjax import Status
from rbfjax._fitting import methods, repeats
from rbfjax._fitting.exact import fit_exact
from rbfjax._fitting.local import fit as local
from rbfjax._fitting.problem import pose
from rbfjax._fitting.small.fit import fit_small, fit_unchecked
from rbfjax._fitting.spacing import dense_epsilon
from rbfjax._kernels.radial import KERNELS
from rbfjax._models.dense import Dense
from rbfjax._models.local.patches import Local
from rbfjax._models.model import Model
from rbfjax._numerics import placing
from rbfjax._training.checks import check_model

DERIVATIVES = (rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian)


@contextlib.contextmanager
def counting_compiles(caplog):
    compiled = []
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield compiled
    compiled += [message for message in caplog.messages if message.startswith("Compiling")]


def generated(seed):
    """A problem in which each option turns up now and then."""
    rng = np.random.default_rng(seed)
    dimension, count = (2, 1, 3, 12)[seed % 4], rng.integers(20, 100)
    kernel = list(KERNELS)[seed % len(KERNELS)]
    x = (rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T + 0.3) / count
    y = np.sin(x @ rng.normal(size=(dimension, 2)))
    options = {
        "kernel": kernel,
        "smoothing": (0.0, 0.01, rng.uniform(0, 0.1, count))[seed % 3],
        "scale": (None, rng.uniform(1, 2, dimension), np.eye(dimension) + 0.1)[seed // 2 % 3],
    }
    queries = np.vstack([rng.random((150, dimension)), x[:5]])
    offset = 1e3 * (seed % 5 == 0)
    return x + offset, (y[:, 0], y, y @ [1, 1j])[seed // 3 % 3], queries + offset, options


@pytest.mark.parametrize("seed", range(len(KERNELS)))
def test_the_host_agrees_with_the_compiled_programs(seed):
    x, y, queries, options = generated(seed)
    if options["kernel"] == "quintic" and x.shape[1] > 3:
        options["kernel"] = "cubic"
    problem = pose(x, y, **options)
    epsilon = dense_epsilon(problem)
    small, compiled = fit_small(problem, epsilon), fit_exact(problem, epsilon)
    assert jax.tree.structure(small) == jax.tree.structure(compiled)
    for one, other in zip(*map(jax.tree.leaves, (small, compiled)), strict=True):
        assert isinstance(one, jax.Array)
        assert (one.shape, one.dtype, one.weak_type) == (other.shape, other.dtype, other.weak_type)
    np.testing.assert_allclose(small(queries), compiled(queries), atol=1e-7)
    for point in (queries[0], queries[0], queries[-1:]):  # From the second, by a shorter way.
        assert small(point).shape == point.shape[:-1] + y.shape[1:]
        np.testing.assert_array_equal(small(point), rbfjax.evaluate(small, point))
    np.testing.assert_allclose([small(point) for point in queries], small(queries), atol=1e-9)
    order = seed % 3
    expected = Model._derivative(small, queries, order)
    found = DERIVATIVES[order](small, queries)
    assert isinstance(found, jax.Array) and found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, atol=1e-8 * abs(expected).max())


def spoilt(seed):
    """Arguments that are plain, or would be but for one fault."""
    rng = np.random.default_rng(seed)
    count, dimension = rng.integers(1, 60), rng.choice([1, 2, 2, 3, 9])
    x, y = rng.random((count, dimension)), rng.normal(size=(count, 2)[: rng.integers(1, 3)])
    options = {"kernel": rng.choice(list(KERNELS)).item()}
    choices = {
        "epsilon": [3.0, 2, 0.0, np.nan],
        "degree": [-1, 0, 2, -2],
        "smoothing": [0.1, 1, -1.0],
    }
    for name, values in choices.items():
        if rng.random() < 0.25:
            options[name] = values[rng.integers(len(values))]
    fault = rng.integers(14)
    if fault < 2:
        (x, y)[fault][rng.integers(count)] = rng.choice([np.nan, np.inf, -np.inf, 1e300])
    elif fault == 2:
        x[-1] = x[0] + rng.choice([0, 1e-9, 1e-5])
    elif fault == 3:
        x[:, -1] = np.round(x[:, 0] / 3 + 0.1, rng.choice([3, 6, 17]))
    elif fault == 4:
        x = x + 10.0 ** rng.integers(3, 15)
    elif fault == 5:
        y = y[1:]
    return x.astype(rng.choice(["f8", "f8", "f4"])) if fault else x, y, options


@pytest.mark.parametrize("is_wide", [True, False])
def test_a_fit_that_skips_the_checks_would_have_passed_them(is_wide):
    taken = 0
    with jax.enable_x64(is_wide):
        for seed in range(600):
            x, y, options = spoilt(seed)
            plain = {"epsilon": None, "degree": None, "smoothing": 0.0} | options
            if (quick := fit_unchecked(x, y, **plain)) is None:
                continue
            taken += 1
            checked = rbfjax.fit(x.tolist() if x.dtype == float else list(x), y, **options)
            assert jax.tree.structure(quick) == jax.tree.structure(checked)
            for one, other in zip(*map(jax.tree.leaves, (quick, checked)), strict=True):
                np.testing.assert_array_equal(one, other, strict=True)
    assert 150 < taken < 450


@pytest.mark.parametrize("kernel", ["linear", "thin_plate_spline", "cubic", "quintic"])
@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e5, 1e12])
def test_a_small_fit_is_the_same_in_any_unit(kernel, unit):
    x, queries = np.random.default_rng(8).random((2, 70, 2))
    y = np.sin(4 * x).sum(1)
    expected = RBFInterpolator(x, y, kernel=kernel)(queries)
    np.testing.assert_allclose(
        rbfjax.fit(x * unit, y, kernel=kernel)(queries * unit), expected, atol=1e-9
    )


@pytest.mark.parametrize(
    "setting",
    [lambda: jax.enable_x64(False), lambda: jax.transfer_guard("disallow"), jax.checking_leaks],
)
def test_leaves_are_the_same_whenever_they_are_first_read(setting):
    x = np.random.default_rng(9).random((20, 2))
    early, late = (rbfjax.fit(x, x.sum(1) ** 2) for _ in range(2))
    expected = jax.tree.leaves(early)
    with setting():
        jax.make_jaxpr(lambda: late.code is None)()
    assert late.weights is late.weights
    for one, other in zip(jax.tree.leaves(late), expected, strict=True):
        assert isinstance(one, jax.Array)
        np.testing.assert_array_equal(one, other, strict=True)


@pytest.mark.parametrize("dimension", [1, 2, 50])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_small_fits_agree_with_scipy_beside_their_centres(dimension, offset):
    rng = np.random.default_rng(1)
    x = rng.random((120, dimension)) + offset
    y = np.sin(x - offset).sum(1)
    queries = np.vstack([x + 1e-7, x, rng.random((200, dimension)) + offset])
    expected = RBFInterpolator(x, y, kernel="linear")(queries)
    np.testing.assert_allclose(rbfjax.fit(x, y, kernel="linear")(queries), expected, atol=1e-10)


def test_a_small_crowd_among_far_points_agrees_with_scipy():
    rng = np.random.default_rng(6)
    x = np.vstack([rng.random((40, 2)), 3e3 * rng.normal(size=(4, 2))])
    y, queries = np.sin(3 * x).sum(1), rng.random((20, 2))
    np.testing.assert_allclose(rbfjax.fit(x, y)(queries), RBFInterpolator(x, y)(queries), atol=1e-6)


def test_the_quick_look_for_repeats_misses_none(monkeypatch):
    rng, problems = np.random.default_rng(7), []
    for _ in range(200):
        x = rng.random((rng.integers(2, 90), rng.integers(1, 4)))
        x[-1] = x[0] + 10.0 ** rng.uniform(-9, -1) * rng.integers(0, 4)
        problems.append(pose(x, x[:, 0]))
    quick = [repeats.find_repeats(problem) for problem in problems]
    assert 40 < sum(map(repeats._are_plainly_apart, problems)) < 160
    monkeypatch.setattr(repeats, "_are_plainly_apart", lambda _: False)
    monkeypatch.setattr(repeats, "_are_surely_distinct", lambda _: False)
    for groups, problem in zip(quick, problems, strict=True):
        np.testing.assert_array_equal(groups, repeats.find_repeats(problem))


def test_small_fits_keep_map_coordinates_in_float32(float32):
    rng = np.random.default_rng(2)
    x, queries = (100 * rng.random((count, 2)) + [5e5, 5e6] for count in (60, 9))
    y = np.sin(x[:, 0] / 30) + np.cos(x[:, 1] / 40)
    model = rbfjax.fit(x, y)
    assert model(queries).dtype == np.float32
    np.testing.assert_allclose(model(queries), RBFInterpolator(x, y)(queries), atol=1e-4)
    np.testing.assert_allclose(Model._derivative(model, queries, 0), model(queries), atol=1e-4)
    np.testing.assert_allclose([model(point) for point in queries], model(queries), atol=1e-6)


def test_growing_fits_compile_nothing(caplog):
    rng = np.random.default_rng(3)
    x, queries = rng.random((130, 2)), rng.random((1500, 2))
    with counting_compiles(caplog) as compiled:
        for count in range(30, 130, 7):
            model = rbfjax.fit(x[:count], np.sin(x[:count]).sum(1))
            model(queries), rbfjax.hessian(model, queries[:count])
            assert model.centers.shape == (count, 2) and model.weights.shape == (count,)
    assert compiled == []


def test_a_new_size_reuses_the_programs_of_the_last(caplog):
    x = np.random.default_rng(4).random((18_000, 2))
    y = np.sin(x).sum(1)

    def use(step):
        few = slice(40 + step)
        jax.grad(rbfjax.fit(x[few], y[few]))(x[-1])
        rbfjax.loo_residuals(x[few], y[few])
        rbfjax.factorize(x[few]).std(x[: 100 + step], y[few])
        model = rbfjax.fit(x[: 530 + step], y[: 530 + step])
        assert model.weights.shape == (530 + step,)
        return model(x[: 15_000 + 100 * step])

    with counting_compiles(caplog) as compiled:
        use(0)
    assert compiled
    caplog.clear()
    with counting_compiles(caplog) as compiled:
        values = use(3)
    assert compiled == []
    expected = RBFInterpolator(x[:533], y[:533])(x[:15_300:20])
    np.testing.assert_allclose(np.asarray(values)[::20], expected, atol=1e-9)


def test_a_model_shares_no_memory_with_its_data():
    x = np.random.default_rng(5).random((64, 2))
    y, query = x.sum(1) ** 2, [0.3, 0.4]
    model = rbfjax.fit(x, y)
    before, centers = model(query), x.copy()
    x += 1
    y += 1
    np.testing.assert_array_equal(model.centers, centers)
    assert model(query) == before == pickle.loads(pickle.dumps(model))(query)


def test_results_reach_the_device_without_the_private_short_cut(monkeypatch):
    monkeypatch.delattr("jaxlib._jax.batched_device_put")
    put, placed = placing._put.__wrapped__(), []
    jax.make_jaxpr(lambda: placed.append(put(np.arange(3.0))))()
    assert isinstance(placed[0], jax.Array) and placed[0].tolist() == [0, 1, 2]


def test_the_default_fit_of_terrain_meets_its_data_in_float32(float32):
    raster = rbfjax.terrain.jacksboro()
    cells = np.random.default_rng(0).choice(raster.values.size, 2000, replace=False)
    rows, columns = np.unravel_index(cells, raster.values.shape)
    x, y = np.stack([raster.x[columns], raster.y[rows]], 1), raster.values[rows, columns]
    model = rbfjax.fit(x, y)
    assert abs(model(x) - y).max() < 3e-4 * np.ptp(y)
    # Programs that count on a dense model at this size still get its parts.
    np.testing.assert_array_equal(model.weights, rbfjax.fit(x, y, method="dense").weights)
    assert check_model(model).centers.shape == (2000, 2)
    with pytest.raises(AttributeError, match="no weights; fit with method='dense'"):
        _ = jax.tree.map(lambda leaf: leaf, model).weights


@pytest.mark.parametrize(("code", "kind"), [(Status.OK, Local), (Status.APPROXIMATE, Dense)])
def test_a_doubted_local_fit_does_not_replace_a_sound_one(float32, monkeypatch, code, kind):
    def fit_local(*given):
        return replace(local.fit_local(*given), code=np.float32(code))

    monkeypatch.setattr(methods, "fit_local", fit_local)
    monkeypatch.setattr(methods, "MOST_SHARE_MISSED", 0)
    monkeypatch.setattr(methods, "may_round_badly", lambda *_: True)
    x = np.random.default_rng(0).random((520, 2))
    model = rbfjax.fit(x, np.sin(5 * x).sum(1), smoothing=1e-3)
    assert type(model) is kind and model.status == Status.OK
