"""Averaging the points that smoothing blurs together anyway."""

import numpy as np

from rbfjax._core.kernels.radial import find_kernel
from rbfjax._eager.host.fit import is_settled
from rbfjax._eager.patches.coarse import MOST_TOP_POINTS
from rbfjax._eager.patches.ordering import Cells
from rbfjax._inputs.problem import Problem


def blurred_groups(problem: Problem, points: np.ndarray, epsilon: np.ndarray) -> np.ndarray | None:
    """Heavy smoothing spans more points than a patch holds; their means bring that within reach."""
    if not is_settled(problem, epsilon) or not problem.smoothing.any():
        return None
    groups = _groups_in(problem, Cells.over(points), epsilon)
    if groups.max() < min(4 * MOST_TOP_POINTS, len(groups) / 2):
        # It is best if the top can fit them all, with as little room to spare as may be.
        others = [Cells.over(points, widening) for widening in (2 ** (1 / 3), 2 ** (2 / 3))]
        choices = [groups, *(_groups_in(problem, cells, epsilon) for cells in others)]
        groups = max((c for c in choices if c.max() < MOST_TOP_POINTS), key=np.max, default=groups)
    return None if groups.max() + 1 == len(groups) else groups


def _groups_in(problem: Problem, cells: Cells, epsilon: np.ndarray) -> np.ndarray:
    """Group by the largest cells whose means are noisier than the surface is bent across them."""
    with np.errstate(divide="ignore"):
        trust = np.broadcast_to(1 / problem.smoothing, len(problem.x))
    widths = epsilon * cells.finest * 2.0 ** np.arange(cells.root)
    values = find_kernel(problem.kernel)((np.arange(3)[:, None] * widths) ** 2)
    # The variance of a second difference, were the kernel a covariance and smoothing the noise.
    bending = abs(3 * values[0] - 4 * values[1] + values[2]) / 3

    trust, opens_group = trust[cells.curve], np.ones(len(cells.curve), bool)
    for rank in range(max(0, cells.ranks.min()), cells.root):
        if opens_group.sum() <= MOST_TOP_POINTS:
            break
        opens_cell = cells.ranks >= rank
        is_blurred = 1 / np.add.reduceat(trust, np.flatnonzero(opens_cell)) > bending[rank]
        opens_group &= opens_cell | ~is_blurred[np.cumsum(opens_cell) - 1]
    groups = np.empty(len(problem.x), np.intp)
    groups[cells.strays] = opens_group.sum() + np.arange(len(cells.strays))
    groups[cells.curve] = np.cumsum(opens_group) - 1
    return groups
