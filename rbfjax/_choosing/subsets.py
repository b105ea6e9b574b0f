"""The points that options are tried on: all of a small set, or neighbourhoods of a large one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rbfjax._choosing.places import Places, shares_of
from rbfjax._choosing.spectrum import Spectrum
from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.points import metric_of, stretch
from rbfjax._core.kernels.polynomial import count_terms, monomials, orthonormalizer
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._eager.host.sums import kernels_between
from rbfjax._inputs.problem import Problem

# In up to three dimensions, and in more. Larger ones chose no better, at the cube of the cost.
_POINTS_IN_A_SUBSET = (128, 256)
_MOST_SUBSETS = 12


@dataclass(frozen=True, eq=False)
class Subset:
    points: np.ndarray  # (n, d): centred, in float64.
    columns: np.ndarray  # (n, columns)
    smoothing: np.ndarray  # (n,): as given.
    trust: np.ndarray  # (n,): the square root of how many rows each point stands for.
    basis: np.ndarray  # (n, terms): orthonormal, of the polynomials times `trust`, by degree.
    is_settled: np.ndarray  # For each term of the polynomial, whether the basis has it.
    shares: np.ndarray  # (n,): what each residual counts for.
    surplus: int  # How many points would go if each cluster were one.
    eps: float

    @classmethod
    def of(cls, places: Places, rows: np.ndarray, degree: int, units: np.ndarray) -> Self:
        problem, trust = places.problem.take(rows), np.sqrt(places.counts[rows])
        columns = to_columns(problem.y).astype(float)
        if problem.degree >= 0:
            columns -= columns.mean(0)
        points = problem.x - problem.x.mean(0, dtype=float)
        terms = _polynomials(problem, points, degree)
        is_settled = np.count_nonzero(terms, axis=0) > 0
        basis = np.linalg.qr(trust[:, None] * terms[:, is_settled])[0]
        clusters = places.clusters[rows]
        shares, surplus = shares_of(clusters), len(rows) - len(np.unique(clusters))
        smoothing = np.broadcast_to(problem.smoothing, len(rows))
        eps = float(np.finfo(problem.inner_dtype).eps)
        return cls(
            points, columns / units, smoothing, trust, basis, is_settled, shares, surplus, eps
        )

    def spectrum(
        self, kernel: KernelLike, degree: int, epsilon: float, scale: np.ndarray | None
    ) -> Spectrum:
        points = stretch(self.points, metric_of(scale))
        matrix = kernels_between(find_kernel(kernel), points, points, epsilon)
        matrix[np.diag_indices(len(points))] += self.smoothing
        terms = self.is_settled[: count_terms(points.shape[1], degree)].sum()
        return Spectrum.of(matrix, self.basis[:, :terms], self.columns, self.trust, self.eps)


def choose_subsets(
    places: Places, most_points: int, degree: int, units: np.ndarray
) -> Sequence[Subset]:
    """All the points if there are `most_points` at most, for polynomials up to `degree`.

    The values are divided by `units`.
    """
    count = len(places.counts)
    parts = [np.arange(count)] if count <= most_points else _neighbourhoods(places, degree)
    return [Subset.of(places, rows, degree, units) for rows in parts]


def _polynomials(problem: Problem, points: np.ndarray, degree: int) -> np.ndarray:
    """No scale changes the polynomials' span, so one basis serves the whole search."""
    metric = metric_of(problem.scale)
    blur = abs(stretch(np.diag(problem.x[0]), metric)).max() * np.finfo(problem.x.dtype).eps / 2
    stretched = stretch(points, metric)
    return np.asarray(monomials(stretched, degree) @ orthonormalizer(stretched, degree, blur))


def _neighbourhoods(places: Places, degree: int) -> list[np.ndarray]:
    """The nearest points to a few seeds. A random sample would be sparser than the data."""
    points, order = places.canonical
    random, dimension = np.random.default_rng(0), points.shape[1]
    size = max(_POINTS_IN_A_SUBSET[dimension > 3], 2 * count_terms(dimension, degree))

    def among(rows: np.ndarray, most: int) -> list[np.ndarray]:
        if len(rows) <= size:
            return [rows]
        pool, is_unused, subsets = points[rows], np.ones(len(rows), bool), []
        for _ in range(min(most, -(-len(rows) // size))):
            offsets = pool - pool[random.choice(np.flatnonzero(is_unused))]
            nearest = np.argpartition(np.einsum("nd,nd->n", offsets, offsets), size)[:size]
            is_unused[nearest] = False
            subsets.append(rows[nearest])
        return subsets

    # Seeds fall where the points are, so the region around a cluster needs subsets of its own.
    thinned = order[np.sort(np.unique(places.clusters[order], return_index=True)[1])]
    is_clustered = (
        max(size // 8, 2 * count_terms(dimension, degree)) <= len(thinned) < len(order) / 2
    )
    regional = among(thinned, _MOST_SUBSETS // 3) if is_clustered else []
    return regional + among(order, _MOST_SUBSETS - len(regional))
