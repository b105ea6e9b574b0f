"""The fit without a matrix, against SciPy's with one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

import rbfjax
from rbfjax import Status
from rbfjax._eager.running import room

# More points than the preconditioner solves exactly, and than one tile holds.
RANDOM = np.random.default_rng(0)
X, Q = RANDOM.random((1600, 3)), RANDOM.random((40, 3))
Y = np.stack([np.sin(4 * X).sum(1), np.cos(5 * X[:, 0] * X[:, 1])], axis=1)
SMOOTHING = 1e-3 * RANDOM.random(len(X))


def fit(x=X, y=Y, smoothing=SMOOTHING, **options):
    return rbfjax.fit(x, y, smoothing=smoothing, method="iterative", **options)


@pytest.fixture
def steps(monkeypatch):
    """The share of the way that the solve reports before each step."""
    shares = []
    monkeypatch.setattr("rbfjax._fitting.iterative.reached", shares.append)
    return shares


@pytest.mark.parametrize("smoothing", [0 * SMOOTHING, SMOOTHING, 1e3 * SMOOTHING])
def test_agrees_with_scipy_in_few_steps(smoothing, steps):
    model = fit(X + 1e6, smoothing=smoothing)
    oracle = RBFInterpolator(X, Y, smoothing=smoothing)
    assert_allclose(model(Q + 1e6), oracle(Q), rtol=0, atol=2e-6)
    assert 2 < len(steps) < 25 and steps == sorted(steps) and steps[-1] > 0.7


def test_a_crowd_among_a_few_far_points():
    x = np.vstack([0.5 + 0.01 * X[:-30], X[-30:]])
    y = np.sin(4 * x[:, :2])
    assert_allclose(fit(x, y, 0 * SMOOTHING)(Q), RBFInterpolator(x, y)(Q), rtol=0, atol=1e-4)


def test_a_matrix_that_rounding_leaves_indefinite_still_meets_smooth_data():
    x = np.vstack([1e-8 * X[:-100], X[-100:]])
    y = np.sin(4 * x[:, :2])
    assert_allclose(fit(x, y, 0 * SMOOTHING)(x), y, rtol=0, atol=5e-7)


def test_each_output_is_solved_to_its_own_size():
    values = fit(y=Y * [1e-200, 0])(Q)
    oracle = RBFInterpolator(X, Y[:, 0], smoothing=SMOOTHING)
    assert_allclose(values[:, 0] * 1e200, oracle(Q), rtol=0, atol=2e-6)
    assert not values[:, 1].any()


def test_points_on_a_plane_drop_a_term():
    with pytest.warns(UserWarning, match="do not determine the polynomial"):
        model = fit(X * [1, 1, 0])
    oracle = RBFInterpolator(X[:, :2], Y, smoothing=SMOOTHING)
    assert_allclose(model(Q * [1, 1, 0]), oracle(Q[:, :2]), rtol=0, atol=2e-6)


def test_a_solve_that_does_not_converge_says_so():
    x = np.vstack([1e-6 * X[:800], X[800:]])  # Too steep a crowd for any global sum.
    with pytest.warns(UserWarning, match="did not converge"):
        assert fit(x, smoothing=0 * SMOOTHING).status == Status.UNCONVERGED


def test_under_jit_derivatives_come_from_the_solution_and_failure_is_nan():
    @jax.jit
    def run(x, y, smoothing):
        def total(x, y, smoothing):
            model = fit(x, y, smoothing)
            return model(Q)[:, 0].sum(), model.status

        return jax.value_and_grad(total, (0, 1, 2), has_aux=True)(x, y, smoothing)

    def oracle(x, y, smoothing):
        return RBFInterpolator(x, y[:, 0], smoothing=smoothing)(Q).sum()

    given = X, Y, SMOOTHING
    (value, status), slopes = run(*given)
    assert status == Status.OK
    assert_allclose(value, oracle(*given), atol=1e-5)
    for i, slope in enumerate(slopes):
        step = 1e-6 * np.random.default_rng(i).random(slope.shape)
        ends = [oracle(*given[:i], given[i] + sign * step, *given[i + 1 :]) for sign in (1, -1)]
        assert_allclose((slope * step).sum(), (ends[0] - ends[1]) / 2, rtol=1e-3)

    (value, status), slopes = run(np.vstack([X[:800], X[:800]]), Y, 0 * SMOOTHING)
    assert status == Status.UNCONVERGED and np.isnan(value) and np.isnan(slopes[1][:, 0]).all()


@pytest.mark.usefixtures("float32")
def test_its_gradient_by_the_values_alone_lowers_for_accelerators():
    slopes = jax.jit(jax.grad(lambda y: fit(y=y).weights.sum()))
    text = jax.export.export(slopes, platforms=["cuda", "tpu"])(Y.astype(np.float32)).mlir_module()
    assert "callback" not in text


def test_the_default_takes_it_past_the_dense_limit_in_float32(float32, monkeypatch, steps):
    monkeypatch.setattr(room, "MOST_DENSE_POINTS", 1000)
    x, scale = np.random.default_rng(1).random((1400, 12)), np.linspace(1, 2, 12)
    y, options = np.exp(1j * x.sum(1)), {"kernel": "gaussian", "epsilon": 1.5, "degree": -1}
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        model = rbfjax.fit(x[:-40], y[:-40], scale=scale, **options)
    oracle = RBFInterpolator(x[:-40] / scale, y[:-40], **options)
    assert steps and model.dtype == np.complex64
    assert_allclose(model(x[-40:]), oracle(x[-40:] / scale), rtol=0, atol=1e-3)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="cubic is definite only from degree 1"):
        fit(kernel="cubic", degree=0)
    with pytest.raises(ValueError, match="definite only in up to 3 dimensions"):
        fit(np.hstack([X, X]), kernel="wendland_c2")
    with pytest.raises(ValueError, match="not positive definite.*sign"):
        fit(X[:30], Y[:30], 0.0, kernel=lambda s: -jnp.exp(-s))
    with pytest.raises(ValueError, match="centers="):
        fit(centers=X[:5])
    x = np.random.default_rng(0).random((200_001, 4))
    for method in ("auto", "iterative"):
        with pytest.raises(ValueError, match="limit here is 200,000"):
            rbfjax.fit(x, x[:, 0], method=method)
