"""Leave-one-out residuals at a cost linear in the number of points."""

from dataclasses import replace

import numpy as np
from jax import Array

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.neighbourhoods import AT_POINTS
from rbfjax._eager.running.reporting import heeding, reported
from rbfjax._fitting.patches import fit_local
from rbfjax._fitting.solvers.kriging import Kriging
from rbfjax._inputs.problem import Problem

_SHARES_TO_BLEND = (0.7, 0.9)


def local_residuals(problem: Problem, epsilon: Array) -> tuple[Array, Array]:
    """Residuals (n, columns) at distinct points, and the variance of the others' predictions."""
    columns, dtype = to_columns(problem.y), problem.inner_dtype
    residuals, variances, code = Kriging.of(problem, epsilon, AT_POINTS).left_out(columns)
    smoothing = problem.smoothing.astype(variances.dtype)
    # The fit misses a point by this share of its residual. Heavy smoothing reaches beyond a
    # neighbourhood, so as the share nears 1 the whole fit's misfit tells the residual better.
    share = (smoothing / variances)[:, None].astype(dtype)
    residuals, (low, high) = residuals.astype(dtype), _SHARES_TO_BLEND
    if is_traced(smoothing) or (smoothing.any() and (is_traced(share) or share.max() > low)):
        fitted = reported(fit_local(replace(problem, y=columns, dtype=dtype), epsilon))(problem.x)
        misfits = columns.astype(dtype) - (fitted if is_traced(fitted) else np.asarray(fitted))
        ramp = ((share - low) / (high - low)).clip(0, 1)
        residuals = residuals + ramp * (misfits / share.clip(low) - residuals)
    return heeding(code, residuals), (variances - smoothing).astype(dtype)
