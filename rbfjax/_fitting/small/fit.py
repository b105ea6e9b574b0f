"""The two ways in: from a checked problem, and straight from the arguments of `fit`."""

import jax
import numpy as np

from rbfjax._fitting.problem import Problem
from rbfjax._fitting.repeats import are_apart
from rbfjax._fitting.small.plan import plan_for, plan_if_plain
from rbfjax._fitting.small.solve import solve
from rbfjax._fitting.spacing import dense_epsilon
from rbfjax._kernels.numpy_sums import squares_among
from rbfjax._models.dense import Dense
from rbfjax._models.host_copy import MOST_HOST_POINTS
from rbfjax._numerics.arrays import FLOAT64, has_x64
from rbfjax._numerics.placing import is_on_cpu, is_unplaced
from rbfjax._numerics.points import EitherArray, is_traced, place

_NUMBERS = (float, int, np.float64)
_LARGEST = float(np.finfo(np.float32).max)


@np.errstate(all="ignore")
def fit_unchecked(
    x: EitherArray,
    y: EitherArray,
    kernel: object,
    epsilon: EitherArray,
    degree: int | None,
    smoothing: EitherArray,
) -> Dense | None:
    """The model of arguments as a user gave them, if they are plain and its fit proves them sound.

    Checking them first would take several times as long as this whole fit.
    """
    if not type(x) is type(y) is np.ndarray:
        if not (_is_small_array(x) and _is_small_array(y)):
            return None
        x, y = np.asarray(x), np.asarray(y)
    if not (
        type(kernel) is str
        and (degree is None or type(degree) is int)
        and (epsilon is None or (type(epsilon) in _NUMBERS and 0 < epsilon < _LARGEST))
        and (type(smoothing) in _NUMBERS and 0 <= smoothing < _LARGEST)
        and (plan := plan_if_plain(x.shape, y.shape, x.dtype, y.dtype, kernel, degree, has_x64()))
        and is_on_cpu()
    ):
        return None
    x = x[:, None] if x.ndim == 1 else x
    points = None if x.dtype is plan.dtype is FLOAT64 else place(x, plan.dtype)
    coordinates = x.copy() if points is None else points.joined()
    squares = squares_among(coordinates)
    if not are_apart(squares, plan.count, plan.dimension):
        return None
    if epsilon is None and plan.has_width:
        rows = np.arange(plan.count)
        problem = Problem(x, y, np.array(smoothing), None, rows, kernel, plan.degree, plan.dtype)
        epsilon = dense_epsilon(problem)
    return solve(plan, x, y, points, coordinates, squares, float(epsilon or 1), smoothing, None)


def _is_small_array(array: EitherArray) -> bool:
    is_array = type(array) is np.ndarray or (isinstance(array, jax.Array) and is_unplaced(array))
    return is_array and array.shape[:1] <= (MOST_HOST_POINTS,)


@np.errstate(all="ignore")
def fit_small(problem: Problem, epsilon: EitherArray) -> Dense | None:
    """The model of a problem whose points are distinct, if the host can vouch for it."""
    if is_traced(epsilon) or callable(problem.kernel) or not (problem.is_small and is_on_cpu()):
        return None
    plan = plan_for(
        *problem.x.shape, problem.x.dtype, problem.dtype, problem.kernel, problem.degree
    )
    data = problem.x, problem.y, problem.points, problem.coordinates, problem.squares
    smoothing = problem.smoothing.astype(problem.dtype)
    return solve(plan, *data, float(epsilon), smoothing, problem.working_scale) if plan else None
