"""Backing off where the whole set is harder than the subsets that options were chosen on."""

from dataclasses import replace

import numpy as np

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.tracing import is_traced
from rbfjax._fitting.methods import solved
from rbfjax._inputs.problem import Problem
from rbfjax._inputs.request import Request
from rbfjax._models.local.model import Local
from rbfjax._models.status import Status
from rbfjax._models.sums.dense import Dense

_MOST_RETREATS = 5


def solved_with_care(request: Request) -> Dense | Local:
    """`solved`, with chosen options made safer for as long as the solve fails."""
    model, problem, epsilon = solved(request), request.problem, request.epsilon
    has_width = "epsilon" in request.automatic and find_kernel(problem.kernel).reach is not None
    has_smoothing = "smoothing" in request.automatic
    for _ in range(_MOST_RETREATS if has_width or has_smoothing else 0):
        if is_traced(model) or model.status not in (Status.INACCURATE, Status.UNCONVERGED):
            break
        if has_width and epsilon is not None:
            epsilon = epsilon * 1.5
        if has_smoothing:
            # Four such steps reach the smoothing at which even pure noise is solved accurately.
            growth = float(np.finfo(problem.inner_dtype).eps) ** (-1 / 12)
            smoothing = growth * max(problem.smoothing, _rounding_of_matrix(problem, model.epsilon))
            problem = replace(problem, smoothing=np.asarray(smoothing))
        model = solved(replace(request, problem=problem, epsilon=epsilon))
    return model


def _rounding_of_matrix(problem: Problem, epsilon: EitherArray) -> float:
    extent = np.linalg.norm(np.ptp(problem.stretched(problem.x), axis=0))
    squares = ((float(epsilon) * extent * np.array([0, 0.5, 1])) ** 2).astype(problem.inner_dtype)
    return float(
        abs(find_kernel(problem.kernel)(squares)).max() * np.finfo(problem.inner_dtype).eps
    )
