"""Averaging the points that smoothing blurs together anyway."""

import jax
import numpy as np

from rbfjax._fitting.local.ordering import Cells
from rbfjax._fitting.local.top import MOST_TOP_POINTS
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.repeats import merge_groups
from rbfjax._kernels.radial import find_kernel
from rbfjax._numerics.points import is_traced


def bin_smoothed(problem: Problem, points: np.ndarray, epsilon: np.ndarray) -> Problem:
    """Heavy smoothing spans more points than a patch holds; their means bring that within reach."""
    if is_traced(problem.smoothing, epsilon) or not problem.smoothing.any():
        return problem
    groups = _blurred_groups(problem, Cells.over(points), epsilon)
    if groups.max() < min(4 * MOST_TOP_POINTS, len(groups) / 2):
        # It is best if the top can fit them all, with as little room to spare as may be.
        others = [Cells.over(points, widening) for widening in (2 ** (1 / 3), 2 ** (2 / 3))]
        choices = [groups, *(_blurred_groups(problem, cells, epsilon) for cells in others)]
        groups = max((c for c in choices if c.max() < MOST_TOP_POINTS), key=np.max, default=groups)
    return problem if groups.max() + 1 == len(groups) else merge_groups(problem, groups)


def _blurred_groups(problem: Problem, cells: Cells, epsilon: np.ndarray) -> np.ndarray:
    """Group by the largest cells whose means are noisier than the surface is bent across them."""
    with np.errstate(divide="ignore"):
        trust = np.broadcast_to(1 / problem.smoothing, len(problem.x))
    widths = epsilon * cells.finest * 2.0 ** np.arange(cells.ranks)
    with jax.core.eval_context():
        squares = (np.arange(3)[:, None] * widths) ** 2
        values = np.asarray(jax.jit(find_kernel(problem.kernel))(squares), float)
    # The variance of a second difference, were the kernel a covariance and smoothing the noise.
    bending = abs(3 * values[0] - 4 * values[1] + values[2]) / 3

    labels = np.where(cells.is_outlier, -1, cells.codes)
    order = np.argsort(labels)
    labels, trust = labels[order], trust[order]
    splits = np.where(labels[1:] < 0, -1, labels[1:] ^ labels[:-1])
    opens_group = np.ones(len(order), bool)
    for rank in range(cells.ranks):
        if opens_group.sum() <= MOST_TOP_POINTS:
            break
        opens_cell = np.append(True, splits >> (rank * cells.dimension) != 0)
        is_blurred = 1 / np.add.reduceat(trust, np.flatnonzero(opens_cell)) > bending[rank]
        opens_group &= opens_cell | ~is_blurred[np.cumsum(opens_cell) - 1]
    groups = np.empty_like(order)
    groups[order] = np.cumsum(opens_group) - 1
    return groups
