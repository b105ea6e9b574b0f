"""What a fit would miss each point by, had it not seen that point."""

from dataclasses import replace
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._choosing.local_residuals import local_residuals
from rbfjax._choosing.search import with_choices
from rbfjax._core.arrays.columns import from_columns, to_columns
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.rows import spread, where_rows
from rbfjax._core.programs.float64 import in_float64
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.merging import merge_groups
from rbfjax._eager.layout.repeats import find_repeats
from rbfjax._eager.layout.spacing import dense_epsilon
from rbfjax._eager.running.placing import is_eager, on_device, on_host
from rbfjax._eager.running.reporting import reported
from rbfjax._eager.running.sizes import first_rows, in_size_class
from rbfjax._fitting.dense import fit_least_squares, require_room_for_centers
from rbfjax._fitting.methods import epsilon_for_centers
from rbfjax._fitting.solvers.checks import takes_local
from rbfjax._host.progress import progress_bar
from rbfjax._host.warnings import warn
from rbfjax._inputs.arrays import name_rows
from rbfjax._inputs.problem import Problem
from rbfjax._inputs.request import FitOptions, Request, requested
from rbfjax._models.labelled import by_label
from rbfjax._models.status import nan_if_failed
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.leave_one_out import (
    left_out_beside_repeats,
    left_out_of_dense,
    left_out_of_least_squares,
)
from rbfjax._solve.setting import Setting


@by_label
def loo_residuals(x: ArrayLike, y: ArrayLike, **options: Unpack[FitOptions]) -> Array:
    """y[i] minus the fit without point i, (n, *out), without fitting n times.

    `options` are those of `fit`; a default or "auto" option is settled once, on all the points.
    Rows that `fit` leaves out give NaN. With `centers` the fit is the least-squares one.

    `method="dense"` is exact, from one factorisation, and differentiable by x, y, `epsilon`,
    `smoothing` and `scale`. `method="local"` predicts each point from its neighbours, at a cost
    linear in n; it must see x and `scale`. The default is dense while its matrices fit in memory.

    >>> print(loo_residuals([0.0, 1.0, 2.0], [0.0, 5.0, 2.0], kernel="linear").round(2))
    [-5.  4. -3.]
    """
    with progress_bar("validating", show=options.pop("progress", False)):
        request = with_choices(requested(x, y, **options))
        problem = request.problem

        def left_out(problem: Problem, epsilon: EitherArray, centers: EitherArray) -> EitherArray:
            if centers is None:
                found = _of_interpolant(problem, epsilon, request.method)
            else:
                found = _of_centers(
                    replace(request, problem=problem, epsilon=epsilon, centers=centers)
                )
            return on_host(found).astype(problem.dtype)

        residuals = in_float64(left_out, problem, request.epsilon, request.centers)

    if not is_traced(residuals) and len(needed := problem.rows[np.isnan(residuals).any(1)]):
        warn(
            f"the fit is undetermined without {name_rows(needed)}, whose residual is NaN; "
            "add points, or use a lower degree or fewer centers"
        )
    residuals = from_columns(residuals, problem.y.shape[1:], jnp.iscomplexobj(problem.y))
    return in_given_rows(residuals, request)


def in_given_rows(array: Array, request: Request) -> Array:
    """An array for the rows of a problem, among the user's with NaN in the others."""
    problem, count = request.problem, request.count
    if problem.kept is not None:
        array = where_rows(problem.kept, array, np.nan)
    if is_traced(array) or not is_eager():
        return jnp.full((count, *array.shape[1:]), jnp.nan, array.dtype).at[problem.rows].set(array)
    rows = np.full((count, *array.shape[1:]), np.nan, array.dtype)
    rows[problem.rows] = array
    return on_device(rows)


def _checked(model: Dense, residuals: Array) -> Array:
    reported(model)
    return nan_if_failed(residuals, model.code) if is_traced(residuals) else residuals


def _of_dense_fit(problem: Problem, epsilon: Array) -> tuple[Array, Array]:
    model, *padded = left_out_of_dense(*in_size_class(problem, epsilon))
    residuals, variances = first_rows(padded, len(problem.x))
    return _checked(model, residuals), variances


def _of_centers(request: Request) -> Array:
    problem = request.problem
    assert request.centers is not None
    require_room_for_centers(len(request.centers), problem.inner_dtype)
    model = on_device(fit_least_squares(problem, request.centers, epsilon_for_centers(request)))
    misfits = problem.inner(problem.y) - model(problem.x)
    setting = Setting.of(problem, model.epsilon)
    return _checked(model, left_out_of_least_squares(setting, model, misfits))


def _of_interpolant(problem: Problem, epsilon: Array | None, method: str) -> Array:
    count = len(problem.x)
    what = f"leave-one-out on {count:,} points"
    is_local = takes_local(problem, method, 5, what, "use kfold_residuals")
    problem = problem.unmasked() if is_local else problem
    groups = np.arange(count) if is_traced(problem.x) else find_repeats(problem)
    merged = problem if groups.max() + 1 == count else merge_groups(problem, groups)
    epsilon = dense_epsilon(merged) if epsilon is None else epsilon
    of_places = local_residuals if is_local and len(merged.x) > 1 else _of_dense_fit
    residuals, variances = of_places(merged, epsilon)
    if merged is not problem:
        offsets = problem.inner(problem.y - merged.y[groups])
        smoothing = spread(problem.inner(problem.smoothing), (count,))
        counts = np.ones(count) if problem.kept is None else problem.kept
        rows = to_columns(offsets), smoothing, problem.inner(counts), groups
        residuals = left_out_beside_repeats(*rows, residuals, variances)
    return residuals
