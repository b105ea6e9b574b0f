"""The few points whose dense fit lies under all the patches."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbfjax._core.kernels.pairs import squared_lengths
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.spacing import gentlest_epsilon, is_scale_free
from rbfjax._inputs.problem import Problem

# The top takes all the points up to the first count, and otherwise the second.
MOST_TOP_POINTS = 1536
USUAL_TOP_POINTS = 512
_CANDIDATES = 3000
# The relative error that rounding may leave in a dense solve.
_ACCURACY = 1e-3
# Between the top's points, as a share of their radius: in general, and if it can take them all.
_LEAST_GAP = 4e-3
_LEAST_GAP_OF_A_WHOLE_FIT = 1e-6


def resolution(problem: Problem, dtype: Any) -> float:
    """The finest detail that a dense fit holds, as a share of its points' radius."""
    power = max(find_kernel(problem.kernel).power or 0, 2)
    return float(np.finfo(dtype).eps / _ACCURACY) ** (1 / power)


def least_top_gap(problem: Problem, *, is_whole: bool) -> float:
    """How close the top's points may be, as a share of their radius, for its solve to hold.

    For all but the smoothest kernels it is the same in both precisions.
    """
    common = _LEAST_GAP_OF_A_WHOLE_FIT if is_whole else _LEAST_GAP
    is_smooth = (find_kernel(problem.kernel).power or 0) > 2
    return max(common, resolution(problem, problem.inner_dtype)) if is_smooth else common


def can_take_all(problem: Problem) -> bool:
    """Without smoothing, more than the usual number of terms would cancel visibly in float32."""
    is_exact = not is_traced(problem.smoothing) and not problem.smoothing.any()
    is_fragile = problem.inner_dtype == np.float32 and is_exact
    return len(problem.x) <= (USUAL_TOP_POINTS if is_fragile else MOST_TOP_POINTS)


def choose_top(
    problem: Problem, points: np.ndarray, radius: float, *, is_whole: bool
) -> tuple[np.ndarray, float]:
    """Evenly spread rows of points that are given coarse to fine, and the gap between them."""
    least_gap = radius * least_top_gap(problem, is_whole=is_whole)
    most = len(points) if is_whole else USUAL_TOP_POINTS
    axes = list(points[:_CANDIDATES].T.copy())
    squares, chosen = np.full(len(axes[0]), np.inf), list[int]()
    while (farthest := squares[squares.argmax()]) > least_gap**2 and len(chosen) < most:
        # Of points that tie, as on a grid, take the first, not the one that rounding favours.
        chosen.append(int((squares >= farthest * (1 - 1e-7)).argmax()))
        offsets = [axis - axis[chosen[-1]] for axis in axes]
        np.minimum(squares, squared_lengths(offsets), out=squares)
    return np.array(chosen), max(float(farthest) ** 0.5, least_gap)


def gently(problem: Problem, epsilon: Any) -> tuple[Problem, Any]:
    """The same fit, with the epsilon that keeps a scale-free kernel's rounding small."""
    if not is_scale_free(problem):
        return problem, epsilon
    gentlest = gentlest_epsilon(problem.stretched(problem.x))
    smoothing = problem.smoothing * (gentlest / epsilon) ** find_kernel(problem.kernel).power
    return replace(problem, smoothing=smoothing), gentlest
