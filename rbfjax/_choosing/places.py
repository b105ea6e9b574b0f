"""The data as validation sees them: one point at each place, and clusters told from the rest."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rbfjax._eager.layout.merging import merge_groups
from rbfjax._eager.layout.neighbours import search_tree, workers_for
from rbfjax._eager.layout.repeats import find_repeats, label_rows
from rbfjax._eager.layout.spacing import spacings
from rbfjax._inputs.problem import Problem

_POINTS_IN_A_MEAN = 8
# Points form a cluster if they share a cell this much finer than the spacing of the sparse part.
_CELLS_IN_A_SPACING = 3


@dataclass(frozen=True, eq=False)
class Places:
    """A problem with one point at each place, so that no point is predicted by its own repeat."""

    problem: Problem
    counts: np.ndarray  # (n,): the rows of the data that each point is the mean of.

    @classmethod
    def of(cls, problem: Problem, weights: np.ndarray | None = None) -> Self:
        """`weights` says how many rows each point of the problem stands for already."""
        groups = find_repeats(replace(problem, smoothing=np.zeros(())))
        return cls(problem, np.ones(len(groups)) if weights is None else weights)._merged(groups)

    def coarser(self) -> Self:
        """Means of nearby points, which keep the noise per area that thinning would change."""
        points, order = self.canonical
        seeds = np.random.default_rng(0).permutation(order)[::_POINTS_IN_A_MEAN]
        nearest = search_tree(points[seeds]).query(points, workers=workers_for(points))[1]
        return self._merged(np.unique(nearest, return_inverse=True)[1])

    @cached_property
    def clusters(self) -> np.ndarray:
        """A label for each point. Only where the points are far from even do any share one."""
        points = self.canonical[0]
        typical, sparse = spacings(points)
        if sparse <= typical:
            return np.arange(len(points))
        return label_rows(np.floor(points * (_CELLS_IN_A_SPACING / sparse)))

    @cached_property
    def canonical(self) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates, and an order for them, that depend on neither units nor the rows' order."""
        points = self.problem.stretched(self.problem.x)
        points = points - points.min(0)
        # Rounded, so that ties between a grid's equal distances break alike in any units.
        points = np.round(points * (2**24 / points.max()))
        return points, np.lexsort(points.T[::-1])

    def _merged(self, groups: np.ndarray) -> Self:
        if groups.max() + 1 == len(groups):
            return self
        # Merging counts a point by 1 / smoothing.
        means = merge_groups(replace(self.problem, smoothing=1 / self.counts), groups)
        smoothing = merge_groups(self.problem, groups).smoothing
        return type(self)(replace(means, smoothing=smoothing), np.bincount(groups, self.counts))


def shares_of(clusters: np.ndarray) -> np.ndarray:
    """What each residual counts for: half goes by points, and half by the room they have."""
    _, labels, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
    return 1 + len(clusters) / len(sizes) / sizes[labels]
