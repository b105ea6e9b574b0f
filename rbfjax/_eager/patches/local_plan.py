"""All of a local fit that does not depend on the values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.precision import FLOAT64
from rbfjax._core.arrays.rows import pad_rows, spread
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.host.fit import is_settled
from rbfjax._eager.layout.merging import merge_groups
from rbfjax._eager.layout.neighbours import search_tree
from rbfjax._eager.layout.spacing import default_epsilon
from rbfjax._eager.patches.binning import blurred_groups
from rbfjax._eager.patches.coarse import can_take_all, least_top_gap, resolution
from rbfjax._eager.patches.gaps import find_gaps
from rbfjax._eager.patches.hidden import without_hidden
from rbfjax._eager.patches.layout import Frame
from rbfjax._eager.patches.ordering import Cells
from rbfjax._eager.patches.plan import PATCH_SIZES, Level, plan_levels
from rbfjax._eager.patches.reference import Reference
from rbfjax._host.warnings import warn
from rbfjax._inputs.problem import Problem


@dataclass(frozen=True, eq=False)
class LocalPlan:
    given: Problem
    epsilon: EitherArray
    groups: np.ndarray | None  # Of the given points, if smoothing lets some be averaged.
    reference: Reference | None  # If there are gaps.
    problem: Problem  # What the patches are fitted to: the groups' means, and then the supports.
    frame: Frame
    top_rows: np.ndarray  # The points of the coarse fit.
    levels: list[Level]


def why_not_local(problem: Problem) -> str | None:
    """What stands in the way of a local fit, if anything."""
    if is_traced(problem.x, problem.scale):
        return "it must see x and scale to place its patches, and here they are traced"
    if problem.x.shape[1] not in PATCH_SIZES:
        return f"it works in up to {max(PATCH_SIZES)} dimensions, and x has {problem.x.shape[1]}"
    return None


def plan_local(given: Problem, epsilon: EitherArray | None) -> LocalPlan:
    frame = Frame.of(given)
    if epsilon is None:
        epsilon = default_epsilon(given.kernel, frame.points)
    groups = blurred_groups(given, frame.points, epsilon)
    problem = given if groups is None else merge_groups(given, groups)
    frame = frame if groups is None else Frame.of(problem)
    cells, is_whole = Cells.over(frame.points), can_take_all(problem)
    is_plain = is_whole and _suits_a_dense_fit(problem, frame, cells)
    reference = None if is_plain else _reference(problem, epsilon, frame, cells)
    if reference is not None:
        problem = _with_supports(problem, reference.supports)
        frame = frame.with_places(reference.supports)
        cells, is_whole = Cells.over(frame.points), False
    degree = max(patch_degrees(problem)[0], problem.degree)
    top_rows, levels = plan_levels(problem, frame.points, cells, degree, is_whole=is_whole)
    levels = without_hidden(levels, frame.points)
    return LocalPlan(given, epsilon, groups, reference, problem, frame, top_rows, levels)


def patch_degrees(problem: Problem) -> tuple[int, int]:
    """The polynomial's degree in a patch that stands alone, and in one that corrects.

    A small spline is flat at its edges, and a quadratic lets it curve there as the global one does.
    A correction gets no more than its kernel needs, since it may reach into a gap.
    """
    least = find_kernel(problem.kernel).least_degree
    least = -1 if least is None else least
    degree = max(problem.degree, least)
    return 2 if degree >= 1 else degree, max(least, min(degree, 0))


def _suits_a_dense_fit(problem: Problem, frame: Frame, cells: Cells) -> bool:
    """Whether one resolves all of these few points."""
    least = max(least_top_gap(problem, is_whole=True), resolution(problem, problem.inner_dtype))
    closest = search_tree(frame.points).query(frame.points, [2])[0].min()
    return bool(closest > least * cells.radius)


def _reference(problem: Problem, epsilon: Any, frame: Frame, cells: Cells) -> Reference | None:
    gaps = find_gaps(frame.points, cells, resolution(problem, float))
    if gaps is None:
        return None
    if problem.inner_dtype != FLOAT64 and not is_settled(problem, epsilon):
        warn(
            "x has wide gaps, across which a local fit with a traced smoothing, epsilon or kernel "
            "may stray from the global fit on a device with no float64; pass those as constants"
        )
        return None
    places = frame.places(gaps.supports), frame.places(gaps.checkpoints)
    return Reference(problem, epsilon, *places, cells.curve, gaps.rows, gaps.fewer_rows)


def _with_supports(problem: Problem, supports: np.ndarray) -> Problem:
    """They are fitted exactly, since the reference that gives their values is smoothed already."""
    smoothing, count = problem.smoothing, len(problem.x) + len(supports)
    if is_traced(smoothing) or smoothing.ndim or smoothing:
        smoothing = pad_rows(spread(smoothing, (len(problem.x),)), count, "constant")
    rows = np.pad(problem.rows, (0, len(supports)), constant_values=-1)
    x = np.vstack([problem.x, supports])
    return replace(problem, x=x, y=np.zeros(count), smoothing=smoothing, rows=rows)
