"""Least squares for many narrow kernels, in time and memory linear in points plus centres.

The normal equations are sparse. They are formed in float64 and solved by conjugate gradients, with
overlapping blocks of neighbouring centres as the preconditioner.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rbfjax._core.arrays.points import Points, metric_of
from rbfjax._core.arrays.precision import FLOAT64, cast
from rbfjax._core.kernels.ellipsoids import as_matrices, turned_offsets
from rbfjax._core.kernels.near import Bumps, near_share
from rbfjax._core.kernels.pairs import squared_lengths
from rbfjax._core.kernels.radial import Kernel
from rbfjax._eager.running.placing import on_host
from rbfjax._host.progress import reached
from rbfjax._models.sums.dense import Dense

_MOST_NEAR_SHARE = 0.25
# Rows are taken in runs that cover about so many centres, and kernels in blocks that fit the cache.
_CENTRES_IN_A_RUN, _ROWS_IN_A_RUN, _PAIRS_IN_A_BLOCK = 64, (256, 4096), 2**15
# A block of the preconditioner: its own centres, and how many it has with their neighbours.
_CORE, _BLOCK = 128, 384
# Shares of the matrix's diagonal: entries that are dropped, and the least ridges.
_NEGLIGIBLE, _LEAST_RIDGE, _RIDGE_OF_A_BLOCK = 1e-17, 1e-13, 1e-10
_TOLERANCE = 1e-10


class Rows(NamedTuple):
    """The data of a least-squares problem, in float64."""

    points: np.ndarray  # (n, d)
    terms: np.ndarray  # (n, terms): the polynomial's.
    values: np.ndarray  # (n, columns)
    trust: np.ndarray  # (n,): what each row is multiplied by.


class Solution(NamedTuple):
    weights: np.ndarray  # (centres, columns)
    coefficients: np.ndarray  # (terms, columns)
    has_converged: bool
    is_damped: bool  # Whether the least ridge, which was not asked for, has cost the fit anything.


def bumps_on_host(model: Dense) -> Bumps:
    """A concrete model's centres and widths, in float64."""
    epsilon, scale = cast(on_host((model.epsilon, model.scale)), FLOAT64)
    return Bumps.of(
        Points(Points(model.centers, model.residue).joined()), epsilon, metric_of(scale)
    )


def is_sparse(
    kernel: Kernel, bumps: Bumps, points: np.ndarray, depth: float, most: float = _MOST_NEAR_SHARE
) -> bool:
    """Whether at most that share of the kernels exceed exp(-depth) at a typical point."""
    return near_share(Points(points), bumps.centers, _extents(kernel, bumps, depth)) <= most


