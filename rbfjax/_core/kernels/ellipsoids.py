"""Kernels whose centres each have a matrix: phi(|epsilon_i (query - centre_i)|)."""

from functools import partial, reduce
from operator import add, mul
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.jets import Jet
from rbfjax._core.arrays.library import HIGHEST, EitherArray, library_for, matmul
from rbfjax._core.arrays.points import Points, stretch
from rbfjax._core.kernels.pairs import Terms, assemble, offsets_between, squared_lengths
from rbfjax._core.kernels.radial import Kernel
from rbfjax._core.programs.blocks import map_blocks, sum_blocks

MOST_UNROLLED_AXES = 3
_CENTRES_IN_A_BLOCK = 512

_contract = partial(jnp.einsum, precision=HIGHEST)


def as_matrices(epsilon: EitherArray, count: int, dimension: int) -> EitherArray:
    """Inverse widths of any shape as (count, d, d)."""
    if epsilon.ndim == 3:
        return epsilon
    identity = np.eye(dimension, dtype=epsilon.dtype)[None]
    return library_for(epsilon).broadcast_to(epsilon, (count,))[:, None, None] * identity


def inverse_widths(epsilon: EitherArray) -> EitherArray:
    """One number for each matrix, the RMS of its singular values. Numbers stay as they are."""
    if np.ndim(epsilon) < 3:
        return epsilon
    return library_for(epsilon).sqrt((epsilon * epsilon).sum((1, 2)) / epsilon.shape[-1])


def compose(left: Array, right: Array) -> Array:
    """The products of two stacks of matrices. Small ones are written out, which lets them fuse."""
    if (dimension := left.shape[-1]) > MOST_UNROLLED_AXES:
        return matmul(left, right)
    return reduce(add, [left[:, :, k, None] * right[:, None, k] for k in range(dimension)])


def with_metric(epsilon: EitherArray, metric: EitherArray | None) -> EitherArray:
    """Matrices (n, d, d) that take offsets as they are, and not stretched."""
    return epsilon if metric is None else stretch(epsilon, metric.T)


def turned_offsets(offsets: list[Array], matrix: Any) -> list[Array]:
    """Offsets in each centre's own axes, where `matrix[i][j]` has an entry for each centre."""
    return [reduce(add, map(mul, row, offsets)) for row in matrix]


def ellipsoid_terms(kernel: Kernel, turned: list[Array], matrix: Any, order: int) -> Terms:
    """As `radial_terms`, from `turned_offsets`."""
    axes = range(len(turned))
    s2 = squared_lengths(turned)
    terms = [[kernel(s2)]]
    if order == 0:
        return terms
    slope = 2 * kernel.profiles[1](s2)
    normal = [reduce(add, [matrix[k][i] * turned[k] for k in axes]) for i in axes]
    terms.append([slope * along for along in normal])
    if order == 1:
        return terms
    bend = 4 * kernel.profiles[2](s2)

    def entry(i: int, j: int) -> Array:
        form = reduce(add, [matrix[k][i] * matrix[k][j] for k in axes])
        return bend * normal[i] * normal[j] + slope * form

    return [*terms, [entry(i, j) for i in axes for j in axes[i:]]]


def ellipsoid_matrix(kernel: Kernel, queries: Points, centers: Points, epsilon: Array) -> Array:
    """Every centre's kernel at every query, (q, n)."""
    if epsilon.shape[-1] <= MOST_UNROLLED_AXES:
        return _pair_terms(kernel, queries, centers, epsilon, 0)[0][0]

    def of_block(queries: Points) -> Array:
        return kernel((_turned(queries, centers, epsilon) ** 2).sum(1)).T

    return map_blocks(of_block, queries, cost=centers.rounded.size)


def ellipsoid_sums(
    kernel: Kernel, queries: Points, centers: Points, epsilon: Array, weights: Array, order: int
) -> Jet:
    """The jet of the sum over all centres, for epsilon (n, d, d) and weights (n, columns)."""
    count, dimension = centers.rounded.shape
    block, is_unrolled = min(count, _CENTRES_IN_A_BLOCK), dimension <= MOST_UNROLLED_AXES

    def over_centres(queries: Points) -> Jet:
        def over_block(rows: tuple[Points, Array], weights: Array) -> Jet:
            if not is_unrolled:
                turned = _turned(queries, *rows)
                return _stacked_jet(kernel, turned, rows[1], weights, order)
            terms = _pair_terms(kernel, queries, *rows, order)
            return assemble([[matmul(term, weights) for term in each] for each in terms], dimension)

        return sum_blocks(over_block, (centers, epsilon), weights, block)

    cost = block * (1 if is_unrolled else max(dimension, weights.shape[1]))
    return map_blocks(over_centres, queries, cost=cost)


def _pair_terms(
    kernel: Kernel, queries: Points, centers: Points, epsilon: Array, order: int
) -> Terms:
    matrix = epsilon.transpose(1, 2, 0)[:, :, None]
    return ellipsoid_terms(
        kernel, turned_offsets(offsets_between(queries, centers), matrix), matrix, order
    )


def _turned(queries: Points, centers: Points, epsilon: Array) -> Array:
    """Offsets (n, d, q) in each centre's own axes. Subtracting first keeps zero exact."""
    rows = Points(*(part if part is None else part.T[None] for part in queries))
    return matmul(epsilon, rows.minus(centers.at((..., None))))


def _stacked_jet(kernel: Kernel, turned: Array, epsilon: Array, weights: Array, order: int) -> Jet:
    s2 = (turned * turned).sum(1)
    jet = [matmul(kernel(s2).T, weights)]
    if order >= 1:
        slope, normal = 2 * kernel.profiles[1](s2), matmul(epsilon.mT, turned)
        jet.append(_contract("nq,nc,niq->qci", slope, weights, normal))
    if order == 2:
        bend = 4 * kernel.profiles[2](s2)
        both = _contract("nq,nc,niq,njq->qcij", bend, weights, normal, normal)
        both += _contract("nq,nc,nij->qcij", slope, weights, matmul(epsilon.mT, epsilon))
        jet.append((both + both.mT) / 2)
    return tuple(jet)
