"""Options that are "auto"."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from surfaces import Q, V, X, rmse, rough, wave

import rbfjax
from rbfjax._choosing.line_search import line_search
from rbfjax._choosing.places import Places
from rbfjax._choosing.retreat import solved_with_care
from rbfjax._choosing.survey import Survey
from rbfjax._inputs.request import requested

NOISY = V + 0.1 * np.random.default_rng(2).standard_normal(30)
INSIDE = 0.15 + 0.7 * np.random.default_rng(4).random((30, 2))
WIDTH_AND_SMOOTHING = {"kernel": "multiquadric", "epsilon": "auto", "smoothing": "auto"}


@pytest.mark.parametrize("score", ["likelihood", "loo", np.arange(30) % 4], ids=[*"abc"])
def test_the_choice_is_at_the_bottom_of_the_map(score):
    model = rbfjax.fit(X, NOISY, score=score, **WIDTH_AND_SMOOTHING)
    epsilons = np.append(model.epsilon, np.geomspace(0.3, 30, 20))
    smoothings = np.append(model.smoothing, np.geomspace(1e-6, 10, 16))
    errors = rbfjax.validation_map(
        X, NOISY, kernel="multiquadric", epsilon=epsilons, smoothing=smoothings, score=score
    ).error
    assert errors[0, 0] < 1.02 * np.nanmin(errors)


def test_the_model_tells_what_was_chosen():
    model = rbfjax.fit(X, NOISY, kernel="auto", smoothing="auto")
    peer = RBFInterpolator(
        X, NOISY, kernel=model.kernel, epsilon=model.epsilon, smoothing=float(model.smoothing)
    )
    np.testing.assert_allclose(model(INSIDE), peer(INSIDE), atol=1e-8)
    assert rmse(model(X), V) < 0.8 * rmse(NOISY, V)


def test_smooth_data_get_a_smooth_kernel_and_are_still_interpolated():
    model = rbfjax.fit(X, V, kernel="auto")
    np.testing.assert_allclose(model(X), V, atol=1e-7)
    assert rmse(model(INSIDE), wave(INSIDE)) < rmse(RBFInterpolator(X, V)(INSIDE), wave(INSIDE)) / 5


def test_units_and_order_change_nothing():
    order = np.random.default_rng(0).permutation(30)
    options = {"kernel": "auto", "smoothing": "auto"}
    other = rbfjax.fit(1234 * X[order] + 5e5, 1e-9 * NOISY[order], **options)
    want = rbfjax.fit(X, NOISY, **options)(INSIDE)
    np.testing.assert_allclose(1e9 * other(1234 * INSIDE + 5e5), want, atol=1e-7)


def test_scale_undoes_the_units_of_each_axis():
    model = rbfjax.fit(X * (1, 1e4), V, scale="auto")
    assert model(Q * (1, 1e4)) == pytest.approx(1.28373, abs=0.02)
    np.testing.assert_allclose(model(Q * (1, 1e4)), rbfjax.fit(X, V, scale="auto")(Q), atol=1e-9)


def test_scale_finds_an_axis_that_matters_little():
    model = rbfjax.fit(X, np.sin(7 * X[:, 0]) + 0.1 * X[:, 1] ** 2, scale="auto")
    assert model.scale[1] > 5 * model.scale[0]


def test_the_width_stops_short_of_ill_conditioning():
    # This function gains from ever wider gaussians, so only the guard can stop the search.
    model = rbfjax.fit(X, X[:, 0] ** 2, kernel="gaussian", epsilon="auto")
    matrix = np.exp(-(float(model.epsilon) ** 2) * ((X[:, None] - X) ** 2).sum(-1))
    assert 1e9 < np.linalg.cond(matrix) < 1e14


def test_float32_at_map_offsets(float32):
    offset = np.array([5e5, 6e6])
    model = rbfjax.fit(100 * X + offset, V, kernel="gaussian", epsilon="auto")
    assert (model.status, model.dtype) == (rbfjax.Status.OK, np.float32)
    assert rmse(model(100 * INSIDE + offset), wave(INSIDE)) < 0.01


def test_repeats_do_not_pass_for_noiseless_data():
    doubled = rbfjax.fit(np.vstack([X, X]), np.tile(NOISY, 2), **WIDTH_AND_SMOOTHING)
    want = rbfjax.fit(X, NOISY, **WIDTH_AND_SMOOTHING)
    np.testing.assert_allclose(doubled(INSIDE), want(INSIDE), atol=1e-7)


def test_conflicting_repeats_need_no_warning_when_smoothing_is_chosen():
    x, y = np.vstack([X, X[:1], X[:1]]), np.append(V, V[0] + [0.1, -0.1])
    assert rbfjax.fit(x, y, smoothing="auto")(Q) == pytest.approx(1.28373, abs=1e-3)


@pytest.mark.parametrize("noise", [0.05, 1.0], ids=["neighbourhoods", "means"])
def test_subsets_choose_about_what_the_whole_set_would(noise):
    random = np.random.default_rng(0)
    x = random.random((1000, 2))
    y = wave(3 * x if noise < 1 else x) + noise * random.standard_normal(1000)
    distances, contrasts = cdist(x, x), null_space(np.vstack([np.ones(1000), x.T]))
    values, vectors = np.linalg.eigh(contrasts.T @ xlogy(distances**2, distances) @ contrasts)
    power, tried = (y @ contrasts @ vectors) ** 2, np.geomspace(1e-5, 1e3, 100)
    deviances = [np.log(np.mean(power / (values + s))) + np.log(values + s).mean() for s in tried]

    chosen = float(rbfjax.fit(x, y, smoothing="auto").smoothing)
    assert 1 / 2 < chosen / tried[np.argmin(deviances)] < 2
    again = rbfjax.fit(x[::-1] * 7, y[::-1], smoothing="auto").smoothing
    assert again == pytest.approx(49 * chosen)


@pytest.mark.parametrize("score", ["likelihood", "loo"])
def test_samples_that_converge_do_not_narrow_the_width(converging, score):
    x, y, queries, truth = converging
    model = rbfjax.fit(x, y, kernel="gaussian", epsilon="auto", score=score)
    assert abs(model(queries) - truth).max() < 0.024


def test_the_region_around_a_crowd_has_a_say():
    random = np.random.default_rng(1)
    x = np.vstack([0.5 + 0.01 * random.random((900, 2)), random.random((60, 2))])
    model = rbfjax.fit(x, wave(x), kernel="gaussian", epsilon="auto")
    assert abs(model(INSIDE) - wave(INSIDE)).max() < 0.01


@pytest.mark.parametrize(("kernel", "degree"), [("thin_plate_spline", 1), ("exponential", 0)])
def test_kernels_of_a_large_set_are_compared_by_its_leave_one_out_error(kernel, degree):
    x = np.random.default_rng(0).random((600, 2))
    y, distances = rough(x), 2 * cdist(x, x)
    matrix = xlogy(distances**2, distances) if degree else np.exp(-distances)
    contrasts = null_space(np.vstack([np.ones(600), x.T])[: 1 + 2 * degree])
    inverse = contrasts @ np.linalg.solve(
        contrasts.T @ (matrix + 1e-3 * np.eye(600)) @ contrasts, contrasts.T
    )
    survey = Survey(Places.of(requested(x, y).problem), None, 1, np.ones(1))
    want = np.mean((inverse @ y / inverse.diagonal()) ** 2)
    assert survey.square(kernel, degree, 2.0, 1e-3) == pytest.approx(want, rel=0.02)


def test_a_weight_counts_as_that_many_repeats():
    from rbfjax.sklearn import RBFRegressor

    weights, options = 1 + np.arange(30) % 3, {"scale": "auto", **WIDTH_AND_SMOOTHING}
    got = RBFRegressor(**options).fit(X, NOISY, weights)
    want = rbfjax.fit(X.repeat(weights, 0), NOISY.repeat(weights), **options)
    np.testing.assert_allclose(
        [got.smoothing_, got.epsilon_, *got.scale_], [want.smoothing, want.epsilon, *want.scale]
    )


def test_a_choice_that_the_whole_set_cannot_bear_is_taken_back():
    request = requested(X, NOISY, kernel="gaussian", epsilon=0.5)
    assert solved_with_care(request).status == rbfjax.Status.INACCURATE
    for asked in ("epsilon", "smoothing"):
        assert solved_with_care(replace(request, automatic={asked})).status == rbfjax.Status.OK


def test_constant_values():
    assert rbfjax.fit(X, np.full(30, 3.0), kernel="auto", smoothing="auto")(Q) == pytest.approx(3)


def test_under_jit_the_data_must_be_visible():
    def predict(y, q):
        return rbfjax.fit(X, y, smoothing="auto")(q)

    assert jax.jit(lambda q: predict(NOISY, q))(Q) == pytest.approx(float(predict(NOISY, Q)))
    with pytest.raises(ValueError, match="smoothing='auto' must see the data.*fit once outside"):
        jax.jit(predict)(NOISY, Q)


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (30, {"epsilon": "auto", "centers": X[:5]}, "cannot go with centers="),
        (30, {"smoothing": "Auto"}, "numbers or 'auto'"),
        (30, {"smoothing": "auto", "score": "gcv"}, "score must be"),
        (30, {"smoothing": "auto", "score": np.zeros(30)}, "one fold"),
        (4, {"smoothing": "auto"}, "at least 5 distinct points"),
    ],
)
def test_refusals(count, options, message):
    with pytest.raises(ValueError, match=message):
        rbfjax.fit(X[:count], V[:count], **options)


@pytest.mark.parametrize("bottom", [-90, -13, -3, 0, 41])
def test_the_line_search_finds_the_bottom_or_the_wall_before_it(bottom):
    assert line_search(lambda t: (0, (t - bottom) ** 2), (0, -8), -96, 128, 0.25) == bottom
    walled = line_search(lambda t: (max(5 - t, 0), (t - bottom) ** 2), (0, -8), -96, 128, 0.25)
    assert walled == max(bottom, 5)


def test_swiss_rainfall_is_predicted_as_well_as_by_a_gaussian_process(data_file):
    processes = pytest.importorskip("sklearn.gaussian_process")
    given, full = (
        np.loadtxt(data_file(f"scattered/sic97_{name}.csv"), delimiter=",", skiprows=1)
        for name in ("observed", "full")
    )
    rest = full[~np.isin(full[:, 3], given[:, 3])]
    kernel = 1.0 * processes.kernels.Matern(
        3e4, (1e3, 1e6), nu=1.5
    ) + processes.kernels.WhiteKernel(1e-3, "fixed")
    peer = processes.GaussianProcessRegressor(kernel, normalize_y=True).fit(
        given[:, :2], given[:, 2]
    )
    model = rbfjax.fit(given[:, :2], given[:, 2], **WIDTH_AND_SMOOTHING)
    assert rmse(model(rest[:, :2]), rest[:, 2]) < rmse(peer.predict(rest[:, :2]), rest[:, 2])


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        (0.1, {"kernel": "auto", "smoothing": "auto"}),
        (0, {"kernel": "auto"}),
        (0, {"kernel": "cubic"}),
    ],
)
def test_axes_that_do_nothing_cost_little(noise, options):
    random = np.random.default_rng(0)
    x, queries = random.random((2, 120, 8))
    y = wave(2 * x) + noise * random.standard_normal(120)
    model = rbfjax.fit(x * np.logspace(-3, 4, 8), y, scale="auto", **options)
    told = rbfjax.fit(x[:, [0, -1]], y, **options)
    error = rmse(model(queries * np.logspace(-3, 4, 8)), wave(2 * queries))
    assert error < 1.5 * rmse(told(queries[:, [0, -1]]), wave(2 * queries))
