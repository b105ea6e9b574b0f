"""A local fit's plan, kept for new values and for the prediction's uncertainty."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.kernels.elementary import root
from rbfjax._core.programs.float64 import in_float64
from rbfjax._eager.layout.merging import merge_groups
from rbfjax._eager.layout.neighbourhoods import INTO_GAPS
from rbfjax._eager.patches.local_plan import LocalPlan
from rbfjax._eager.running.placing import on_device, on_host
from rbfjax._eager.running.reporting import heeding, reported
from rbfjax._fitting.patches import fit_plan
from rbfjax._fitting.solvers.checks import added_noise, require_covariance, require_freedom
from rbfjax._fitting.solvers.kriging import Kriging, Variances
from rbfjax._fitting.solvers.rows import Rows
from rbfjax._inputs.arrays import as_queries
from rbfjax._inputs.labels import Columns
from rbfjax._models.labelled import with_columns
from rbfjax._models.local.model import Local

# The covariance's factor is estimated from the points that this many neighbourhoods serve.
_NEIGHBOURHOODS_FOR_THE_FACTOR = 600


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class LocalSolver:
    """What `factorize` returns for the local method. To JAX it is a constant."""

    _plan: LocalPlan
    _smoothing: EitherArray  # As given, before any repeats were merged.
    _rows: Rows
    _kriging: Kriging
    _variances: Variances

    @classmethod
    def of(cls, plan: LocalPlan, smoothing: EitherArray, rows: Rows) -> Self:
        if plan.groups is None:
            variances = Variances.of(plan.given, plan.epsilon)
            return cls(plan, smoothing, rows, variances.kriging, variances)
        # Heavy smoothing reaches beyond a neighbourhood of points, but not beyond one of means.
        variances = Variances.of(merge_groups(plan.given, plan.groups), plan.epsilon)
        return cls(
            plan, smoothing, rows, Kriging.of(plan.given, plan.epsilon, INTO_GAPS), variances
        )

    @property
    def columns(self) -> Columns | None:
        return self._rows.columns

    def fit(self, y: ArrayLike) -> Local:
        """The local model for values y (n, *out), without placing its patches again."""
        plan = replace(self._plan, given=replace(self._plan.given, dtype=self._dtype))
        model = fit_plan(plan, self._rows.values(y))
        if not self._smoothing.ndim:
            model = replace(model, smoothing=on_device(self._smoothing.astype(self._dtype)))
        return with_columns(reported(model), self.columns)

    def std(self, points: ArrayLike, y: ArrayLike, *, noise: bool = False) -> Array:
        """As `Solver.std`, from the neighbourhoods of the data points nearest to each of `points`.

        Those are blended, so it is continuous. The factor suits the leave-one-out residuals.
        """
        given, values = self._plan.given, self._rows.values(y)
        require_covariance(given.kernel, given.degree, given.x.shape[1])
        require_freedom(len(values), given.x.shape[1], given.degree)
        return self._std(points, in_float64(partial(self._amplitude, self._dtype), values), noise)

    def _std(self, points: ArrayLike, amplitude: EitherArray, noise: bool) -> Array:
        """For the square root (*out) of the variance."""
        given, dtype, added = self._plan.given, self._dtype, added_noise(self._smoothing, noise)
        queries = as_queries(points, given.x.shape[1], self.columns)
        shape = queries.shape[:-1] + amplitude.shape
        if not math.prod(shape):
            return jnp.zeros(shape, dtype)

        def deviations(queries: EitherArray, amplitude: EitherArray) -> EitherArray:
            variances = given.inner(self._variances.at(queries.reshape(-1, given.x.shape[1])))
            found = root(variances + given.inner(added)).astype(dtype)
            return (found[:, None] * amplitude.reshape(1, -1).astype(dtype)).reshape(shape)

        return on_device(in_float64(deviations, *on_host((queries, amplitude))))

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(jax.dtypes.canonicalize_dtype(self._plan.given.dtype))

    def _amplitude(self, dtype: np.dtype, values: EitherArray) -> EitherArray:
        """For each output, the RMS of residuals that are each divided by their own deviation."""
        rows = self._kriging.cover.sample(_NEIGHBOURHOODS_FOR_THE_FACTOR)
        residuals, variances, code = self._kriging.left_out(to_columns(values), rows)
        library = library_for(residuals)
        is_spare = ~library.isinf(variances)[:, None]
        squares = library.where(is_spare, residuals, 0) ** 2
        means = (squares / library.where(is_spare, abs(variances)[:, None], 1)).mean(0)
        # The real and imaginary parts of an output add up.
        factor = means.reshape(-1, math.prod(values.shape[1:])).sum(0)
        return heeding(code, root(factor)).reshape(values.shape[1:]).astype(dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what can be worked out again."""
        plan = replace(self._plan, reference=self._plan.reference and replace(self._plan.reference))
        return LocalSolver.of, (plan, self._smoothing, self._rows)

    def __repr__(self) -> str:
        return f"LocalSolver({self._plan.given.kernel}, {self._rows.count} points)"
