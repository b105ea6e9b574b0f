"""The fit to data of which some rows are only bounds."""

from dataclasses import replace

import numpy as np

from rbfjax._core.arrays.library import EitherArray, add_at, library_for
from rbfjax._core.arrays.rows import pad_rows
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.compile import usual_promotion
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.repeats import find_repeats, label_rows, warn_of_conflicts
from rbfjax._eager.running.room import require_room
from rbfjax._eager.running.sizes import in_size_class, trimmed
from rbfjax._inputs.problem import Problem
from rbfjax._inputs.request import Request
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.bounded import solve_bounded

_LEAST_SIZE = 128


def check_bounded(request: Request) -> None:
    """Refuse at once what cannot be fitted within bounds."""
    problem = request.problem
    count, dimension = problem.x.shape
    if request.centers is not None or request.method not in ("auto", "dense"):
        raise ValueError("lower= and upper= need the dense fit; leave out centers= and method=")
    kernel = find_kernel(problem.kernel)
    if kernel.least_degree is not None and not kernel.is_definite(problem.degree, dimension):
        raise ValueError(
            f"the kernel {problem.kernel!r} is not definite at degree {problem.degree} in "
            f"{dimension} dimensions, so no function is the smoothest within lower= and upper=; "
            "use its default degree, or the default kernel"
        )
    what, cure = f"a fit of {count:,} rows with bounds", "use fewer rows, or fit region by region"
    require_room(count, problem.inner_dtype, 6, what, cure)
    if not is_traced(problem, request.bounds):
        _refuse_contradictions(problem, request.bounds)


@usual_promotion()
def fit_bounded(problem: Problem, epsilon: EitherArray, bounds: EitherArray) -> Dense:
    is_bound = library_for(bounds).isfinite(bounds).any(1)
    single = problem if is_traced(problem.x) else _without_repeats(problem, is_bound)
    setting, values = in_size_class(single, epsilon)
    size = len(values)
    sizes = (*(size // part for part in (4, 2) if size // part >= _LEAST_SIZE), size)
    if not is_traced(is_bound):
        sizes = (next(each for each in sizes if each >= is_bound.sum()),)
    model = solve_bounded(setting, values, pad_rows(problem.inner(bounds), size), sizes=sizes)
    return trimmed(replace(model, smoothing=setting.smoothing), len(problem.x))


def _refuse_contradictions(problem: Problem, bounds: EitherArray) -> None:
    values = problem.y.reshape(-1)
    is_exact = ~np.isfinite(bounds).any(1) & (problem.smoothing == 0)
    places = label_rows(problem.x)
    # Data that disagree with each other are averaged, so each is set against the bounds alone.
    for side, sign in enumerate((1, -1)):
        limits = sign * np.where(is_exact, values, bounds[:, 1 - side].astype(values.dtype))
        order = np.lexsort((limits, places))
        others = order[np.searchsorted(places[order], places)]
        rows = np.flatnonzero(sign * bounds[:, side].astype(values.dtype) > limits[others])
        if len(rows):
            first, second = sorted(problem.rows[[rows[0], others[rows[0]]]])
            raise ValueError(
                f"the bounds cannot be met: rows {first} and {second} are at one point, and no "
                "value there suits both; mend one of them, or leave it out"
            )


def _without_repeats(problem: Problem, is_bound: EitherArray) -> Problem:
    """The first exact row at each place stands for the others. Which those are may be traced."""
    groups = find_repeats(problem, by_values=not is_traced(problem.y))
    if groups.max() + 1 == len(groups):
        return problem
    kept = np.ones(len(groups), bool) if problem.kept is None else problem.kept
    is_exact, values = kept & ~is_bound & (problem.smoothing == 0), problem.inner(problem.y)
    warn_of_conflicts(values, 1 - is_exact, problem.rows, groups)
    library, flat = library_for(is_exact, values), values.reshape(-1)
    totals, counts = (
        add_at(np.zeros(len(groups), flat.dtype), groups, is_exact * each)[groups]
        for each in (flat, np.ones(len(groups), flat.dtype))
    )
    order = np.argsort(groups, kind="stable")
    before = library.cumsum(is_exact[order]) - is_exact[order]
    is_first = before[np.argsort(order)] == before[np.searchsorted(groups[order], groups)]
    means = library.where(is_exact, totals / library.maximum(counts, 1), flat)
    return replace(problem, y=means.reshape(values.shape), kept=kept & (is_first | ~is_exact))
