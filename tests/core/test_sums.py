"""Every way of summing kernels, against the sum written out in NumPy."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import rbfjax
from rbfjax._core.arrays.points import Points
from rbfjax._core.kernels.radial import KERNELS
from rbfjax._core.kernels.sums import kernel_sums

# phi(r), and phi'(r) / r for r > 0.
FORMULAS = {
    "linear": (lambda r: -r, lambda r: -1 / r),
    "thin_plate_spline": (lambda r: xlogy(r**2, r), lambda r: 2 * np.log(r) + 1),
    "gaussian": (lambda r: np.exp(-(r**2)), lambda r: -2 * np.exp(-(r**2))),
}


def awkward(dimension, offset=0.0, gap=1e-7):
    """Centres with a tight crowd among them, and queries on, beside and away from them."""
    random = np.random.default_rng(dimension)
    centers = random.random((600, dimension))
    centers[:20] = centers[0] + 1e-3 * random.random((20, dimension))
    on = centers[10:90:4]
    beside = on + gap * random.normal(size=on.shape) / dimension**0.5
    queries = np.vstack([on, beside, random.random((20, dimension))])
    return centers + offset, random.normal(size=(600, 2)), queries + offset


def written_out(kernel, centers, weights, queries, epsilon=1.0):
    offsets = queries[:, None] - centers
    r = epsilon * np.linalg.norm(offsets, axis=-1)
    value, slope = FORMULAS[kernel]
    slopes = epsilon**2 * np.where(r > 0, slope(np.where(r > 0, r, 1)), 0)
    return value(r) @ weights, np.einsum("qn,nc,qni->qci", slopes, weights, offsets)


@pytest.mark.parametrize(
    ("kernel", "dimension"), [("linear", 4), ("linear", 100), ("thin_plate_spline", 12)]
)
def test_values_and_gradients_on_and_beside_centres_far_from_the_origin(kernel, dimension):
    centers, weights, queries = awkward(dimension, offset=1e6)
    model = rbfjax.from_weights(centers, weights, kernel)
    values, gradients = written_out(kernel, centers, weights, queries)
    assert_allclose(model(queries), values, rtol=0, atol=1e-11)
    assert_allclose(rbfjax.gradient(model, queries), gradients, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("dimension", "count"), [(7, 4096), (29, 60)])
def test_one_long_axis_which_makes_many_pairs_close(dimension, count):
    random, units = np.random.default_rng(0), np.r_[1e6, np.ones(dimension - 1)]
    centers, weights = random.random((200, dimension)) * units, random.normal(size=200)
    queries = centers[np.arange(count) % 200] + random.normal(size=(count, dimension)) / 10
    expected = np.exp(-cdist(queries, centers, "sqeuclidean")) @ weights
    model = rbfjax.from_weights(centers, weights, "gaussian")
    assert_allclose(jax.jit(rbfjax.evaluate)(model, queries), expected, rtol=0, atol=1e-9)


def test_a_query_within_rounding_of_a_kink_has_the_slope_of_one_on_it():
    centers, weights, queries = awkward(4)
    # With every centre at x = 0, so small a step survives the centring.
    centers[:, 0], queries[10, 0] = 0.0, 1e-30
    model = rbfjax.from_weights(centers, weights, "linear")
    on_it = written_out("linear", centers, weights, centers[50:51])[1][0]
    assert_allclose(rbfjax.gradient(model, queries)[10], on_it, atol=1e-10)


def test_a_query_with_nan_spoils_no_other():
    centers, weights, queries = awkward(100)
    queries[3, 5] = np.nan
    values = rbfjax.from_weights(centers, weights, "linear")(queries)
    assert np.isnan(values).any(1).nonzero()[0].tolist() == [3]
    assert_allclose(values, written_out("linear", centers, weights, queries)[0], atol=1e-11)


def test_float32_keeps_narrow_kernels_right_in_a_crowd(float32):
    centers, weights, queries = awkward(12, offset=1e6, gap=1e-3)
    epsilon = np.linspace(1, 100, len(centers))
    model = rbfjax.from_weights(centers, weights, "gaussian", epsilon)
    values = model(queries)
    assert values.dtype == np.float32
    assert_allclose(
        values, written_out("gaussian", centers, weights, queries, epsilon)[0], atol=2e-5
    )


def test_reverse_mode_by_the_centres_is_right_at_a_centre():
    centers, weights, queries = awkward(12)
    model = rbfjax.from_weights(centers, weights[:, 0], "linear")
    slopes = jax.jit(jax.grad(lambda c: dataclasses.replace(model, centers=c)(queries).sum()))
    # By symmetry, the gradient at the centres of a sum over the queries.
    mirrored = written_out("linear", queries, np.ones((len(queries), 1)), centers)[1][:, 0]
    assert_allclose(slopes(centers), weights[:, :1] * mirrored, atol=1e-7)


def test_hessian_in_many_dimensions():
    centers, weights, queries = awkward(12)
    model = rbfjax.from_weights(centers, weights, "gaussian")
    offsets = queries[:, None] - centers
    bells = np.exp(-(offsets**2).sum(-1))
    bends = 4 * offsets[..., None] * offsets[..., None, :] - 2 * np.eye(12)
    expected = np.einsum("qn,nc,qnij->qcij", bells, weights, bends, optimize=True)
    assert_allclose(rbfjax.hessian(model, queries), expected, atol=1e-11)


def test_traced_fit_in_many_dimensions_agrees_with_scipy_beside_its_points():
    x, y, queries = awkward(12, offset=1e6)
    scale = np.linspace(1, 2, 12)
    values = jax.jit(lambda x: rbfjax.fit(x, y, kernel="linear", scale=scale)(queries))(x)
    oracle = RBFInterpolator((x - 1e6) / scale, y, kernel="linear")
    assert_allclose(values, oracle((queries - 1e6) / scale), rtol=0, atol=1e-8)


def traced_sums(dimension, order):
    def sums(queries, centers, epsilon, weights):
        points = Points(queries), Points(centers)
        return kernel_sums(KERNELS["cubic"], *points, epsilon, weights, None, order, False)

    shapes = (5000, dimension), (3000, dimension), (3000,), (3000, 1)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return jax.jit(sums).trace(*(jax.ShapeDtypeStruct(shape, "float32") for shape in shapes))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_program_does_not_grow_with_the_dimension(order):
    few, many = (traced_sums(d, order).lower(lowering_platforms=("tpu",)) for d in (10, 100))
    assert len(many.as_text().splitlines()) <= 1.2 * len(few.as_text().splitlines())
