"""The points that options are tried on: all of a small set, or neighbourhoods of a large one."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from rbfjax._choosing.spectrum import Spectrum, decompose, weighted_bases
from rbfjax._fitting.exact import Setting
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.repeats import find_repeats, merge_groups
from rbfjax._kernels.polynomial import count_terms
from rbfjax._kernels.radial import KernelLike
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.neighbours import workers_for

_POINTS_IN_A_SUBSET = 256
_MOST_SUBSETS = 12
_POINTS_IN_A_MEAN = 8


@dataclass(frozen=True, eq=False)
class Places:
    """A problem with one point at each place, so that no point is predicted by its own repeat."""

    problem: Problem
    counts: np.ndarray  # (n,): the rows of the data that each point is the mean of.

    @classmethod
    def of(cls, problem: Problem) -> Self:
        groups = find_repeats(replace(problem, smoothing=np.zeros(())))
        return cls(problem, np.ones(len(groups)))._merged(groups)

    def coarser(self) -> Self:
        """Means of nearby points, which keep the noise per area that thinning would change."""
        from scipy.spatial import KDTree

        points, order = _canonical(self.problem)
        seeds = np.random.default_rng(0).permutation(order)[::_POINTS_IN_A_MEAN]
        nearest = KDTree(points[seeds]).query(points, workers=workers_for(points))[1]
        return self._merged(np.unique(nearest, return_inverse=True)[1])

    def _merged(self, groups: np.ndarray) -> Self:
        if groups.max() + 1 == len(groups):
            return self
        return type(self)(merge_groups(self.problem, groups), np.bincount(groups, self.counts))


@dataclass(frozen=True, eq=False)
class Subsets:
    """Equally large sets of points, stacked on a leading axis."""

    settings: Setting
    bases: np.ndarray  # (b, n, terms)
    columns: np.ndarray  # (b, n, columns)
    trust: np.ndarray  # (b, n)
    points: np.ndarray  # (b, n, d): as given.

    @classmethod
    def of(cls, places: Places, most_points: int, degree: int, units: Any) -> Self:
        """All the points if there are `most_points` at most, for polynomials up to `degree`.

        The values are divided by `units`.
        """
        problem, count = places.problem, len(places.counts)
        problem = replace(problem, smoothing=np.broadcast_to(problem.smoothing, count))
        index = np.arange(count)[None] if count <= most_points else _neighbourhoods(problem)
        columns = to_columns(problem.y)[index].astype(float)
        if problem.degree >= 0:
            columns -= columns.mean(1, keepdims=True)

        # Placed together, all have a residue or none has; each then gets an origin of its own.
        joint = Setting.of(problem.take(index.ravel()), np.ones(()))
        settings = replace(
            jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(index), *leaf.shape)), joint),
            points=jax.tree.map(lambda part: part.reshape(*index.shape, -1), joint.points),
            origin=problem.x[index].mean(1, dtype=float).astype(problem.dtype),
            smoothing=joint.smoothing.reshape(index.shape),
        )
        trust = np.sqrt(places.counts[index]).astype(problem.dtype)
        # No scale changes the polynomials' span, so one basis serves the whole search.
        bases = np.asarray(weighted_bases(replace(settings, degree=degree), trust))
        return cls(
            settings, bases, (columns / units).astype(problem.dtype), trust, problem.x[index]
        )

    def spectrum(self, kernel: KernelLike, degree: int, epsilon: Any, scale: Any) -> Spectrum:
        def for_each(option: Any) -> Any:
            return np.full((len(self.trust), *np.shape(option)), option, self.trust.dtype)

        scales = None if scale is None else for_each(scale)
        settings = replace(self.settings, kernel=kernel, epsilon=for_each(epsilon), scale=scales)
        is_used = np.arange(self.bases.shape[-1]) < count_terms(self.points.shape[-1], degree)
        return decompose(settings, self.bases * is_used, self.columns, self.trust)


def _neighbourhoods(problem: Problem) -> np.ndarray:
    """The nearest points to a few seeds. A random sample would be sparser than the data."""
    points, order = _canonical(problem)
    points, random = points[order], np.random.default_rng(0)
    is_unused = np.ones(len(points), bool)
    subsets = []
    for _ in range(min(_MOST_SUBSETS, -(-len(points) // _POINTS_IN_A_SUBSET))):
        offsets = points - points[random.choice(np.flatnonzero(is_unused))]
        squares = np.einsum("nd,nd->n", offsets, offsets)
        nearest = np.argpartition(squares, _POINTS_IN_A_SUBSET)[:_POINTS_IN_A_SUBSET]
        is_unused[nearest] = False
        subsets.append(order[nearest])
    return np.stack(subsets)


def _canonical(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates, and an order for them, that depend on neither the units nor the rows' order."""
    points = problem.stretched(problem.x)
    points = points - points.min(0)
    # Rounded, so that ties between a grid's equal distances break alike in any units.
    points = np.round(points * (2**24 / points.max()))
    return points, np.lexsort(points.T[::-1])
