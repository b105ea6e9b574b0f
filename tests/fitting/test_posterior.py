"""The likelihood, covariances and samples, against their definition and two other libraries."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy
from surfaces import QUERIES, V, X, central_difference, rough

import rbfjax
from rbfjax._core.kernels.spectra import KERNELS_THAT_DECAY, spectrum_of

KEY = jax.random.key(0)
MATERN = {"kernel": "matern52", "epsilon": 1.0, "scale": (0.5, 0.8), "smoothing": 0.01}
POINTS = np.random.default_rng(0).random((1500, 2))


def definition(x, y, smoothing, variance=None, kernel=lambda r: xlogy(r**2, r)):
    """The log-likelihood and the variance, with a plane as the polynomial."""
    free = null_space(np.vstack([np.ones(len(x)), (x - x[0]).T]))
    matrix = free.T @ (kernel(cdist(x, x)) + smoothing * np.eye(len(x))) @ free
    energy = (y @ free) @ np.linalg.solve(matrix, y @ free)
    variance = variance or energy / len(matrix)
    spread = len(matrix) * np.log(2 * np.pi * variance) + np.linalg.slogdet(matrix)[1]
    return -(spread + energy / variance) / 2, variance


@pytest.mark.parametrize("method", ["dense", "local"])
def test_the_definition_holds_with_repeats_gaps_and_several_outputs(method):
    x = np.vstack([X, X[:3], X[:1], [[np.nan, 0]]])
    y = np.stack([rough(x), x[:, 0] ** 2], 1) + 0.01 * np.sin(np.arange(35))[:, None]
    for smoothing, variance in ((0.01, None), (np.linspace(0.01, 0.1, 35), np.array([2.0, 3.0]))):
        found = rbfjax.posterior(
            x, y, smoothing=smoothing, variance=variance, missing="drop", method=method
        )
        noise, given = (
            np.broadcast_to(smoothing, 35)[:34],
            [None] * 2 if variance is None else variance,
        )
        each = np.array([definition(x[:34], y[:34, i], noise, given[i]) for i in (0, 1)])
        assert_allclose(found.log_likelihood, each[:, 0].sum(), rtol=1e-8)
        assert_allclose(found.variance, each[:, 1], rtol=1e-8)
        model = rbfjax.fit(x, y, smoothing=smoothing, missing="drop")
        assert_allclose(found.mean(QUERIES), model(QUERIES), atol=1e-8)


def test_a_traced_mask_goes_with_repeats():
    x, y, kept = np.vstack([X, X[:3]]), np.append(V, V[:3] + 0.1) + 100, np.arange(33) != 1
    found = jax.jit(lambda kept: rbfjax.posterior(x, y, smoothing=0.1, where=kept))(kept)
    assert_allclose(found.log_likelihood, definition(x[kept], y[kept], 0.1)[0])


def test_it_is_the_gaussian_process_of_scikit_learn():
    processes = pytest.importorskip("sklearn.gaussian_process")
    kernel = 2.0 * processes.kernels.Matern([0.5, 0.8], nu=2.5)
    peer = processes.GaussianProcessRegressor(kernel, alpha=0.02, optimizer=None).fit(X, V)
    found = pickle.loads(pickle.dumps(rbfjax.posterior(X, V, degree=-1, variance=2, **MATERN)))
    mean, matrix = peer.predict(QUERIES, return_cov=True)
    assert_allclose(found.log_likelihood, peer.log_marginal_likelihood_value_)
    assert_allclose(found.mean(QUERIES), mean)
    assert_allclose(found.covariance(QUERIES, noise=True), matrix + 0.02 * np.eye(7), atol=1e-12)
    assert_allclose(found.std(QUERIES) ** 2, matrix.diagonal())


def test_the_gradient_by_an_own_kernel_is_that_of_tinygp():
    tinygp = pytest.importorskip("tinygp")
    x = np.random.default_rng(0).random((300, 5))

    def ours(p):
        options = {
            "epsilon": 1.0,
            "scale": p[:5],
            "smoothing": p[5],
            "variance": p[6],
            "degree": -1,
        }
        kernel = lambda r: (1 + r**2 / (2 * p[7])) ** -p[7]  # noqa: E731
        return rbfjax.posterior(x, rough(x), kernel=kernel, **options).log_likelihood

    def theirs(p):
        shape = tinygp.kernels.RationalQuadratic(alpha=p[7], distance=tinygp.kernels.L2Distance())
        process = tinygp.GaussianProcess(p[6] * shape, x / p[:5], diag=p[5] * p[6])
        return process.log_probability(rough(x))

    at = np.array([0.5, 0.6, 0.7, 0.8, 0.9, 0.1, 2.0, 1.5])
    assert_allclose(jax.jit(jax.grad(ours))(at), jax.jit(jax.grad(theirs))(at), rtol=1e-8)


@pytest.mark.parametrize("method", ["dense", "local"])
def test_derivatives_with_x64_off_under_a_mask(method, float32):
    x, y = (600 * POINTS[:100]).astype("f4").astype(float), rough(POINTS[:100]).astype("f4")
    is_dense = method == "dense"

    def ours(p, count):
        moved = {"x": jnp.asarray(x).at[3, 0].add(p[0]), "where": jnp.arange(100) < count}
        options = {"kernel": "cubic", "smoothing": p[1], "scale": p[2:4], "method": method}
        data = moved if is_dense else {"x": x, "where": np.arange(100) < 90}
        return rbfjax.posterior(y=y * p[4], **data, **options).log_likelihood

    def theirs(p):
        moved = x[:90].copy()
        moved[3, 0] += p[0] * is_dense
        return definition(moved / p[2:4], y[:90] * p[4], p[1], kernel=lambda r: r**3)[0]

    at = np.array([0, 0.5, 1, 2, 1])
    value, slopes = jax.jit(jax.value_and_grad(ours))(at, 90)
    assert value.dtype == np.float32
    assert_allclose(value, theirs(at), rtol=1e-6)
    assert_allclose(slopes, central_difference(theirs, at, 1e-3), rtol=1e-3)


def test_the_likelihood_has_second_derivatives():
    def ours(p):
        return rbfjax.posterior(X[:12] + p * X[:12] ** 2, V[:12], smoothing=p).log_likelihood

    def theirs(p):
        return definition(X[:12] + p * X[:12] ** 2, V[:12], p)[0]

    want = central_difference(lambda p: central_difference(theirs, p, 1e-4), 0.1, 1e-4)
    assert_allclose(jax.jit(jax.jacfwd(jax.grad(ours)))(0.1), want, rtol=1e-4)


def test_samples_follow_a_covariance_that_is_singular():
    found = rbfjax.posterior(X, np.stack([V, 1j * V], 1))
    places = np.vstack([X[:2], QUERIES[:3], QUERIES[:1]])
    samples, matrix = np.asarray(found.sample(KEY, places, 20_000)), found.covariance(places)
    assert samples.shape == (20_000, 6, 2)
    assert_allclose(samples[:, :2, 0] - V[:2], 0, atol=1e-5)
    assert_allclose(np.cov(samples[..., 1].T), matrix[..., 1], atol=0.03 * matrix.max())
    assert_allclose(matrix[2:, 2:].diagonal().T, found.std(places[2:]) ** 2)


def test_draws_follow_the_posterior():
    options = MATERN | {"scale": [[0.9, 0.3], [0, 1.2]], "smoothing": 1e-4}
    found, places = rbfjax.posterior(X, V, **options), 1.5 * QUERIES
    draws = jax.lax.map(lambda key: found.draw(key)(places), jax.random.split(KEY, 500))
    lower = np.linalg.cholesky(found.covariance(places))
    errors = np.linalg.solve(lower, np.transpose(draws - found.mean(places)))
    assert_allclose(errors @ errors.T / 500, np.eye(7), atol=0.2)


@pytest.mark.parametrize("name", KERNELS_THAT_DECAY)
def test_a_kernel_is_the_mean_of_its_waves(name):
    shares, edges, weights, dimension = spectrum_of(name, 3)
    distances, lengths = np.geomspace(0.01, 3, 9), np.exp(edges[1:] / 2 + edges[:-1] / 2)
    mean = np.sinc(distances[:, None] * lengths / np.pi) @ (weights * np.diff(shares))
    assert dimension == 3
    assert_allclose(mean, rbfjax.from_weights([0.0], [1.0], name)(distances), atol=1e-3)


def test_a_draw_is_one_function_with_x64_on_or_off_at_map_offsets():
    x, places = 100 * X + (5e5, 6e6), 100 * QUERIES + (5e5, 6e6)
    model = rbfjax.posterior(x, V, kernel="gaussian").draw(KEY)
    assert_allclose(model(x), V, atol=1e-8)
    slopes = central_difference(lambda q: model(q), places[0], 1e-3)
    assert_allclose(rbfjax.gradient(model, places[0]), slopes, rtol=1e-5)
    bends = central_difference(lambda q: rbfjax.gradient(model, q), places[0], 1e-3)
    assert_allclose(rbfjax.hessian(model, places[0]), bends, rtol=1e-5)
    want = np.asarray(model(places))
    with jax.enable_x64(False):
        assert_allclose(
            rbfjax.posterior(x, V, kernel="gaussian").draw(KEY)(places), want, atol=1e-5
        )


def test_auto_chooses_as_fit_does():
    options, y = {"kernel": "auto", "smoothing": "auto"}, V + 0.1 * np.sin(np.arange(30) ** 2)
    found, model = rbfjax.posterior(X, y, **options), rbfjax.fit(X, y, **options)
    assert_allclose(found.mean(QUERIES), model(QUERIES))
    chosen = {name: getattr(model, name) for name in ("kernel", "epsilon", "smoothing")}
    assert_allclose(found.std(QUERIES), rbfjax.factorize(X, **chosen).std(QUERIES, y))


@pytest.mark.parametrize("options", [{}, MATERN | {"scale": (0.1, 0.2)}])
def test_near_neighbours_give_nearly_the_dense_posterior(options):
    y = rough(POINTS)
    dense, local = (rbfjax.posterior(POINTS, y, method=m, **options) for m in ("dense", "local"))
    assert abs(local.log_likelihood - dense.log_likelihood) < 0.02 * 1500
    assert_allclose(local.std(QUERIES, noise=True), dense.std(QUERIES, noise=True), rtol=0.03)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: rbfjax.posterior(X, V, degree=0), "no covariance with degree 0"),
        (lambda: rbfjax.posterior(X, V, kernel=lambda r: r), "not positive definite"),
        (lambda: rbfjax.posterior(X, V, kernel=lambda r: r, method="local"), "not positive def"),
        (lambda: rbfjax.posterior(X, V, lower=0.0), "bounds.*leave out lower="),
        (lambda: rbfjax.posterior(X, V, centers=X), "a centre on every point"),
        (lambda: rbfjax.posterior(X, V, variance=0.0), "variance must be positive"),
        (lambda: rbfjax.posterior(X[:3], V[:3]), "no variance to estimate"),
        (lambda: rbfjax.posterior(X, V).draw(KEY), "decays.*use sample"),
        (lambda: rbfjax.posterior(X, V).sample(0, X, 1), "jax.random.key"),
        (lambda: rbfjax.posterior(X, V).covariance(X[None]), r"shape \(m, 2\)"),
        (lambda: rbfjax.posterior(X, V).covariance(np.zeros((10**5, 2))), "use fewer points"),
        (lambda: rbfjax.posterior(X, V, method="local").sample(KEY, X, 1), "method='dense'"),
    ],
)
def test_refusals(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse()
