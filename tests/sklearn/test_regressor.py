import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RBFInterpolator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from rbfjax.sklearn import RBFRegressor

pytestmark = pytest.mark.usefixtures("float32")

RNG = np.random.default_rng(0)
X, QUERIES = RNG.random((30, 2)), RNG.random((5, 2))
Y = np.sin(3 * X[:, 0]) + np.cos(2 * X[:, 1])
NOISY = Y + 0.2 * RNG.standard_normal(30)
COUNTS = RNG.integers(0, 4, 30)


@pytest.mark.filterwarnings("ignore:the points do not determine the polynomial")
def test_passes_every_check_of_scikit_learn(monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # Or one check is skipped, with a warning.
    assert {check["status"] for check in check_estimator(RBFRegressor())} == {"passed"}


def test_gives_float64_and_leaves_jax_in_float32():
    values = np.column_stack([Y, NOISY]).astype(np.float32)
    regressor = RBFRegressor("cubic", smoothing=0.01).fit(X, values)
    expected = RBFInterpolator(X, values, kernel="cubic", smoothing=0.01)(QUERIES)
    found = regressor.predict(QUERIES)
    assert type(found) is np.ndarray and found.flags.writeable
    assert_allclose(found, expected, rtol=1e-11)
    assert_array_equal(pickle.loads(pickle.dumps(regressor)).predict(QUERIES), found)
    assert not jax.config.jax_enable_x64


def test_a_kernel_of_ones_own_travels_as_joblib_sends_it():
    regressor = RBFRegressor(lambda s: jnp.exp(-s), epsilon=2.0).fit(X, Y)
    copy = pickle.loads(cloudpickle.dumps(regressor))
    assert_allclose(copy.predict(X), Y, atol=1e-11)


def test_a_grid_search_over_a_pipeline_smooths_noisy_data():
    pipeline = make_pipeline(StandardScaler(), RBFRegressor())
    search = GridSearchCV(pipeline, {"rbfregressor__smoothing": [0, 0.5, 1e4]}, cv=3).fit(X, NOISY)
    scaler = StandardScaler().fit(X)
    peer = RBFInterpolator(scaler.transform(X), NOISY, smoothing=0.5)
    assert_allclose(search.predict(QUERIES), peer(scaler.transform(QUERIES)))


def test_columns_in_another_order_are_refused():
    table = pd.DataFrame(X, columns=["east", "north"])
    regressor = RBFRegressor().fit(table, pd.Series(Y))
    assert list(regressor.feature_names_in_) == ["east", "north"]
    with pytest.raises(ValueError, match="same order"):
        regressor.predict(table[["north", "east"]])


@pytest.mark.parametrize(
    "options",
    [{"smoothing": 0.1}, {"centers": QUERIES}, {"centers": QUERIES, "smoothing": 0.1}],
    ids="+".join,
)
def test_a_weight_counts_as_copies_of_its_row(options):
    weighted = RBFRegressor(**options).fit(X, NOISY, sample_weight=COUNTS)
    repeated = RBFRegressor(**options).fit(X.repeat(COUNTS, 0), NOISY.repeat(COUNTS))
    assert_allclose(weighted.predict(QUERIES), repeated.predict(QUERIES), rtol=1e-9)


def test_an_exact_fit_meets_the_weighted_mean_of_repeats():
    x, y, weights = [*X, X[0], X[1]], [*Y, Y[0] + 4, 99], [1] * 30 + [3, 0]
    regressor = RBFRegressor().fit(x, y, sample_weight=weights)
    mean, std = regressor.predict(X[:5], return_std=True)
    assert_allclose(mean, Y[:5] + [3, 0, 0, 0, 0])
    assert_allclose(std, 0, atol=1e-5)


def test_rows_of_little_weight_do_not_sway_the_choice():
    is_wild = np.arange(30) % 10 == 0
    wild = RBFRegressor(smoothing="auto").fit(X, NOISY + 20 * is_wild, np.where(is_wild, 1e-4, 1))
    tame = RBFRegressor(smoothing="auto").fit(X, NOISY)
    assert 1 / 5 < wild.smoothing_ / tame.smoothing_ < 5
    assert_allclose(wild.predict(QUERIES), tame.predict(QUERIES), atol=0.15)


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, -1, 1], "negative in row 1"), ([1, np.nan, 1], "NaN in row 1"), ([1, 1], r"\(3,\)")],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
        RBFRegressor().fit(X[:3], Y[:3], sample_weight=weights)


def test_the_deviation_is_a_gaussian_process_s():
    regressor = RBFRegressor("gaussian", epsilon=2.0, degree=-1, smoothing=0.1, missing="drop")
    regressor.fit(X, Y).predict(QUERIES, return_std=True)  # A second fit must forget this one.
    values, weights = np.column_stack([NOISY, 3 * NOISY]), COUNTS + 1
    regressor.fit([*X, [np.nan, 0]], [*values, [1, 1]], sample_weight=[*weights, 1])
    mean, std = regressor.predict(QUERIES, return_std=True)

    peer = GaussianProcessRegressor(RBF(8**-0.5), alpha=0.1 / weights, optimizer=None)
    expected_mean, unit_std = peer.fit(X, values).predict(QUERIES, return_std=True)
    assert_allclose(mean, expected_mean)
    assert_allclose(std, unit_std * np.sqrt((values * peer.alpha_).mean(0)))


def test_a_least_squares_fit_has_no_deviation():
    with pytest.raises(ValueError, match="leave out centers="):
        RBFRegressor(centers=QUERIES).fit(X, Y).predict(X, return_std=True)


def test_large_data_get_their_deviation_without_a_dense_solve(monkeypatch):
    monkeypatch.delattr("rbfjax._fitting.solvers.dense._factorize")
    x = np.random.default_rng(1).random((2500, 2))
    regressor = RBFRegressor().fit(x, np.sin(3 * x).sum(1))
    at_data, far = regressor.predict([x[0], [2, 2]], return_std=True)[1]
    assert at_data < 1e-4 * far


def test_covariances_and_samples_have_the_shapes_and_numbers_of_a_gaussian_process():
    y = np.stack([NOISY, 3 * Y], 1)
    ours = RBFRegressor("gaussian", epsilon=2.0, degree=-1, smoothing=0.1).fit(X, y)
    peer = GaussianProcessRegressor(RBF(8**-0.5), alpha=0.1, optimizer=None).fit(X, y)
    got, want = (each.predict(QUERIES, return_cov=True)[1] for each in (ours, peer))
    std = ours.predict(QUERIES, return_std=True)[1]
    assert_allclose(got, want * std[0] ** 2 / want[0, 0])
    samples = ours.sample_y(QUERIES, 20_000)
    assert samples.shape == peer.sample_y(QUERIES, 20_000).shape
    assert_allclose(np.cov(samples[:, 1]), got[..., 1], atol=0.03 * got.max())
    with pytest.raises(ValueError, match="ask for one of them"):
        ours.predict(QUERIES, return_std=True, return_cov=True)


def test_beside_a_tpu_it_works_on_the_cpu_in_float64(monkeypatch):
    want = RBFRegressor().fit(X, Y).predict(QUERIES, return_std=True)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    got = pickle.loads(pickle.dumps(RBFRegressor().fit(X, Y))).predict(QUERIES, return_std=True)
    assert_allclose(got, want, rtol=1e-9)
