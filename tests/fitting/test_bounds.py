import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.optimize import LinearConstraint, minimize
from scipy.spatial.distance import cdist

import rbfjax
from rbfjax import Status

KERNELS = {
    "thin_plate_spline": (lambda r: r**2 * np.log(r + (r == 0)), 1),
    "linear": (lambda r: -r, 0),
    "gaussian": (lambda r: np.exp(-(r**2)), -1),
}


def censored(seed, count=40, dimension=2, share=0.4):
    """Points, values with NaN where there is only a bound, the bounds, and places to ask at."""
    rng = np.random.default_rng(seed)
    x, q = rng.random((count, dimension)), rng.random((30, dimension))
    truth = np.sin(5 * x[:, 0]) * np.cos(4 * x[:, -1]) + 0.3 * rng.normal(size=count)
    is_bound, side = rng.random(count) < share, rng.integers(3, size=count)
    low = np.where(is_bound & (side != 0), truth - 0.1, -np.inf)
    high = np.where(is_bound & (side != 1), truth + 0.1, np.inf)
    return x, np.where(is_bound, np.nan, truth), low, high, q


def programme(x, y, low, high, q, kernel="thin_plate_spline", epsilon=1.0, smoothing=0.0):
    """SciPy minimises the energy over the unknown values, and then fits them."""
    phi, degree = KERNELS[kernel]
    is_bound, count = np.isnan(y), len(x)
    smoothing = np.where(is_bound, 0, smoothing)
    terms = np.c_[np.ones(count), x][:, : [0, 1, x.shape[1] + 1][degree + 1]]
    kernels = phi(epsilon * cdist(x, x)) + np.diag(smoothing)
    system = np.block([[kernels, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    energy = np.linalg.inv(system)[:count, :count]
    energy /= np.median(energy.diagonal())
    matrix, linear = energy[is_bound][:, is_bound], energy[is_bound] @ np.nan_to_num(y)
    best = minimize(
        lambda v: (v @ matrix @ v / 2 + linear @ v, matrix @ v + linear),
        np.clip(0, low, high)[is_bound],
        jac=True,
        method="SLSQP",
        constraints=LinearConstraint(np.eye(len(matrix)), low[is_bound], high[is_bound]),
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    values = y.copy()
    values[is_bound] = best.x
    options = {"kernel": kernel, "epsilon": epsilon, "degree": degree, "smoothing": smoothing}
    return RBFInterpolator(x, values, **options)(q)


@jax.jit
def traced(x, y, low, high, where, smoothing=0.0):
    return rbfjax.fit(x, y, lower=low, upper=high, where=where, smoothing=smoothing)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_it_is_the_quadratic_programme(kernel, smoothing):
    options = {"kernel": kernel, "epsilon": 8.0, "smoothing": smoothing}
    for seed, share in enumerate((0.2, 0.5, 1.0)):
        x, y, low, high, q = censored(seed, share=share)
        model = rbfjax.fit(x, y, lower=low, upper=high, degree=KERNELS[kernel][1], **options)
        np.testing.assert_allclose(model(q), programme(x, y, low, high, q, **options), atol=1e-5)
        assert model.smoothing == smoothing
        assert (low - 1e-9 <= model(x)).all()
        assert (model(x) <= high + 1e-9).all()


def test_everything_traced_in_float32_with_a_mask(float32):
    x, y, low, high, q = censored(3)
    kept = np.arange(len(x)) % 5 > 0
    x = x.astype(np.float32).astype(float)
    expected = programme(x[kept], y[kept], low[kept], high[kept], q, smoothing=1e-3)
    x[~kept], low[~kept], high[~kept] = np.nan, 5, 4
    model = traced(x, y, low, high, kept, 1e-3)
    assert model.dtype == np.float32
    np.testing.assert_allclose(model(q), expected, atol=1e-4)


def test_under_jit_faults_give_nan_and_a_status(float32):
    x, y, low, high, q = censored(3)
    kept, (datum, *_), (bound, *_) = np.ones(40, bool), *map(np.flatnonzero, (y == y, y != y))
    broken = traced(x, y, np.where(np.arange(40) == datum, 9, low), high, kept, 0.0)
    x[bound], low[bound], high[bound] = x[datum], 9, np.inf
    at_odds = traced(x, y, low, high, kept, 0.0)
    assert (broken.status, at_odds.status) == (Status.BAD_INPUT, Status.UNSETTLED)
    assert np.isnan([broken(q), at_odds(q)]).all()


def test_any_share_of_bounds_under_jit_is_the_fit_to_its_own_values():
    """The optimum's conditions: a weight pushes only away from a bound that is touched."""
    for seed, share in enumerate((0.1, 0.4, 0.9)):
        x, y, low, high, q = censored(seed, 512, share=share)
        model = traced(x, y, low, high, np.ones(512, bool))
        values, weights, is_bound = np.asarray(model(x)), np.asarray(model.weights), np.isnan(y)
        touched = np.where(weights > 0, low, np.where(weights < 0, high, values.clip(low, high)))
        np.testing.assert_allclose(values, np.where(is_bound, touched, y), atol=1e-7)
        np.testing.assert_allclose(model(q), RBFInterpolator(x, values)(q), atol=1e-6)


def test_derivatives_by_values_and_bounds():
    x, y, low, high, q = censored(4)

    def total(y, low, high):
        return rbfjax.fit(x, y, lower=low, upper=high)(q).sum()

    given, rng = (y, low, high), np.random.default_rng(0)
    for which, slopes in enumerate(jax.jit(jax.grad(total, (0, 1, 2)))(*given)):
        step = 1e-6 * rng.normal(size=len(x))
        ahead, behind = (
            total(*(each + sign * step * (k == which) for k, each in enumerate(given)))
            for sign in (1, -1)
        )
        assert np.count_nonzero(slopes)
        assert slopes @ step == pytest.approx(float(ahead - behind) / 2, rel=1e-4)


def test_map_coordinates_and_unlike_units(float32):
    x, y, low, high, q = censored(5)
    units, offset = np.array([1000.0, 10.0]), np.array([5e5, 4e6])
    model = rbfjax.fit(x * units + offset, y, lower=low, upper=high, scale=units)
    np.testing.assert_allclose(model(q * units + offset), programme(x, y, low, high, q), atol=1e-4)


def test_repeats_among_data_and_bounds():
    x, y, low, high, q = censored(6)
    expected = programme(x, y, low, high, q)
    # Every row twice, and a bound that each datum just meets.
    x, low = np.r_[x, x, x], np.r_[low, low, np.fmax(y, low)]
    y, high = np.r_[y, y, y * np.nan], np.r_[high, high, high]
    np.testing.assert_allclose(rbfjax.fit(x, y, lower=low, upper=high)(q), expected, atol=1e-5)
    model = jax.jit(lambda y: rbfjax.fit(x, y, lower=low, upper=high))(y)
    np.testing.assert_allclose(model(q), expected, atol=1e-5)


def test_a_line_that_fits_between_the_bounds():
    x = np.linspace(0, 1, 9)
    model = rbfjax.fit(x, x * np.nan, lower=3 * x + 1, upper=3 * x + 2)
    assert (abs(model(x) - 3 * x - 1.5) <= 0.5 + 1e-9).all()
    np.testing.assert_allclose(np.diff(model(x), 2), 0, atol=1e-7)


def test_options_are_chosen_by_the_data_and_rows_are_dropped():
    x, y, low, high, _ = censored(7)
    has_value = ~np.isnan(y)
    unbounded = np.flatnonzero(~has_value)[0]
    low[unbounded] = high[unbounded] = np.nan
    with pytest.raises(ValueError, match=f"y is NaN in row {unbounded};"):
        rbfjax.fit(x, y, lower=low, upper=high)
    model = rbfjax.fit(x, y, lower=low, upper=high, smoothing="auto", missing="drop")
    assert len(model.centers) == len(x) - 1
    assert model.smoothing == rbfjax.fit(x[has_value], y[has_value], smoothing="auto").smoothing


def test_on_the_sphere():
    x = [[0, 0], [90, 0], [180, 0], [-90, 0], [0, 90], [0, -90], [40, 40]]
    model = rbfjax.fit_sphere(x, [1.0, 2, 3, 4, 5, 6, jnp.nan], lower=[0] * 6 + [9])
    assert model([40, 40]) == pytest.approx(9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 1.5}, "row 0: y is 1, lower is 1.5"),
        ({"lower": [0, 0, 3, 0, 0], "upper": [9, 9, 2, 9, 9]}, "row 2: lower is 3 and upper is 2"),
        ({"lower": [0, 0, 0, 5, 0]}, "rows 1 and 3 are at one point"),
        ({"lower": [0, 0, 4, 0, 0], "upper": [9, 9, 9, 9, 3]}, "rows 2 and 4 are at one point"),
        ({"lower": [0, 0]}, "lower must be one number, or one a point"),
        ({"lower": 0, "method": "local"}, "need the dense fit"),
        ({"lower": 0, "degree": 0}, "not definite at degree 0"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        rbfjax.fit([0.0, 1, 2, 1, 2], [1.0, 2, np.nan, np.nan, np.nan], **options)


def test_too_many_rows_or_outputs_are_refused():
    x = np.arange(200_000.0)
    with pytest.raises(ValueError, match="200,000 rows with bounds .* region by region"):
        rbfjax.fit(x, np.where(x % 3, x, np.nan), lower=0)
    with pytest.raises(ValueError, match="each output by itself"):
        rbfjax.fit(x[:5], np.ones((5, 2)), lower=0)
