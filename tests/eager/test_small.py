"""Small work runs on the host and more is padded: every path must give the same answer."""

import contextlib
import logging

import jax
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import rbfjax

KERNELS = [
    *("linear", "thin_plate_spline", "cubic", "quintic", "multiquadric", "inverse_multiquadric"),
    *("inverse_quadratic", "gaussian", "exponential", "matern32", "matern52"),
    *("wendland_c2", "wendland_c4"),
]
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
    small, compiled = rbfjax.fit(x, y, **options), jax.jit(lambda y: rbfjax.fit(x, y, **options))(y)
    assert jax.tree.structure(small) == jax.tree.structure(compiled)
    for one, other in zip(*map(jax.tree.leaves, (small, compiled)), strict=True):
        assert isinstance(one, jax.Array)
        assert (one.shape, one.dtype, one.weak_type) == (other.shape, other.dtype, other.weak_type)
    np.testing.assert_allclose(small(queries), compiled(queries), atol=1e-7)
    derivative = DERIVATIVES[seed % 3]
    found, expected = derivative(small, queries), jax.jit(derivative)(small, queries)
    assert isinstance(found, jax.Array) and found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize("kernel", ["linear", "thin_plate_spline", "cubic", "quintic"])
@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e5, 1e12])
def test_a_small_fit_is_the_same_in_any_unit(kernel, unit):
    x, queries = np.random.default_rng(8).random((2, 70, 2))
    y = np.sin(4 * x).sum(1)
    expected = RBFInterpolator(x, y, kernel=kernel)(queries)
    np.testing.assert_allclose(
        rbfjax.fit(x * unit, y, kernel=kernel)(queries * unit), expected, atol=1e-9
    )


@pytest.mark.parametrize("dimension", [1, 2, 50])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_small_fits_agree_with_scipy_beside_their_centres(dimension, offset):
    rng = np.random.default_rng(1)
    x = rng.random((120, dimension)) + offset
    y = np.sin(x - offset).sum(1)
    queries = np.vstack([x + 1e-7, x, rng.random((200, dimension)) + offset])
    expected = RBFInterpolator(x, y, kernel="linear")(queries)
    np.testing.assert_allclose(rbfjax.fit(x, y, kernel="linear")(queries), expected, atol=1e-10)


def test_a_small_cluster_among_far_points_agrees_with_scipy():
    rng = np.random.default_rng(6)
    x = np.vstack([rng.random((40, 2)), 3e3 * rng.normal(size=(4, 2))])
    y, queries = np.sin(3 * x).sum(1), rng.random((20, 2))
    np.testing.assert_allclose(rbfjax.fit(x, y)(queries), RBFInterpolator(x, y)(queries), atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_quick_look_for_repeats_misses_none(monkeypatch):
    rng, sets = np.random.default_rng(7), []
    for _ in range(200):
        x = rng.random((rng.integers(2, 90), rng.integers(1, 4)))
        x[-1] = x[0] + 10.0 ** rng.uniform(-9, -1) * rng.integers(0, 4)
        sets.append((x, rng.random(len(x))))
    quick = [len(rbfjax.fit(*data).centers) for data in sets]
    assert 40 < sum(count < len(x) for count, (x, _) in zip(quick, sets, strict=True)) < 160
    for look in ("_are_plainly_apart", "_are_surely_distinct"):
        monkeypatch.setattr(f"rbfjax._eager.layout.repeats.{look}", lambda _: False)
    assert quick == [len(rbfjax.fit(*data).centers) for data in sets]


def test_small_fits_keep_map_coordinates_in_float32(float32):
    rng = np.random.default_rng(2)
    x, queries = (100 * rng.random((count, 2)) + [5e5, 5e6] for count in (60, 9))
    y = np.sin(x[:, 0] / 30) + np.cos(x[:, 1] / 40)
    model = rbfjax.fit(x, y)
    assert model(queries).dtype == np.float32
    np.testing.assert_allclose(model(queries), RBFInterpolator(x, y)(queries), atol=1e-4)
    np.testing.assert_allclose(
        jax.jit(lambda model: model(queries))(model), model(queries), atol=1e-4
    )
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


def test_the_default_fit_of_terrain_meets_its_data_in_float32(float32):
    raster = rbfjax.terrain.jacksboro()
    cells = np.random.default_rng(0).choice(raster.values.size, 2000, replace=False)
    rows, columns = np.unravel_index(cells, raster.values.shape)
    x, y = np.stack([raster.x[columns], raster.y[rows]], 1), raster.values[rows, columns]
    model = rbfjax.fit(x, y)
    assert abs(model(x) - y).max() < 1e-6 * np.ptp(y)
    assert model.weights.shape == (2000,)
