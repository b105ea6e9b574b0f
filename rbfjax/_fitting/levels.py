"""Fitting the levels of a plan, coarse to fine."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from rbfjax._core.arrays.library import library_for
from rbfjax._core.arrays.points import Points
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.platform import lowering_for
from rbfjax._core.programs.tracing import is_transforming
from rbfjax._eager.calls.local import columns_at
from rbfjax._eager.patches.layout import rows_of
from rbfjax._eager.patches.local_plan import patch_degrees
from rbfjax._eager.patches.plan import Level
from rbfjax._eager.running.batches import compiled_in_batches, rows_in_a_batch
from rbfjax._eager.running.placing import is_eager, is_on_cpu, on_device, on_host
from rbfjax._host.progress import part, tracked
from rbfjax._inputs.problem import Problem
from rbfjax._models.local.model import Local
from rbfjax._solve.levels import Schedule, Steps, solve_levels
from rbfjax._solve.patches import PatchData, PatchFits, Shared, solve_patches

_PATCHES_IN_A_BATCH = 256


def fit_levels(
    blank: Local, problem: Problem, levels: list[Level], top_rows: np.ndarray, values: Any
) -> tuple[Local, list[Array]]:
    """The model with its patches fitted to real columns, and what rounding left at each level."""
    dtype, power = problem.inner_dtype, find_kernel(problem.kernel).power or 0
    degree, lower_degree = patch_degrees(problem)
    values = values.astype(dtype)
    smoothing = library_for(problem.smoothing).broadcast_to(problem.smoothing, (len(values),))
    if is_transforming() and levels:
        return _in_one_loop(blank, problem, levels, values, smoothing.astype(dtype))
    is_new = np.ones(len(values), bool)
    is_new[top_rows] = False
    model, misfits = on_device(blank), []
    steps = list(enumerate(zip(levels, rows_of(levels), strict=True)))
    counts = [len(level.nodes) for level in levels]
    for depth, (level, rows) in tracked(steps, counts):
        coarser = replace(model, depth=on_device(np.array(depth, dtype)))
        # A patch's epsilon of 1 / radius scales a scale-free kernel; smoothing must follow.
        shrink = (blank.epsilon * level.radius) ** -power
        with part(0, 0.2):
            targets = _targets(coarser, level, problem.x, values, ~is_new & (smoothing > 0))
        data = PatchData(
            centers=blank.patches.centers[rows],
            targets=targets,
            smoothing=_and_zero((smoothing * shrink).astype(dtype))[level.stencils],
            is_used=level.is_used,
            degrees=np.where(level.standalone, degree, lower_degree).astype(np.int32),
        )
        shared = Shared(blank.epsilons[depth], np.asarray(level.radius, dtype), blank.scale)
        batch = rows_in_a_batch(_PATCHES_IN_A_BATCH)
        with part(0.2, 1), lowering_for("cpu") if is_eager() and is_on_cpu() else nullcontext():
            fits = compiled_in_batches(solve_patches, (problem.kernel, degree), shared, data, batch)
        model = _with_fits(model, rows, fits)
        misfits.append(fits.misfits.max(0))
        is_new[level.admitted] = False
    return model, misfits


def _in_one_loop(
    blank: Local, problem: Problem, levels: list[Level], values: Any, smoothing: Any
) -> tuple[Local, list[Array]]:
    """The same fit, for a program in which the host cannot pick out each level's rows."""
    schedule = _scheduled(blank, problem, levels)
    fits = solve_levels(
        *on_device((blank, schedule, values, smoothing)),
        degree=patch_degrees(problem)[0],
        most_patches=int(schedule.steps.count.max()),
    )
    patches = replace(blank.patches, weights=fits.weights, tails=fits.tails)
    return replace(blank, patches=patches), [fits.misfits]


def _scheduled(blank: Local, problem: Problem, levels: list[Level]) -> Schedule:
    count, dtype = len(problem.x), problem.inner_dtype
    last_needed, entries = np.full((2, count + 1), -1, np.int32)
    for depth, level in enumerate(levels):
        last_needed[level.stencils[~level.standalone]] = depth
        entries[level.admitted] = depth
    last_needed = last_needed[:-1]
    probes = np.argsort(-last_needed, kind="stable")[: (last_needed >= 0).sum()].astype(np.int32)
    zero = count + len(probes)
    rows_of_left = np.full(count + 1, zero, np.int32)
    rows_of_left[probes] = count + np.arange(len(probes))
    stencils, standalone, is_used = (
        np.concatenate([getattr(level, name) for level in levels])
        for name in ("stencils", "standalone", "is_used")
    )
    depths = np.arange(len(levels), dtype=np.int32)
    counts = np.array([len(level.nodes) for level in levels], np.int32)
    radii = np.array([level.radius for level in levels], dtype)
    awaited = np.array([(last_needed > depth).sum() for depth in depths], np.int32)
    return Schedule(
        Steps(depths, radii, counts.cumsum(dtype=np.int32) - counts, counts, awaited),
        probes=probes,
        places=blank._as_placed(Points.split(problem.x[probes], dtype)),
        entries=entries[probes],
        sources=np.where(standalone[:, None] & (stencils >= 0), stencils, rows_of_left[stencils]),
        is_used=is_used,
        degrees=np.where(standalone, *patch_degrees(problem)).astype(np.int32),
    )


def _targets(coarser: Local, level: Level, x: Any, values: Any, is_kept: Any) -> Any:
    """What each patch is to fit (p, k, columns): the values, or what coarser levels left of them.

    What smoothing has left at a settled point is meant to stay, and is not fitted a second time.
    """
    is_needed = np.zeros(len(values) + 1, bool)
    is_needed[level.stencils[~level.standalone]] = True
    needed = np.flatnonzero(is_needed[:-1])
    left = values[needed] - columns_at(coarser, x[needed]) if len(needed) else values[:0]
    library = library_for(left, is_kept)
    choices = library.concatenate([values, library.where(is_kept[needed, None], 0, left)])
    rows_of_left = np.append(len(values) + np.cumsum(is_needed[:-1]) - 1, -1)
    rows = np.where(level.standalone[:, None], level.stencils, rows_of_left[level.stencils])
    return _and_zero(choices)[rows]


def _and_zero(rows: Any) -> Any:
    """With a last row of zeros, for stencils to find at -1."""
    return library_for(rows).pad(rows, [(0, 1)] + [(0, 0)] * (rows.ndim - 1))


def _with_fits(model: Local, rows: slice, fits: PatchFits) -> Local:
    def put(table: Any, piece: Any) -> Array:
        table = on_host(table)
        pieces = [table[: rows.start], piece, table[rows.stop :]]
        return on_device(library_for(table, piece).concatenate(pieces))

    weights, tails = put(model.patches.weights, fits.weights), put(model.patches.tails, fits.tails)
    return replace(model, patches=replace(model.patches, weights=weights, tails=tails))
