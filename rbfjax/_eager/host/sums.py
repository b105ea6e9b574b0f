"""A dense model's sums in NumPy and float64, for work that is over before a program compiles."""

import math

import numpy as np

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.jets import pull_back
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import metric_of, stretch
from rbfjax._core.kernels.pairs import assemble, radial_terms
from rbfjax._core.kernels.polynomial import polynomial_jet
from rbfjax._core.kernels.radial import Kernel, find_kernel
from rbfjax._models.sums.dense import Dense

MOST_HOST_POINTS = 512
# A step is about a nanosecond, so this is a hundredth of the time that compiling takes.
_MOST_STEPS = 3e6
# Small enough to stay in the cache, and for the allocator to reuse.
_ELEMENTS_IN_A_BLOCK = 2**13


def suits_host(model: Dense, queries: int, order: int) -> bool:
    count, dimension = model.centers.shape
    if find_kernel(model.kernel).holds_tracers or (order and len(model.tail) > dimension + 1):
        return False
    if model.epsilon.ndim == 3:
        return False
    entries = order and math.comb(dimension + order, order) - 1
    per_pair = 8 + dimension / 3 + model.weights.size / count / 8 + 2 * entries
    return 0 < queries * count * per_pair <= _MOST_STEPS / (1 if count <= MOST_HOST_POINTS else 16)


@np.errstate(all="ignore")
def sum_on_host(model: Dense, queries: EitherArray, order: int = 0) -> np.ndarray:
    """One derivative's real columns at queries (q, d), for a model of float64 NumPy arrays."""
    kernel, weights, metric = (
        find_kernel(model.kernel),
        to_columns(model.weights),
        metric_of(model.scale),
    )
    centers, places = _stretched(model.centers, model), _stretched(queries, model)

    def of_block(block: np.ndarray) -> np.ndarray:
        if order == 0:
            return kernels_between(kernel, block, centers, model.epsilon) @ weights
        offsets = np.subtract(block.T[:, :, None], centers.T[:, None], order="C")
        sums = [[each @ weights] for (each,) in radial_terms(kernel, offsets, model.epsilon, order)]
        return pull_back(assemble(sums, model.dimension, is_stacked=True), metric)[order]

    size = _ELEMENTS_IN_A_BLOCK // len(centers) or 1
    sums = [of_block(places[start : start + size]) for start in range(0, len(places) or 1, size)]
    centred = stretch(queries if model.origin is None else queries - model.origin, metric)
    tail = polynomial_jet(to_columns(model.tail), centred, order)
    return np.concatenate(sums) + pull_back(tail, metric)[order]


def kernels_between(
    kernel: Kernel, places: np.ndarray, centers: np.ndarray, epsilon: EitherArray
) -> np.ndarray:
    """The matrix (q, n) for stretched places and centres."""
    squares = squares_between(places, centers)
    squares *= epsilon * epsilon
    return kernel(squares)


def squares_between(places: np.ndarray, centers: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(places, centers, "sqeuclidean")


def _stretched(points: EitherArray, model: Dense) -> np.ndarray:
    """Each row alike, so that a query on a centre stays exactly there."""
    if (metric := metric_of(model.scale)) is None:
        return points
    offsets = points - model.centers[0]
    return offsets * metric if metric.ndim == 1 else np.einsum("nj,ij->ni", offsets, metric)