def solve_sparse(
    kernel: Kernel,
    bumps: Bumps,
    rows: Rows,
    ridge: float,
    *,
    depth: float,
    steps: int,
    start: np.ndarray | None = None,
) -> Solution:
    """Minimise the squared errors plus `ridge` times the squared weights.

    Kernels below exp(-depth) count as zero. The search takes at most `steps`, from `start`.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    # The polynomial takes all that it can, and the weights fit what is orthogonal to it.
    basis, sizes, turn = np.linalg.svd(rows.trust[:, None] * rows.terms, full_matrices=False)
    is_kept = sizes > _TOLERANCE * sizes.max(initial=0)
    basis, values = basis[:, is_kept], rows.trust[:, None] * rows.values
    taken = basis.T @ values
    values = values - basis @ taken
    half, products = _normal_equations(kernel, bumps, rows, np.hstack([basis, values]), depth)
    coupling, right = np.hsplit(products, [basis.shape[1]])
    size = 2 * half.diagonal().mean() or 1.0
    damping, other_half = max(ridge, _LEAST_RIDGE * size), half.T

    def multiply(weights: np.ndarray) -> np.ndarray:
        return (
            half @ weights
            + other_half @ weights
            + damping * weights
            - coupling @ (coupling.T @ weights)
        )

    inverse = _block_inverses(half, bumps, max(ridge, _RIDGE_OF_A_BLOCK * size))
    matrix, preconditioner = (
        LinearOperator(half.shape, f, dtype=float) for f in (multiply, inverse)
    )
    start = np.zeros_like(right) if start is None else start
    found = [
        cg(matrix, column, first, rtol=_TOLERANCE, maxiter=steps, M=preconditioner)
        for column, first in zip(right.T, start.T, strict=True)
    ]
    weights = np.stack([column for column, _ in found], axis=1)
    coefficients = (turn[is_kept].T / sizes[is_kept]) @ (taken - coupling.T @ weights)
    total = (values**2).sum(0)
    cost, price = total - (weights * right).sum(0), (damping - ridge) * (weights**2).sum(0)
    is_damped = bool((price > 1e-4 * cost + 1e-11 * total).any())
    return Solution(weights, coefficients, not any(code for _, code in found), is_damped)


def _extents(kernel: Kernel, bumps: Bumps, depth: float) -> np.ndarray:
    with np.errstate(all="ignore"):
        return bumps.extents(kernel.horizon_at(depth))


def _halves(points: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """These rows, cut across the longest side of their points."""
    along = points[rows, np.ptp(points[rows], axis=0).argmax()]
    return np.array_split(rows[np.argpartition(along, len(rows) // 2)], 2)


def _normal_equations(
    kernel: Kernel, bumps: Bumps, rows: Rows, columns: np.ndarray, depth: float
) -> tuple[Any, np.ndarray]:
    """For the design matrix A: a sparse upper triangle H with H + H' = A'A, and A' columns."""
    from scipy.sparse import csr_array

    centers, extents = bumps.centers.rounded, _extents(kernel, bumps, depth)
    (count, dimension), places = centers.shape, rows.points / _usual_sides(bumps)
    matrices = as_matrices(bumps.epsilon, count, dimension).transpose(1, 2, 0)
    most_rows = np.clip(_CENTRES_IN_A_RUN * len(places) / count, *_ROWS_IN_A_RUN)
    products, done = np.zeros((count, columns.shape[1])), 0

    def kernels_at(points: np.ndarray, near: np.ndarray) -> Iterator[np.ndarray]:
        axes, matrix = (
            np.ascontiguousarray(centers[near].T),
            np.ascontiguousarray(matrices[..., near]),
        )
        for block in np.array_split(points, 1 + len(points) * len(near) // _PAIRS_IN_A_BLOCK):
            offsets = [block[:, i, None] - axes[i] for i in range(dimension)]
            s2 = squared_lengths(turned_offsets(offsets, matrix))
            # Numbers that underflow slow a processor down many times over.
            yield kernel(np.minimum(s2, (2 * kernel.horizon_at(depth)) ** 2))

    def over(run: np.ndarray, near: np.ndarray) -> Any:
        nonlocal done
        points = rows.points[run]
        gaps = np.maximum(points.min(0) - centers[near], centers[near] - points.max(0))
        near = near[~(gaps > extents[near]).any(1)]
        if len(run) > most_rows:
            first, second = (over(half, near) for half in _halves(places, run))
            return first + second
        design = rows.trust[run, None] * np.vstack(list(kernels_at(points, near)))
        products[near] += design.T @ columns[run]
        gram = np.triu(design.T @ design)
        gram[np.diag_indices_from(gram)] /= 2
        is_kept = gram > _NEGLIGIBLE * gram.max(initial=0)
        ends = np.zeros(count + 1, np.int32)
        ends[near + 1] = is_kept.sum(1)
        reached((done := done + len(run)) / len(places))
        entries = gram[is_kept], np.broadcast_to(near, gram.shape)[is_kept]
        return csr_array((*entries, ends.cumsum(dtype=np.int32)), shape=(count, count))

    return over(np.arange(len(places)), np.arange(count, dtype=np.int32)), products


def _usual_sides(bumps: Bumps) -> np.ndarray:
    """The lengths (d,) that make axes in unlike units alike."""
    return np.median(bumps.extents(1.0), axis=0)


def _block_inverses(half: Any, bumps: Bumps, ridge: float) -> Callable[[np.ndarray], np.ndarray]:
    """Additive Schwarz: the sum of the inverses of overlapping blocks of the matrix."""
    from scipy.linalg import blas, lapack
    from scipy.spatial import KDTree

    places = bumps.centers.rounded / _usual_sides(bumps)
    tree, cores, blocks = KDTree(places), [np.arange(len(places))], []
    while len(cores[0]) > _CORE:
        cores = [part for core in cores for part in _halves(places, core)]
    for core in cores:
        members = np.union1d(core, tree.query(places[core].mean(0), min(_BLOCK, len(places)))[1])
        matrix = half[members][:, members].toarray()
        matrix[np.diag_indices_from(matrix)] += matrix.diagonal() * (1 + _RIDGE_OF_A_BLOCK) + ridge
        inverse = lapack.dpotri(lapack.dpotrf(matrix)[0])[0]
        blocks.append((members, lapack.dtrttp(inverse)[0]))

    def apply(residual: np.ndarray) -> np.ndarray:
        total = np.zeros_like(residual)
        for members, packed in blocks:
            total[members] += blas.dspmv(len(members), 1.0, packed, residual[members])
        return total

    return apply
