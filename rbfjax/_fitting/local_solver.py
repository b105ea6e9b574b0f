"""A local fit's plan, kept for new values and for the prediction's uncertainty."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._fitting.kriging import Kriging, heeding
from rbfjax._fitting.local.fit import LocalPlan
from rbfjax._fitting.methods import reported
from rbfjax._fitting.neighbourhoods import INTO_GAPS
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.repeats import merge_groups
from rbfjax._fitting.solver_checks import checked_values, require_covariance
from rbfjax._kernels.elementary import root
from rbfjax._models.local.patches import Local
from rbfjax._models.model import as_queries
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.points import is_traced, library_for

# The covariance's factor is estimated from the points that this many neighbourhoods serve.
_NEIGHBOURHOODS_FOR_THE_FACTOR = 600


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class LocalSolver:
    """What `factorize` returns for the local method. To JAX it is a constant."""

    _plan: LocalPlan
    _given: Problem  # Before any repeats were merged.
    _count: int  # Of the user's rows.

    def fit(self, y: ArrayLike) -> Local:
        """The local model for values y (n, *out), without placing its patches again."""
        model = self._plan.fit(self._values(y))
        if not self._given.smoothing.ndim:
            model = replace(model, smoothing=jnp.asarray(self._given.smoothing, self._given.dtype))
        return reported(model)

    def std(self, points: ArrayLike, y: ArrayLike, *, noise: bool = False) -> Array:
        """As `Solver.std`, from the neighbourhood of the data point nearest to each of `points`.

        It is not continuous: it steps a little where one neighbourhood takes over from another.
        The factor is the one that suits the leave-one-out residuals.
        """
        given, values = self._given, self._values(y)
        dimension = given.x.shape[1]
        require_covariance(
            given.kernel, given.degree, (len(values), dimension), given.smoothing, noise=noise
        )
        queries = as_queries(points, dimension)
        shape = queries.shape[:-1] + values.shape[1:]
        if not math.prod(shape):
            return jnp.zeros(shape, given.dtype)
        queries = queries if is_traced(queries) else np.asarray(queries)
        variances = self._for_variances.variances(queries.reshape(-1, dimension))
        variances = variances.astype(given.dtype)
        if noise:
            variances = variances + given.smoothing.astype(given.dtype)
        deviations = root(variances)[:, None] * self._factor_root(values)[None]
        return jnp.asarray(deviations.reshape(shape))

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
        return heeding(code, root(factor)).astype(self._given.dtype)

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

    def _values(self, y: ArrayLike) -> Array:
        is_whole = len(self._plan.given.x) == self._count
        return checked_values(y, self._count, None if is_whole else self._given)

    def __repr__(self) -> str:
        return f"LocalSolver({self._given.kernel}, {self._count} points)"
