"""Choosing the options that are "auto"."""

from dataclasses import replace
from functools import partial

import numpy as np

from rbfjax._choosing.places import Places
from rbfjax._choosing.subsets import choose_subsets
from rbfjax._choosing.survey import Survey
from rbfjax._choosing.trials import Search, Trial, degree_for
from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.kernels.polynomial import count_terms
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.patches.local_plan import why_not_local
from rbfjax._host.progress import stage
from rbfjax._inputs.problem import Problem
from rbfjax._inputs.request import Request
from rbfjax._inputs.scores import Score

# With its width, the multiquadric runs from rough to very smooth, and the exponential from pure
# noise to rough; the others have none to get wrong. Errors are multiplied by these numbers, for
# faults that validation does not see: "linear" and "cubic" stray further in gaps.
_KERNELS = {
    "multiquadric": 1.0,
    "thin_plate_spline": 1.0,
    "linear": 1.02,
    "cubic": 1.1,
    "exponential": 1.0,
}
_KERNELS_FOR_NO_POLYNOMIAL = {"inverse_multiquadric": 1.0, "matern32": 1.0, "exponential": 1.0}
# With a length for each of many axes, the likelihood decides. These prices in -2 ln likelihood keep
# the first unless another is clearly better, since it is seldom far from the best.
_KERNELS_FOR_LENGTHS = {
    "matern52": 0.0,
    "multiquadric": 10.0,
    "gaussian": 10.0,
    "matern32": 4.0,
    "exponential": 4.0,
}
# Up to here axes are stretched in turn, and beyond it all at once.
_MOST_AXES_IN_TURN = 3

_MOST_POINTS_AT_ONCE = 500
# Subsets that are smoothed down to fewer parameters than this are too small to show the signal.
_LEAST_FREEDOM = 12


def with_choices(request: Request, weights: np.ndarray | None = None) -> Request:
    """The request, with each of its options that is "auto" chosen.

    Row i counts as `weights[i]` repeats, and a chosen smoothing is that of a row of weight 1.
    """
    problem, epsilon, asked = request.problem, request.epsilon, request.automatic
    if not asked:
        return request
    require_concrete(f"{max(asked)}='auto'", problem, epsilon)
    width = None if epsilon is None else float(epsilon)
    with stage("choosing"):
        best = _choose(request.data, weights, asked, width, request.degree, request.score)
    smoothing = np.asarray(best.smoothing) if "smoothing" in asked else problem.smoothing
    chosen = replace(
        problem, kernel=best.kernel, degree=best.degree, smoothing=smoothing, scale=best.scale
    )
    has_shape = find_kernel(best.kernel).reach is not None
    return replace(
        request, problem=chosen, epsilon=np.asarray(best.epsilon) if has_shape else epsilon
    )


def require_concrete(what: str, problem: Problem, *others: object) -> None:
    if is_traced(problem.x, problem.y, problem.smoothing, problem.scale, others):
        raise ValueError(
            f"{what} must see the data, which jit, grad and vmap hide; fit once outside them, "
            "and pass that model's kernel, epsilon, smoothing and scale inside"
        )


def _choose(
    problem: Problem,
    weights: np.ndarray | None,
    asked: frozenset[str],
    epsilon: float | None,
    degree: int | None,
    score: Score,
) -> Trial:
    weights = None if weights is None else weights[problem.rows]
    if "scale" in asked:
        spread = _spread(problem.x, weights)
        problem = replace(problem, scale=np.where(np.ptp(problem.x, axis=0) > 0, spread, 1))
    places = Places.of(problem, weights)
    kernels = _candidates(places.problem, "kernel" in asked, degree)
    columns = to_columns(problem.y)
    has_lengths = "scale" in asked and score.is_likelihood and np.ptp(columns, axis=0).any()
    priced = _for_lengths(places.problem, "kernel" in asked, degree) if has_lengths else {}
    spread = _spread(columns, weights)
    units = np.where(np.ptp(columns, axis=0) > 0, spread, np.maximum(abs(columns[0]), 1))
    most_points = score.most_points or _MOST_POINTS_AT_ONCE
    highest = max(degree_for(kernel, degree) for kernel in kernels)
    while True:
        is_whole = len(places.counts) <= most_points
        is_surveyed = not is_whole and not why_not_local(problem)
        search = Search(
            subsets=choose_subsets(places, most_points, highest, units),
            problem=places.problem,
            asked=asked,
            epsilon=epsilon,
            degree=degree,
            score=score,
            folds=score.rows_of_folds(places.problem.rows),
            may_be_exact=len(places.counts) == len(problem.x),
            survey=partial(Survey, places, degree=highest, units=units) if is_surveyed else None,
        )
        best = search.best_lengths(priced) if priced else search.best_of(kernels)
        if is_whole or "smoothing" not in asked or best.freedom >= _LEAST_FREEDOM:
            return best
        places = places.coarser()


def _spread(columns: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    columns = columns.astype(float)
    return np.average((columns - np.average(columns, 0, weights)) ** 2, 0, weights) ** 0.5


def _candidates(problem: Problem, is_free: bool, degree: int | None) -> dict[KernelLike, float]:
    count, dimension = problem.x.shape
    kernels: dict[KernelLike, float] = {problem.kernel: 1.0}
    if is_free:
        named = _KERNELS_FOR_NO_POLYNOMIAL if degree == -1 else _KERNELS
        kernels = {
            name: handicap
            for name, handicap in named.items()
            if degree is None or find_kernel(name).is_definite(degree, dimension)
        }
    require_enough(problem, min(degree_for(kernel, degree) for kernel in kernels))
    return {
        kernel: handicap
        for kernel, handicap in kernels.items()
        if count >= _least_points(dimension, degree_for(kernel, degree))
    }


def _for_lengths(problem: Problem, is_free: bool, degree: int | None) -> dict[KernelLike, float]:
    """The kernels whose lengths are to be found by descent, if any, with their prices."""
    dimension = problem.x.shape[1]
    prices = _KERNELS_FOR_LENGTHS if is_free else {problem.kernel: 0.0}
    return {
        kernel: price
        for kernel, price in prices.items()
        if dimension > _MOST_AXES_IN_TURN
        and find_kernel(kernel).is_definite(degree_for(kernel, degree), dimension)
    }


def _least_points(dimension: int, degree: int) -> int:
    return count_terms(dimension, degree) + 2


def require_enough(problem: Problem, degree: int) -> None:
    count, dimension = problem.x.shape
    if count < (least := _least_points(dimension, degree)):
        raise ValueError(
            f"validation needs at least {least} distinct points, and x has {count}; "
            "add points, or give the options yourself"
        )
