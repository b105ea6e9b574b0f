"""The local fit in two steps: a plan from the points alone, then any values on that plan."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from rbfjax._fitting.exact import fit_exact, tolerance
from rbfjax._fitting.local.binning import blurred_groups
from rbfjax._fitting.local.gaps import find_gaps
from rbfjax._fitting.local.guide import Guide
from rbfjax._fitting.local.hidden import without_hidden
from rbfjax._fitting.local.host_fit import HostFit, is_settled
from rbfjax._fitting.local.layout import Frame, lay_out, padded_top, scalar
from rbfjax._fitting.local.levels import fit_levels, patch_degrees
from rbfjax._fitting.local.ordering import Cells
from rbfjax._fitting.local.plan import PATCH_SIZES, Level, plan_levels
from rbfjax._fitting.local.top import can_take_all, gently, least_top_gap, resolution
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.repeats import merge_groups
from rbfjax._fitting.spacing import default_epsilon
from rbfjax._host.progress import part
from rbfjax._host.warnings import warn
from rbfjax._models.dense import Dense
from rbfjax._models.local.patches import Local
from rbfjax._models.status import Status
from rbfjax._numerics.arrays import in_precision
from rbfjax._numerics.blas import one_blas_thread
from rbfjax._numerics.columns import from_columns, to_columns
from rbfjax._numerics.neighbours import search_tree
from rbfjax._numerics.placing import is_eager, on_device
from rbfjax._numerics.points import is_traced, library_for

# As shares of the values' range: how far a model may stray from the global fit,
_PROMISED = 0.03
# how far at the probes, which will have missed the worst place, before a dense top is tried,
_SUSPECT = 0.015
# and how far rounding may then take that top from its data.
_ROUNDING = 3e-4
# Across a gap the global fit may swing far beyond the values; this share of the swing is allowed.
_OF_THE_SWING = 0.01


def why_not_local(problem: Problem) -> str | None:
    """What stands in the way of a local fit, if anything."""
    if is_traced(problem.x, problem.scale):
        return "it must see x and scale to place its patches, and here they are traced"
    if problem.x.shape[1] not in PATCH_SIZES:
        return f"it works in up to {max(PATCH_SIZES)} dimensions, and x has {problem.x.shape[1]}"
    return None


def fit_local(problem: Problem, epsilon: Any) -> Local:
    """The local model of a problem whose points are distinct."""
    with part(0, 0.4):
        plan = plan_local(problem, epsilon)
    with part(0.4, 1):
        return plan.fit(problem.y)


@one_blas_thread()
def plan_local(given: Problem, epsilon: Any) -> "LocalPlan":
    """All of a local fit that does not depend on the values."""
    frame = Frame.of(given)
    if epsilon is None:
        epsilon = default_epsilon(given.kernel, frame.points)
    groups = blurred_groups(given, frame.points, epsilon)
    problem = given if groups is None else merge_groups(given, groups)
    frame = frame if groups is None else Frame.of(problem)
    cells, is_whole = Cells.over(frame.points), can_take_all(problem)
    guide = (
        None
        if is_whole and _suits_the_top(problem, frame, cells)
        else _guide(problem, epsilon, frame, cells)
    )
    if guide is not None:
        problem, frame = _with_props(problem, guide.props), frame.with_places(guide.props)
        cells, is_whole = Cells.over(frame.points), False
    degree = max(patch_degrees(problem)[0], problem.degree)
    top_rows, levels = plan_levels(problem, frame.points, cells, degree, is_whole=is_whole)
    levels = without_hidden(levels, frame.points)
    return LocalPlan(given, epsilon, groups, guide, problem, frame, top_rows, levels)


def _suits_the_top(problem: Problem, frame: Frame, cells: Cells) -> bool:
    """Whether a dense fit in the working precision resolves all of these few points."""
    least = max(least_top_gap(problem, is_whole=True), resolution(problem, problem.dtype))
    closest = search_tree(frame.points).query(frame.points, [2])[0].min()
    return bool(closest > least * cells.radius)


def _guide(problem: Problem, epsilon: Any, frame: Frame, cells: Cells) -> Guide | None:
    gaps = find_gaps(frame.points, cells, resolution(problem, float))
    if gaps is None:
        return None
    if problem.dtype != np.float64 and not is_settled(problem, epsilon):
        warn(
            "x has wide gaps, across which a float32 local fit with a traced smoothing, epsilon or "
            "kernel may stray from the global fit; enable x64, or pass those as constants"
        )
        return None
    props, probes = frame.places(gaps.props), frame.places(gaps.probes)
    return Guide(problem, epsilon, props, probes, cells.curve, gaps.rows, gaps.fewer_rows)


def _with_props(problem: Problem, props: np.ndarray) -> Problem:
    """Props are fitted exactly, since the guide that gives their values is smoothed already."""
    smoothing, count = problem.smoothing, len(problem.x)
    if is_traced(smoothing) or smoothing.ndim or smoothing:
        library = library_for(smoothing)
        smoothing = library.pad(library.broadcast_to(smoothing, (count,)), (0, len(props)))
    rows = np.pad(problem.rows, (0, len(props)), constant_values=-1)
    x = np.vstack([problem.x, props])
    return replace(problem, x=x, y=np.zeros(len(x)), smoothing=smoothing, rows=rows)


@dataclass(frozen=True, eq=False)
class LocalPlan:
    given: Problem
    epsilon: Any
    groups: np.ndarray | None  # Of the given points, if smoothing lets some be averaged.
    guide: Guide | None  # If there are gaps.
    problem: Problem  # What the patches are fitted to: the groups' means, and then the props.
    frame: Frame
    top_rows: np.ndarray
    levels: list[Level]

    def fit(self, y: Any) -> Local:
        """The model through values (n, *out), with its status set but not yet acted on."""
        if self.groups is not None:
            y = merge_groups(replace(self.given, y=y), self.groups).y
        return self._fit_merged(y)

    def _fit_merged(self, y: Any) -> Local:
        data = to_columns(in_precision(y, self.given.dtype if is_traced(y) else float))
        # Float32 can evaluate the slope between the points of a close pair, but not solve for it.
        has_knots = any(level.has_knots for level in self.levels)
        model = self._by_way_of_float64(data, y) if has_knots else None
        if model is None:
            model = self._solved(data, y)
            if not has_knots and not is_traced(model.code) and model.status == Status.INACCURATE:
                model = self._by_way_of_float64(data, y) or model
        if self.guide is None or is_traced(model.code) or model.status >= Status.INACCURATE:
            return model
        return self._checked(model, self.guide, data, y)

    def _solved(self, data: Any, like: Any) -> Local:
        values = data
        if self.guide is not None:
            with part(0, 0):
                at_props = self.guide.at_props(data)
            values = library_for(data, at_props).concatenate([data, at_props])
        # BLAS's own threads gain little on these, and then spin on the cores that the patches need.
        with one_blas_thread() if self.levels else nullcontext():
            with part(0, 0):
                top = self._top(values, like)
            model = self._laid_out(padded_top(top) if self.levels else top, self.levels)
            model, misfits = fit_levels(model, self.problem, self.levels, self.top_rows, values)
        code = self._status(top.code, misfits, values.astype(self.given.dtype))
        return on_device(replace(model, code=code))

    def _by_way_of_float64(self, data: np.ndarray, like: np.ndarray) -> Local | None:
        """The float64 fit of exact data, rounded; unless that takes it off them."""
        is_narrow = self.given.dtype == np.float32 and jax.default_backend() != "tpu"
        if not is_narrow or not is_eager() or self.problem.smoothing.any():
            return None
        given, problem = (replace(p, dtype=np.dtype(float)) for p in (self.given, self.problem))
        with jax.enable_x64(True):
            wide = replace(self, given=given, problem=problem)._solved(data, like)
        if np.asarray(wide.code) >= Status.INACCURATE:
            return None
        with jax.enable_x64(False):
            model = jax.tree.map(np.asarray, wide)._placed()
        misses = abs(model.columns_at(problem.x[: len(data)]) - data)
        values = data if self.guide is None else np.vstack([data, self.guide.at_props(data)])
        return (
            model
            if (misses <= tolerance(values.astype(np.float32), problem.degree)).all()
            else None
        )

    @cached_property
    def _top_fit(self) -> HostFit:
        return HostFit(*gently(self.problem.take(self.top_rows), self.epsilon))

    def _top(self, values: Any, like: Any) -> Dense:
        columns = values[self.top_rows]
        if is_traced(values) or not is_settled(self.problem, self.epsilon):
            y = from_columns(columns, like.shape[1:], np.iscomplexobj(like))
            problem = replace(self.problem.take(self.top_rows), y=y)
            return fit_exact(*gently(problem, self.epsilon))
        allowed = tolerance(columns.astype(self.given.dtype), self.problem.degree)
        return self._top_fit.model(columns, like, allowed)

    def _laid_out(self, top: Dense, levels: list[Level]) -> Local:
        degree = patch_degrees(self.problem)[0]
        return lay_out(top, self.given, self.epsilon, self.problem.x, self.frame, levels, degree)

    def _status(self, code: Any, misfits: list[Any], values: Any) -> Any:
        smoothing, library = self.problem.smoothing, library_for(code, *misfits, values)
        if self.guide is not None and is_settled(self.problem, self.epsilon):
            # Props fill the dimensions that the points may lack, so the top cannot tell.
            code = library.maximum(code, float(self.guide.fit.status))
        allowed = tolerance(values, self.problem.degree)
        is_accurate = library.asarray([(misfit <= allowed).all() for misfit in misfits], bool).all()
        worst = library.where(is_accurate, code, library.maximum(code, float(Status.INACCURATE)))
        is_valid = library.isfinite(values).all() & ((smoothing >= 0) & (smoothing < np.inf)).all()
        return library.where(is_valid, worst, float(Status.BAD_INPUT)).astype(self.given.dtype)

    def _checked(self, model: Local, guide: Guide, data: Any, like: np.ndarray) -> Local:
        """The model if it follows the global fit; else that fit itself, or else a doubt."""
        want, doubt = guide.at_probes(data)
        with jax.core.eval_context():
            miss = (abs(model.columns_at(guide.probes) - want) + doubt).max(0, initial=0)
        swing = np.ptp(np.vstack([want, data]), axis=0)
        spread = np.ptp(data, axis=0) + tolerance(data.astype(self.given.dtype), -1)
        is_close = (miss <= np.maximum(_PROMISED * spread, _OF_THE_SWING * swing)).all()
        if not is_close and (whole := guide.completed()) is not None:
            return replace(self, guide=whole)._fit_merged(like)
        if len(guide.rows) == len(data) and (miss > _SUSPECT * spread).any():
            top = guide.fit.model(data[guide.rows], like, _ROUNDING * spread)
            dense = on_device(self._laid_out(top, []))
            if top.code < Status.INACCURATE and _meets(dense, guide, data, _ROUNDING * spread):
                return dense
        if is_close:
            return model
        return replace(model, code=scalar(Status.APPROXIMATE, self.given.dtype))


def _meets(model: Local, guide: Guide, data: np.ndarray, allowed: np.ndarray) -> bool:
    """Whether a model still gives the guide's values at the points, once rounded."""
    x = guide.problem.x
    want = guide.fit.values(guide.fit.solve(data[guide.rows]), x)
    with jax.core.eval_context():
        return bool((abs(model.columns_at(x) - want) <= allowed).all())
