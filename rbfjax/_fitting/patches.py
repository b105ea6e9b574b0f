"""The local fit in two steps: a plan from the points alone, then any values on that plan."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rbfjax._core.arrays.columns import from_columns, to_columns
from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.rows import joined
from rbfjax._core.programs.float64 import has_float64
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.calls.local import columns_at
from rbfjax._eager.host.fit import factorize_clusters, fit_on_host, is_settled
from rbfjax._eager.host.sums import sum_on_host
from rbfjax._eager.layout.merging import merge_groups
from rbfjax._eager.patches.coarse import gently
from rbfjax._eager.patches.layout import lay_out, padded_top
from rbfjax._eager.patches.local_plan import LocalPlan, patch_degrees, plan_local
from rbfjax._eager.patches.plan import Level
from rbfjax._eager.patches.reference import Reference
from rbfjax._eager.running.placing import on_device, on_host
from rbfjax._fitting.dense import fit_dense
from rbfjax._fitting.levels import fit_levels
from rbfjax._fitting.precision import precisely
from rbfjax._host.progress import part
from rbfjax._inputs.problem import Problem
from rbfjax._models.local.model import Local
from rbfjax._models.status import Status
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.setting import tolerance

# As shares of the values' range: how far a model may stray from the global fit,
_PROMISED = 0.03
# how far at the checkpoints, which will have missed the worst place, before that fit is tried,
_SUSPECT = 0.015
# and how far rounding may then take it from its data.
_ROUNDING = 3e-4
# Across a gap the global fit may swing far beyond the values; this share of the swing is allowed.
_OF_THE_SWING = 0.01


def fit_local(problem: Problem, epsilon: EitherArray | None) -> Local:
    """The local model of a problem whose points are distinct."""
    with part(0, 0.4):
        plan = plan_local(problem, epsilon)
    with part(0.4, 1):
        return fit_plan(plan, problem.y)


def fit_plan(plan: LocalPlan, y: EitherArray) -> Local:
    """The model through values (n, *out), with its status set but not yet acted on."""

    def solve(given: Problem) -> Local:
        values = given.inner(given.y)
        if plan.groups is not None:
            values = merge_groups(replace(given, y=values), plan.groups).y
        return _fit_merged(plan, values)

    return precisely(solve, replace(plan.given, y=y))


def _fit_merged(plan: LocalPlan, y: EitherArray) -> Local:
    model = _solved(plan, y)
    if plan.reference is None or is_traced(model.code) or model.status >= Status.INACCURATE:
        return model
    return _checked(plan, model, plan.reference, y)


def _solved(plan: LocalPlan, y: EitherArray) -> Local:
    values = to_columns(y)
    with part(0, 0):
        if plan.reference is not None:
            values = joined([values, plan.problem.inner(plan.reference.at_supports(values))])
        top = _coarse_fit(
            plan, from_columns(values[plan.top_rows], y.shape[1:], y.dtype.kind == "c")
        )
    model = _laid_out(plan, padded_top(top) if plan.levels else top, plan.levels)
    model, misfits = fit_levels(model, plan.problem, plan.levels, plan.top_rows, values)
    return on_device(replace(model, code=_status(plan, top.code, misfits, values)))


def _coarse_fit(plan: LocalPlan, y: EitherArray) -> Dense:
    problem, epsilon = gently(replace(plan.problem.take(plan.top_rows), y=y), plan.epsilon)
    if not is_settled(problem, epsilon) or not has_float64():
        return on_host(fit_dense(problem, epsilon))
    return fit_on_host(factorize_clusters(problem, epsilon), y)


def _laid_out(plan: LocalPlan, top: Dense, levels: list[Level]) -> Local:
    degree = patch_degrees(plan.problem)[0]
    return lay_out(top, plan.given, plan.epsilon, plan.problem.x, plan.frame, levels, degree)


def _status(plan: LocalPlan, code: Any, misfits: list[Any], values: Any) -> EitherArray:
    smoothing, library = plan.problem.smoothing, library_for(code, *misfits, values)
    if plan.reference is not None and is_settled(plan.problem, plan.epsilon):
        # Supports fill the dimensions that the points may lack, so the coarse fit cannot tell.
        is_degenerate = plan.reference.factorization.system.dropped.any()
        code = library.maximum(code, float(is_degenerate * Status.DEGENERATE))
    allowed = tolerance(values, plan.problem.degree)
    is_accurate = library.asarray([(misfit <= allowed).all() for misfit in misfits], bool).all()
    worst = library.where(is_accurate, code, library.maximum(code, float(Status.INACCURATE)))
    is_valid = library.isfinite(values).all() & ((smoothing >= 0) & (smoothing < np.inf)).all()
    return library.where(is_valid, worst, float(Status.BAD_INPUT)).astype(values.dtype)


def _checked(plan: LocalPlan, model: Local, reference: Reference, y: np.ndarray) -> Local:
    """The model if it follows the global fit; else that fit itself, or else a doubt."""
    data = to_columns(y)
    want, doubt = reference.at_checkpoints(data)
    with jax.core.eval_context():
        miss = (abs(columns_at(model, reference.checkpoints) - want) + doubt).max(0, initial=0)
    swing = np.ptp(np.vstack([want, data]), axis=0)
    spread = np.ptp(data, axis=0) + tolerance(data, -1)
    is_close = (miss <= np.maximum(_PROMISED * spread, _OF_THE_SWING * swing)).all()
    if not is_close and (whole := reference.completed()) is not None:
        return _fit_merged(replace(plan, reference=whole), y)
    if len(reference.rows) == len(data) and (miss > _SUSPECT * spread).any() and has_float64():
        top = fit_on_host(reference.factorization, y[reference.rows])
        if (_rounding_of(top, reference, data) <= _ROUNDING * spread).all():
            code = on_device(np.array(reference.factorization.system.dropped.any(), float))
            return on_device(_laid_out(plan, replace(top, code=code), []))
    if is_close:
        return model
    return replace(model, code=on_device(np.array(Status.APPROXIMATE, data.dtype)))


def _rounding_of(top: Dense, reference: Reference, data: np.ndarray) -> np.ndarray:
    """How far the global fit is from each column of its data, beyond what smoothing means."""
    problem = gently(reference.problem.take(reference.rows), reference.epsilon)[0]
    meant = np.reshape(problem.smoothing, (-1, 1)) * to_columns(top.weights)
    return abs(sum_on_host(top, top.centers) + meant - data[reference.rows]).max(0)
