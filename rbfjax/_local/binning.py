"""Averaging the points that smoothing blurs together anyway."""

import jax
import numpy as np

from rbfjax._fitting.problem import Problem
from rbfjax._fitting.repeats import merge_groups
from rbfjax._kernels import find_kernel
from rbfjax._local.ordering import Cells
from rbfjax._local.plan import MOST_TOP_POINTS
from rbfjax._points import is_traced

# A cell is averaged when the noise of its mean is still this many times the surface's own bending.
_NOISE_MARGIN = 4


def bin_smoothed(problem: Problem, points: np.ndarray, epsilon: np.ndarray) -> Problem:
    """Heavy smoothing spans more points than a patch holds; their means bring that within reach."""
    if is_traced(problem.smoothing, epsilon) or not problem.smoothing.any():
        return problem
    cells = Cells.over(points)
    with np.errstate(divide="ignore"):
        trust = np.broadcast_to(1 / problem.smoothing, len(points))
    widths = epsilon * cells.finest * 2.0 ** np.arange(cells.ranks)
    with jax.core.eval_context():
        squares = (np.arange(3)[:, None] * widths) ** 2
        values = np.asarray(jax.jit(find_kernel(problem.kernel))(squares), float)
    bending = abs(3 * values[0] - 4 * values[1] + values[2]) / 3

    order = np.argsort(cells.labels(0))
    groups, trust = np.arange(len(points)), trust[order]
    for rank in range(cells.ranks):
        labels = cells.labels(rank)[order]
        is_first = np.concatenate([[True], (labels[1:] != labels[:-1]) | (labels[1:] < 0)])
        starts, cell = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        if len(starts) < MOST_TOP_POINTS / 2:
            break
        is_blurred = 1 / np.add.reduceat(trust, starts) > _NOISE_MARGIN * bending[rank]
        groups = np.where(is_blurred[cell], starts[cell], groups)
    return merge_groups(problem, np.unique(groups, return_inverse=True)[1][np.argsort(order)])
