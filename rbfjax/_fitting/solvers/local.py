"""A local fit's plan, kept for new values and for the prediction's uncertainty."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
from rbfjax._fitting.solvers.checks import require_covariance
from rbfjax._fitting.solvers.kriging import Kriging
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
        """As `Solver.std`, from the neighbourhood of the data point nearest to each of `points`.

        It is not continuous: it steps a little where one neighbourhood takes over from another.
        The factor is the one that suits the leave-one-out residuals.
        """
        given, values = self._plan.given, self._rows.values(y)
        dimension = given.x.shape[1]
        require_covariance(
            given.kernel, given.degree, (len(values), dimension), self._smoothing, noise=noise
        )
        queries = as_queries(points, dimension, self.columns)
        shape = queries.shape[:-1] + values.shape[1:]
        if not math.prod(shape):
            return jnp.zeros(shape, self._dtype)
        dtype = self._dtype

        def deviations(queries: EitherArray, values: EitherArray) -> EitherArray:
            variances = given.inner(self._for_variances.variances(queries.reshape(-1, dimension)))
            variances = variances + given.inner(self._smoothing) if noise else variances
            return (root(variances)[:, None] * self._factor_root(values)[None]).astype(dtype)

        return on_device(in_float64(deviations, on_host(queries), values).reshape(shape))

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(jax.dtypes.canonicalize_dtype(self._plan.given.dtype))

    def _factor_root(self, values: Array) -> Array:
        """For each output, the RMS of residuals that are each divided by their own deviation."""
        rows = self._kriging.cover.sample(_NEIGHBOURHOODS_FOR_THE_FACTOR)
        residuals, variances, code = self._kriging.left_out(to_columns(values), rows)
        library = library_for(residuals)
        is_spare = ~library.isinf(variances)[:, None]
        squares = library.where(is_spare, residuals, 0) ** 2
        means = (squares / library.where(is_spare, abs(variances)[:, None], 1)).mean(0)
        # The real and imaginary parts of an output add up.
        factor = means.reshape(-1, math.prod(values.shape[1:])).sum(0)
        return self._plan.given.inner(heeding(code, root(factor)))

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging.of(self._plan.given, self._plan.epsilon, INTO_GAPS)

    @cached_property
    def _for_variances(self) -> Kriging:
        """Heavy smoothing reaches beyond a neighbourhood of points, but not beyond one of means."""
        plan = self._plan
        if plan.groups is None:
            return self._kriging
        return Kriging.of(merge_groups(plan.given, plan.groups), plan.epsilon, INTO_GAPS)

    def __getstate__(self) -> dict[str, Any]:
        """Without what can be worked out again."""
        plan = replace(self._plan, reference=self._plan.reference and replace(self._plan.reference))
        return vars(LocalSolver(plan, self._smoothing, self._rows))

    def __repr__(self) -> str:
        return f"LocalSolver({self._plan.given.kernel}, {self._rows.count} points)"
