"""Fitting the levels of a plan, coarse to fine."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from rbfjax._fitting.exact import fit_exact, tolerance
from rbfjax._fitting.local.binning import bin_smoothed
from rbfjax._fitting.local.layout import Frame, lay_out, rows_of
from rbfjax._fitting.local.patch_systems import PatchData, PatchFits, solve_patches
from rbfjax._fitting.local.plan import PATCH_SIZES, Level, plan_levels
from rbfjax._fitting.local.top import MOST_TOP_POINTS
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.spacing import default_epsilon, gentlest_epsilon, is_scale_free
from rbfjax._kernels.radial import find_kernel
from rbfjax._models.autodiff import differentiable_jet
from rbfjax._models.dense import Dense
from rbfjax._models.local.patches import Local
from rbfjax._models.status import Status
from rbfjax._numerics.arrays import in_precision
from rbfjax._numerics.batches import compiled_in_batches
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.points import Points, is_traced, library_for, place

_PATCHES_IN_A_BATCH = 256
_QUERIES_IN_A_BATCH = 2048
# The relative error that rounding may leave in the top's solve.
_TOP_ACCURACY = 1e-3
# Between the top's points, as a share of their radius: in general, and if it can take them all.
_LEAST_TOP_GAP = 4e-3
_LEAST_GAP_OF_A_WHOLE_FIT = 1e-6


def why_not_local(problem: Problem) -> str | None:
    """What stands in the way of a local fit, if anything."""
    if is_traced(problem.x, problem.scale):
        return "it must see x and scale to place its patches, and here they are traced"
    if problem.x.shape[1] not in PATCH_SIZES:
        return f"it works in up to {max(PATCH_SIZES)} dimensions, and x has {problem.x.shape[1]}"
    return None


def fit_local(given: Problem, epsilon: Any) -> Local:
    """The local model of a problem whose points are distinct."""
    kernel, dtype = find_kernel(given.kernel), given.dtype
    frame = Frame.of(given)
    if epsilon is None:
        epsilon = default_epsilon(given.kernel, frame.points)
    problem = bin_smoothed(given, frame.points, epsilon)
    frame = frame if problem is given else Frame.of(problem)
    degree, lower_degree = _patch_degrees(problem)
    whole_degree = max(degree, problem.degree)
    top_rows, levels = plan_levels(frame.points, whole_degree, _least_top_gap(problem), dtype)
    top = _fit_top(problem.take(top_rows), epsilon)
    model = lay_out(top, given, epsilon, place(problem.x, dtype), frame, levels, degree)

    values = to_columns(in_precision(problem.y, dtype))
    smoothing = np.zeros(len(values)) + problem.smoothing
    centers, epsilons, model = model.patches.centers, model.epsilons, _on_device(model)
    is_new = np.ones(len(values), bool)
    is_new[top_rows] = False
    misfits = []
    for depth, (level, rows) in enumerate(zip(levels, rows_of(levels), strict=True)):
        coarser = replace(model, depth=_on_device(np.asarray(depth, dtype)))
        # A patch's epsilon of 1 / radius scales a kernel with no shape; smoothing must follow.
        shrink = (epsilon * level.radius) ** -(kernel.power or 0)
        data = PatchData(
            centers=centers[rows],
            targets=_targets(coarser, level, problem.x, values, ~is_new & (smoothing > 0)),
            smoothing=_and_zero((smoothing * shrink).astype(dtype))[level.stencils],
            is_used=level.is_used,
            degrees=np.where(level.standalone, degree, lower_degree).astype(np.int32),
        )
        shared = (epsilons[depth], np.asarray(level.radius, dtype), top.scale)
        fits = compiled_in_batches(
            solve_patches, (given.kernel, degree), shared, data, _PATCHES_IN_A_BATCH
        )
        model = _with_fits(model, rows, fits)
        misfits.append(fits.misfits)
        is_new[level.admitted] = False
    return replace(model, code=_status(top.code, misfits, values, smoothing, problem.degree))


def _patch_degrees(problem: Problem) -> tuple[int, int]:
    """The polynomial's degree in a patch that stands alone, and in one that corrects.

    A small spline is flat at its edges, and a quadratic lets it curve there as the global one does.
    A correction gets no more than its kernel needs, since it may reach into a gap.
    """
    least = find_kernel(problem.kernel).least_degree
    least = -1 if least is None else least
    degree = max(problem.degree, least)
    return 2 if degree >= 1 else degree, max(least, min(degree, 0))


def _least_top_gap(problem: Problem) -> float:
    """How close the top's points may be, as a share of their radius, for its solve to hold.

    For all but the smoothest kernels it is the same in both precisions, and so is the whole plan.
    """
    power = find_kernel(problem.kernel).power or 0
    common = _LEAST_TOP_GAP if len(problem.x) > MOST_TOP_POINTS else _LEAST_GAP_OF_A_WHOLE_FIT
    if power <= 2:
        return common
    return max(common, float(np.finfo(problem.dtype).eps / _TOP_ACCURACY) ** (1 / power))


def _fit_top(problem: Problem, epsilon: Any) -> Dense:
    if not is_scale_free(problem):
        return fit_exact(problem, epsilon)
    gentlest = gentlest_epsilon(problem.stretched(problem.x))
    smoothing = problem.smoothing * (gentlest / epsilon) ** find_kernel(problem.kernel).power
    return fit_exact(replace(problem, smoothing=smoothing), gentlest)


def _targets(coarser: Local, level: Level, x: Any, values: Any, is_settled: Any) -> Any:
    """What each patch is to fit (p, k, columns): the values, or what coarser levels left of them.

    What smoothing has left at a settled point is meant to stay, and is not fitted a second time.
    """
    is_needed = np.zeros(len(values) + 1, bool)
    is_needed[level.stencils[~level.standalone]] = True
    needed = np.flatnonzero(is_needed[:-1])
    left = values[needed]
    if len(needed) and coarser._can_chunk(x):
        left = left - coarser._in_chunks(x[needed], order=0)
    elif len(needed):
        queries = Points.split(x[needed], coarser.origin.dtype)
        left = left - compiled_in_batches(_values, (), coarser, queries, _QUERIES_IN_A_BATCH)
    choices = library_for(left, is_settled).concatenate([values, left * ~is_settled[needed, None]])
    rows_of_left = np.append(len(values) + np.cumsum(is_needed[:-1]) - 1, -1)
    rows = np.where(level.standalone[:, None], level.stencils, rows_of_left[level.stencils])
    return _and_zero(choices)[rows]


def _values(model: Local, queries: Points) -> Array:
    return differentiable_jet(0, model, queries)[0]


def _and_zero(rows: Any) -> Any:
    """With a last row of zeros, for stencils to find at -1."""
    return library_for(rows).pad(rows, [(0, 1)] + [(0, 0)] * (rows.ndim - 1))


def _on_device(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), tree
    )


def _with_fits(model: Local, rows: slice, fits: PatchFits) -> Local:
    def put(table: Any, part: Any) -> Array:
        pieces = [table, part] if is_traced(table, part) else [np.asarray(table), part]
        joined = [pieces[0][: rows.start], pieces[1], pieces[0][rows.stop :]]
        return _on_device(library_for(table, part).concatenate(joined))

    weights, tails = put(model.patches.weights, fits.weights), put(model.patches.tails, fits.tails)
    return replace(model, patches=replace(model.patches, weights=weights, tails=tails))


def _status(code: Any, misfits: list[Any], values: Any, smoothing: Any, degree: int) -> Array:
    library = library_for(code, misfits, values, smoothing)
    allowed = tolerance(values, degree)
    is_accurate = library.asarray([(misfit <= allowed).all() for misfit in misfits]).all()
    worst = library.maximum(code, library.where(is_accurate, Status.OK, Status.INACCURATE))
    is_valid = library.isfinite(values).all() & ((smoothing >= 0) & (smoothing < np.inf)).all()
    return _on_device(library.where(is_valid, worst, Status.BAD_INPUT).astype(code.dtype))
