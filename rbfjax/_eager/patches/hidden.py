"""Leaving out the coarse patches that finer ones hide from every query."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from rbfjax._eager.patches.ordering import pack
from rbfjax._eager.patches.plan import Level, balls_over
from rbfjax._models.local import simplex


def without_hidden(levels: list[Level], points: np.ndarray) -> list[Level]:
    """Levels that give the same function, for the points (n, d) that they were planned on."""
    return [_in_view(coarse, fine, points) for coarse, fine in pairwise(levels)] + levels[-1:]


def _in_view(coarse: Level, fine: Level, points: np.ndarray) -> Level:
    if coarse.radius != 2 * fine.radius or not fine.standalone.any():
        return coarse
    dimension = points.shape[1]
    # A coarse node is a fine one too, and its ball meets those within three of their radii.
    steps = np.indices((9,) * dimension).reshape(dimension, -1).T - 4
    steps = steps[1 - simplex.closeness(list(steps.T)) <= 3**2 + 1e-6]
    around = (2 * coarse.nodes.astype(np.int64)[:, None] + steps).reshape(-1, dimension)
    is_covered = _are_among(around, fine.nodes[fine.standalone]).reshape(-1, len(steps)).all(1)
    # A patch that does not stand alone is fitted to what the coarse ones leave at its points.
    rows = np.unique(fine.stencils[~fine.standalone])
    if len(rows := rows[rows >= 0]):
        needed = balls_over(points[rows] @ simplex.skew(dimension) / coarse.radius)[1]
        is_covered &= ~_are_among(coarse.nodes, needed)
    if is_covered.all():
        return coarse
    names = ("nodes", "positions", "stencils", "standalone", "guard_radii")
    return replace(coarse, **{name: getattr(coarse, name)[~is_covered] for name in names})


def _are_among(nodes: np.ndarray, others: np.ndarray) -> np.ndarray:
    numbers = pack(np.concatenate([nodes, others])).astype(np.int64)
    return np.isin(numbers[: len(nodes)], numbers[len(nodes) :])
