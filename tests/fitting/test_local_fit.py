import pickle
import re
from functools import cache, partial

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RBFInterpolator
from surfaces import central_difference, rmse, rough, wave

import rbfjax
from rbfjax._models.local import lookup, simplex
from rbfjax._models.local.model import Local
from rbfjax._solve.patches import PatchData, Shared, solve_patches

COUNT = 2500


@cache
def layout(name):
    """Points, and places between them."""
    rng = np.random.default_rng(1)
    anywhere = rng.random((COUNT, 2))
    if name == "uniform":
        return rng.random((COUNT, 2)), anywhere
    if name == "clusters":
        spread = rng.normal(size=(25, 100, 2)) * np.geomspace(1e-3, 0.05, 25)[:, None, None]
        return (rng.random((25, 1, 2)) + spread).reshape(-1, 2), anywhere
    if name == "hole":
        points = rng.random((2 * COUNT, 2))
        inside = 0.5 + (anywhere - 0.5) / 3
        return points[np.hypot(*(points - 0.5).T) > 0.25][:COUNT], inside
    if name == "tracks":
        t = np.linspace(0, 1, COUNT // 10)
        return np.vstack([np.c_[t, 0.03 * t + c] for c in np.arange(10) / 10]), anywhere
    if name == "drill holes":
        collars, depths = rng.random((25, 1, 3)) * (1, 1, 0), np.linspace(0, 1, 100)[:, None]
        return (collars + depths * (0.1, 0, 1)).reshape(-1, 3), rng.random((COUNT, 3))
    line = rng.random(2 * COUNT)
    return line[np.sin(90 * line) < 0.8][:COUNT, None], anywhere[:, :1]


@cache
def fitted(name):
    return rbfjax.fit(layout(name)[0], rough(layout(name)[0]))


LAYOUTS = ["uniform", "clusters", "hole", "tracks", "drill holes", "line"]


@pytest.mark.parametrize(("dimension", "options"), [(1, {}), (2, {}), (2, {"smoothing": 1e-4})])
def test_hidden_patches_are_left_out_and_change_nothing(dimension, options, monkeypatch):
    x, places = np.random.default_rng(3).random((2, 9000, dimension))
    x = x[np.linalg.norm(x - 0.3, axis=1) > 0.02]
    fewer = rbfjax.fit(x, rough(x), **options)
    monkeypatch.setattr("rbfjax._eager.patches.local_plan.without_hidden", lambda levels, _: levels)
    whole = rbfjax.fit(x, rough(x), **options)
    assert np.count_nonzero(fewer.patches.keys[:, 0]) < np.count_nonzero(whole.patches.keys[:, 0])
    assert_array_equal(fewer(np.vstack([x, places])), whole(np.vstack([x, places])))


def test_spare_places_have_no_say_however_large_the_kernel():
    rng = np.random.default_rng(0)
    centers, is_used = 1e12 * rng.random((1, 2, 48)), np.arange(48)[None] < 30
    targets = rng.random((1, 48, 1)) * is_used[..., None]
    data = PatchData(centers, targets, np.zeros((1, 48)), is_used, np.array([1]))
    shared = Shared(np.array(1.0), np.array(1e12), None)
    fits = solve_patches("cubic", 1, *jax.device_put((shared, data)))
    model = rbfjax.from_weights(centers[0].T, fits.weights[0, 0], "cubic", 1.0, fits.tails[0, :, 0])
    assert_allclose(model(centers[0].T[:30]), targets[0, :30, 0], atol=1e-9)
    assert not fits.weights[0, 0, 30:].any() and fits.misfits < 1e-9


@pytest.mark.parametrize("name", LAYOUTS)
def test_passes_through_its_data_and_predicts_like_the_global_fit(name):
    (x, places), model = layout(name), fitted(name)
    assert isinstance(model, Local)
    assert_allclose(model(x), rough(x), atol=1e-7)
    global_error = rmse(RBFInterpolator(x, rough(x))(places), rough(places))
    assert rmse(model(places), rough(places)) <= 1.1 * global_error


@pytest.mark.parametrize(
    "options",
    [
        {"smoothing": 1e-3},
        {"smoothing": 1.0},
        {"smoothing": np.geomspace(1e-4, 1, COUNT)},
        {"kernel": "gaussian", "epsilon": 20.0, "smoothing": 0.1},
        {"kernel": "multiquadric", "epsilon": 20.0, "smoothing": 0.1},
        {"kernel": "quintic", "smoothing": 1e-5},
        {"kernel": "linear", "smoothing": 0.1},
    ],
    ids=lambda options: f"{options.get('kernel')}-{np.mean(options['smoothing']):.0e}",
)
def test_smooths_noise_like_the_global_fit(options):
    x, places = layout("uniform")
    y = wave(3 * x) + np.random.default_rng(0).normal(0, 0.1, COUNT)
    global_error = rmse(RBFInterpolator(x, y, **options)(places), wave(3 * places))
    assert rmse(rbfjax.fit(x, y, **options)(places), wave(3 * places)) <= 1.1 * global_error


def test_smooth_data_are_predicted_like_the_global_fit():
    x, places = layout("uniform")
    global_error = rmse(RBFInterpolator(x, wave(3 * x))(places), wave(3 * places))
    assert rmse(rbfjax.fit(x, wave(3 * x))(places), wave(3 * places)) <= 1.1 * global_error


def test_value_gradient_and_hessian_are_continuous_along_a_line():
    """Each is the integral of the next, which no jump would allow; the last has no jumps itself."""
    x = layout("hole")[0]
    model = rbfjax.fit(x, rough(x), kernel="matern52", epsilon=30.0)
    t, direction = np.linspace(-0.3, 1.3, 100_001), np.array([0.96, 0.28])
    points = t[:, None] * direction + (0, 0.3)
    values = np.asarray(model(points))
    slopes = rbfjax.gradient(model, points) @ direction
    bends = np.asarray(rbfjax.hessian(model, points) @ direction @ direction)
    for function, derivative in ((values, slopes), (slopes, bends)):
        steps = (derivative[1:] + derivative[:-1]) / 2 * np.diff(t)
        assert_allclose(np.diff(function), steps, atol=1e-4 * abs(steps).max())
    assert abs(np.diff(bends)).max() < 0.02 * abs(bends).max()


def test_derivatives_with_a_scale_and_complex_arrays():
    x = layout("clusters")[0]
    y = np.stack([rough(x), 1j * wave(x)], axis=1)
    model = rbfjax.fit(x, y, scale=[[1.0, 0.3], [-0.2, 2.0]])
    assert_allclose(model(x), y, atol=1e-7)
    for point in (x[-1] + 0.003, x[2000] + 0.03):
        want = central_difference(model, point, 1e-6)
        assert_allclose(rbfjax.gradient(model, point), want, rtol=1e-5, atol=1e-5)
        want = central_difference(lambda p: rbfjax.gradient(model, p), point, 1e-6)
        assert_allclose(rbfjax.hessian(model, point), want, rtol=1e-5, atol=1e-3)


def test_works_under_jit_vmap_and_grad_on_its_own_points():
    model, x = fitted("hole"), layout("hole")[0]
    gradients = jax.jit(jax.vmap(jax.grad(model)))(x)
    assert_allclose(gradients[7], central_difference(model, x[7], 1e-7), rtol=1e-5)
    assert_allclose(jax.jit(jax.grad(model))(x[7]), gradients[7])
    assert np.isfinite(jax.hessian(model)(x[7])).all()


def test_derivatives_by_values_and_smoothing():
    x, places = layout("hole")
    places = np.vstack([places[:5], x[:5] + 0.001])

    @jax.jit
    def predict(y, smoothing):
        return rbfjax.fit(x, y, smoothing=smoothing)(places)

    y, change = rough(x), np.random.default_rng(0).normal(size=COUNT)
    assert_allclose(predict(y, 0.0), fitted("hole")(places), atol=1e-8)
    by_values, by_smoothing = jax.jit(jax.grad(lambda *a: predict(*a).sum(), (0, 1)))(y, 1e-3)
    # The fit is linear in its values.
    assert_allclose(by_values @ change, predict(change, 1e-3).sum(), rtol=1e-7)
    want = central_difference(lambda smoothing: predict(y, float(smoothing)).sum(), 1e-3, 1e-6)
    assert_allclose(by_smoothing, want, rtol=1e-5)


def test_derivatives_by_its_leaves():
    places = np.vstack([layout("hole")[1][:3], layout("hole")[0][:3] + 0.001])
    check_grads(jax.jit(lambda model: model(places)), (fitted("hole"),), 1, ["rev"], eps=1e-8)


@pytest.mark.parametrize("distance", [1e6, 1e9])
def test_a_stray_costs_nothing_and_is_fitted(distance):
    (x, places), plain = layout("uniform"), fitted("uniform")
    far = np.vstack([x[1:], [distance, -distance]])
    y = np.append(rough(x[1:]), 3.0)
    model = rbfjax.fit(far, y)
    assert jax.tree.map(np.shape, jax.tree.leaves(model)) == jax.tree.map(
        np.shape, jax.tree.leaves(plain)
    )
    assert_allclose(model(far)[:-1], y[:-1], atol=1e-7)
    # The top's plane is about `distance` high out there, and a patch cancels it to rounding.
    assert_allclose(model(far)[-1], 3.0, atol=1e-14 * distance)
    assert rmse(model(places), rough(places)) < 1.02 * rmse(plain(places), rough(places))


def test_outside_its_data_it_is_tame_and_nan_stays_nan():
    x, places = layout("tracks")
    outside = 3 * places - 1
    want = RBFInterpolator(x, rough(x))(outside)
    assert abs(fitted("tracks")(outside)).max() < 1.5 * abs(want).max()
    outside[0], outside[1], outside[2] = np.nan, np.inf, 1e15
    with pytest.warns(UserWarning, match="1 of the points lie so far from the data"):
        values = fitted("tracks")(outside)
    assert_array_equal(np.isfinite(values)[:4], [False, False, True, True])


def test_detail_beyond_resolution_is_refused():
    x = layout("uniform")[0]
    with pytest.raises(ValueError, match="fit far-apart groups separately"):
        rbfjax.fit(np.vstack([x[:1500], x[1500:] + 1e10]), wave(x))


def test_like_data_compile_nothing_more(caplog):
    fitted("uniform")(layout("uniform")[1])
    x = np.random.default_rng(9).random((COUNT, 2))
    with jax.log_compiles():
        rbfjax.fit(x, wave(x))(x)
    assert "Compiling" not in caplog.text


def test_pickles_saves_and_loads_in_float32(tmp_path):
    x, places = (100 * points + (5e5, 6e6) for points in layout("hole"))
    model = rbfjax.fit(x, rough(layout("hole")[0]))
    rbfjax.save(model, tmp_path / "model.rbf")
    want = np.asarray(model(x + 0.1))
    for copy in (pickle.loads(pickle.dumps(model)), rbfjax.load(tmp_path / "model.rbf")):
        assert_array_equal(copy(x + 0.1), want)
    with jax.enable_x64(False):
        assert_allclose(rbfjax.load(tmp_path / "model.rbf")(x + 0.1), want, atol=2e-3)


@pytest.mark.parametrize("name", ["uniform", "drill holes", "line"])
def test_a_file_is_small_and_gives_back_every_bit(name, tmp_path):
    rbfjax.save(fitted(name), path := tmp_path / "model.rbf")
    jax.tree.map(partial(assert_array_equal, strict=True), rbfjax.load(path), fitted(name))
    assert name != "uniform" or path.stat().st_size <= 130 * COUNT


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_ball_reaches_no_further_than_its_simplices(dimension):
    fractions = np.random.default_rng(0).random((500, dimension))
    nodes = np.indices((5,) * dimension).reshape(dimension, -1).T - 2
    apart = (fractions[:, None] - nodes) @ np.linalg.inv(simplex.skew(dimension))
    reaching = (np.linalg.norm(apart, axis=-1) < 1).sum(1)
    offsets = list(fractions.T[:, None] - simplex.corners(list(fractions.T)))
    (weights,) = simplex.bump_jet(offsets, np.eye(dimension), order=0)
    assert_array_equal((weights > 0).sum(0), reaching)


def test_hash_table_finds_its_keys_and_no_others():
    keys = np.random.default_rng(0).permutation(np.indices((4, 60, 60)).reshape(3, -1).T - 30)
    slots, seed = lookup.build_table(keys[:9000], 9000)
    arrays = map(jax.numpy.asarray, (keys[:9000] * 1.0, slots * 1.0, seed * 1.0))
    rows, found = lookup.find_rows(list(jax.numpy.asarray(keys.T)), *arrays, np.dtype(float))
    assert_array_equal(found, np.arange(len(keys)) < 9000)
    assert_array_equal(rows[:9000], np.arange(9000))


@pytest.mark.parametrize("x64", [True, False])
def test_many_chunks_on_threads_keep_the_order_and_the_precision(x64):
    rng = np.random.default_rng(5)
    x, queries = rng.random((3000, 2)), rng.random((100_001, 2))
    with jax.enable_x64(x64):
        got = rbfjax.fit(x, 2 + x @ [3.0, -1.0], method="local")(queries)
    assert got.dtype == (np.float64 if x64 else np.float32)
    assert_allclose(got, 2 + queries @ [3.0, -1.0], atol=1e-9 if x64 else 1e-4)


def test_new_query_counts_compile_nothing(caplog):
    model, queries = fitted("uniform"), np.random.default_rng(0).random((60_000, 2))
    want = np.asarray(model(queries))
    with jax.log_compiles():
        for count in (2, 300, 20_000, 32_769):
            assert_array_equal(model(queries[:count]), want[:count])
    assert "Compiling" not in caplog.text


def test_accelerators_get_whole_levels_at_once(float32):
    x = np.random.default_rng(0).random((6000, 2))
    predict = jax.jit(lambda y, places: rbfjax.fit(x, y)(places))
    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(6000,), (100_000, 2)])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        text = jax.export.export(predict, platforms=["cuda"])(*shapes).mlir_module()
    # A CPU takes 256 systems, and the 768 patches of 256 queries.
    assert max(map(int, re.findall(r"<(\d+)x54x54xf64", text))) > 700
    assert "300000x48xf64" in text and "callback" not in text


@pytest.mark.parametrize("smoothing", [0.0, 1e-3])
def test_fits_with_gaps_under_strict_promotion(smoothing, float32):
    x, places = layout("hole")
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values = rbfjax.fit(x, wave(x), smoothing=smoothing)(places)
        jax.eval_shape(lambda y: rbfjax.fit(x, y, smoothing=smoothing), wave(x).astype("f4"))
    assert_allclose(values, wave(places), atol=0.05)
