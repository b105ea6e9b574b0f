"""The posterior of large data, from near neighbours."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.programs.float64 import in_float64
from rbfjax._core.programs.tracing import is_traced, value_of
from rbfjax._eager.patches.local_plan import plan_local
from rbfjax._eager.running.placing import on_device, on_host
from rbfjax._eager.running.reporting import heeding
from rbfjax._fitting.posteriors.base import Observations, Posterior, no_covariance
from rbfjax._fitting.solvers.kriging import local_evidence
from rbfjax._fitting.solvers.local import LocalSolver
from rbfjax._fitting.solvers.rows import Rows
from rbfjax._inputs.problem import Problem
from rbfjax._models.labelled import with_columns
from rbfjax._models.local.model import Local
from rbfjax._models.status import Status

# Axes whose spreads differ by more than this are taken to be in unlike units.
_LIKE_UNITS = 10
# Neighbours are found afresh once a scale stretches one axis this much beside another.
_SLIGHT_STRETCH = 3


class _Arguments(NamedTuple):
    """Those that may be traced."""

    y: Any
    epsilon: Any
    scale: Any
    smoothing: Any
    given_smoothing: Any


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Seen:
    """All that could be seen, which to JAX is a constant."""

    problem: Problem  # Without those arguments.
    rows: Rows
    arguments: _Arguments
    solver: LocalSolver | None  # Unless an option was traced.

    def with_options(self, arguments: _Arguments) -> LocalSolver:
        if is_traced(arguments.scale):
            raise ValueError(
                "a local posterior must see scale for its mean and std, and here it is traced; "
                "learn scale by log_likelihood and pass it as a constant, or use method='dense'"
            )
        problem = replace(self.problem, scale=arguments.scale, smoothing=arguments.smoothing)
        plan = plan_local(problem, arguments.epsilon)
        return LocalSolver.of(plan, arguments.given_smoothing, self.rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class LocalPosterior(Posterior):
    """What was traced when it was made leaves the mean and the error bars to be laid out on use."""

    _seen: _Seen
    _traced: _Arguments
    _mean: Local | None

    @classmethod
    def of(cls, data: Observations, epsilon: EitherArray, rows: Rows) -> Self:
        problem = data.merged
        scale = _scale_for_neighbours(problem)

        def summary(data: Observations, epsilon: EitherArray) -> tuple[EitherArray, EitherArray]:
            (repeats, counts), merged = data.repeats(), data.merged
            columns = to_columns(merged.inner(merged.y))
            evidence, code = local_evidence(merged, epsilon, columns, counts, scale)
            if not is_traced(evidence) and np.isnan(evidence.log_determinant):
                if callable(problem.kernel):
                    raise no_covariance(problem)
                code = np.asarray(Status.INACCURATE)
            heeding(code, code)
            return data.summary(evidence if repeats is None else evidence.plus(repeats), code)

        given = _Arguments(
            problem.y, epsilon, problem.scale, problem.smoothing, data.given.smoothing
        )
        traced = _Arguments(*(each if is_traced(each) else None for each in given))
        known = _Arguments(*(None if is_traced(each) else each for each in given))
        blank = replace(problem, y=np.zeros(len(problem.x)), smoothing=np.zeros(()), scale=None)
        found, seen = on_device(in_float64(summary, data, epsilon)), _Seen(blank, rows, known, None)
        if is_traced(found) and is_traced(given[1:]):
            return cls(*found, seen, traced, None)
        solver = seen.with_options(given)
        mean = None if is_traced(found) else solver.fit(problem.y)
        return cls(*found, replace(seen, solver=solver), traced, mean)

    @property
    def mean(self) -> Local:
        if self._mean is None:
            return self._solver.fit(self._arguments.y)
        return with_columns(self._mean, self._seen.rows.columns)

    def std(self, points: ArrayLike, *, noise: bool = False) -> Array:
        return self._solver._std(points, self._amplitude, noise)

    @property
    def _arguments(self) -> _Arguments:
        pairs = zip(self._seen.arguments, on_host(self._traced), strict=True)
        return _Arguments(*(seen if traced is None else traced for seen, traced in pairs))

    @property
    def _solver(self) -> LocalSolver:
        return self._seen.solver or self._seen.with_options(self._arguments)


def _scale_for_neighbours(problem: Problem) -> np.ndarray:
    """It changes seldom with the scale, so that the likelihood is smooth, and alike under `jit`."""
    spreads = problem.x.std(0, dtype=float)
    spreads = np.where(spreads > 0, spreads, spreads.max())
    usual = spreads if spreads.max() > _LIKE_UNITS * spreads.min() else np.ones_like(spreads)
    seen = np.ones_like(usual) if problem.scale is None else value_of(problem.scale)
    if seen is None:
        return usual
    if (scale := np.asarray(seen, float)).ndim == 2:
        return usual if np.linalg.cond(scale / usual[:, None]) <= _SLIGHT_STRETCH else scale
    stretches = scale / usual / (scale / usual).min()
    return usual if stretches.max() <= _SLIGHT_STRETCH else usual * 2 ** np.log2(stretches).round()
