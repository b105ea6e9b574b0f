"""Choosing the options that are "auto"."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from rbfjax._choosing.folds import Score, check_score
from rbfjax._choosing.places import Places
from rbfjax._choosing.subsets import choose_subsets
from rbfjax._choosing.survey import Survey
from rbfjax._choosing.trials import Search, Trial, degree_for
from rbfjax._fitting.local.fit import why_not_local
from rbfjax._fitting.problem import Problem, pose
from rbfjax._host.progress import stage
from rbfjax._kernels.polynomial import count_terms
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._models.status import Status
from rbfjax._numerics.blas import one_blas_thread
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.options import automatic, check_one_epsilon
from rbfjax._numerics.points import EitherArray, is_traced

# What stands in for each option until it is chosen.
_BLANKS = {"kernel": "multiquadric", "epsilon": None, "smoothing": 0.0, "scale": None}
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

_MOST_POINTS_AT_ONCE = 500
# Subsets that are smoothed down to fewer parameters than this are too small to show the signal.
_LEAST_FREEDOM = 12
_MOST_RETREATS = 5


def settle(
    x: EitherArray,
    y: ArrayLike,
    score: ArrayLike | str = "likelihood",
    weights: np.ndarray | None = None,
    **options: Any,
) -> tuple[Problem, EitherArray | None]:
    """The problem for `fit`'s options, and its epsilon (None for the default), all chosen.

    Row i counts as `weights[i]` repeats, and a chosen smoothing is that of a row of weight 1.
    """
    asked = automatic(options)
    if options.pop("centers", None) is not None and asked:
        raise ValueError(
            f"{max(asked)}='auto' validates fits with a centre on every point, so it cannot go "
            "with centers=; give it yourself, comparing candidates by loo_residuals"
        )
    options |= {name: _BLANKS[name] for name in asked}
    epsilon = options.pop("epsilon", None)
    problem = pose(x, y, takes_mask=True, **options)
    scoring = check_score(score, len(x))
    if not asked:
        return problem, epsilon
    require_concrete(f"{max(asked)}='auto'", problem, epsilon)
    if epsilon is not None:
        epsilon = check_one_epsilon(epsilon)

    degree = None if options.get("degree") is None else problem.degree
    # Data that a jitted function closes over can be seen, so the search runs at once.
    with jax.core.eval_context(), stage("choosing"):
        best = _choose(
            problem, weights, asked, None if epsilon is None else float(epsilon), degree, scoring
        )
    smoothing = np.asarray(best.smoothing) if "smoothing" in asked else problem.smoothing
    chosen = replace(
        problem, kernel=best.kernel, degree=best.degree, smoothing=smoothing, scale=best.scale
    )
    return chosen, epsilon if find_kernel(best.kernel).reach is None else np.asarray(best.epsilon)


def require_concrete(what: str, problem: Problem, *others: object) -> None:
    if is_traced(problem.x, problem.y, problem.smoothing, problem.scale, others):
        raise ValueError(
            f"{what} must see the data, which jit, grad and vmap hide; fit once outside them, "
            "and pass that model's kernel, epsilon, smoothing and scale inside"
        )


def fit_with_care(
    fit: Callable[[Problem, Any], Any], problem: Problem, epsilon: Any, asked: set[str]
) -> Any:
    """`fit(problem, epsilon)`, backing off where the whole set is harder than its subsets were."""
    model = fit(problem, epsilon)
    has_width = "epsilon" in asked and find_kernel(problem.kernel).reach is not None
    for _ in range(_MOST_RETREATS if has_width or "smoothing" in asked else 0):
        if is_traced(model) or model.status not in (Status.INACCURATE, Status.UNCONVERGED):
            break
        if has_width:
            epsilon = epsilon * 1.5
        if "smoothing" in asked:
            # Four such steps reach the smoothing at which even pure noise is solved accurately.
            growth = float(np.finfo(problem.dtype).eps) ** (-1 / 12)
            smoothing = growth * max(problem.smoothing, _rounding_of_matrix(problem, model.epsilon))
            problem = replace(problem, smoothing=np.asarray(smoothing))
        model = fit(problem, epsilon)
    return model


def _rounding_of_matrix(problem: Problem, epsilon: EitherArray) -> float:
    extent = np.linalg.norm(np.ptp(problem.stretched(problem.x), axis=0))
    squares = ((float(epsilon) * extent * np.array([0, 0.5, 1])) ** 2).astype(problem.dtype)
    return float(abs(find_kernel(problem.kernel)(squares)).max() * np.finfo(problem.dtype).eps)


def _choose(
    problem: Problem,
    weights: np.ndarray | None,
    asked: set[str],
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
        is_small = len(search.subsets[0].points) <= _MOST_POINTS_AT_ONCE
        with one_blas_thread() if is_small else nullcontext():
            best = search.best_of(kernels)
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


def _least_points(dimension: int, degree: int) -> int:
    return count_terms(dimension, degree) + 2


def require_enough(problem: Problem, degree: int) -> None:
    count, dimension = problem.x.shape
    if count < (least := _least_points(dimension, degree)):
        raise ValueError(
            f"validation needs at least {least} distinct points, and x has {count}; "
            "add points, or give the options yourself"
        )
