"""The dense fit of a few points, solved on the host so that nothing compiles.

It takes only the plain cases. Whatever calls for a warning or an error is left to `fit_exact`.
"""

import math

import numpy as np

from rbfjax._fitting.exact import tolerance
from rbfjax._fitting.problem import Problem
from rbfjax._kernels.polynomial import least_size, monomials
from rbfjax._kernels.radial import find_kernel
from rbfjax._models.dense import Dense
from rbfjax._numerics.arrays import in_precision
from rbfjax._numerics.columns import from_columns, to_columns
from rbfjax._numerics.placing import is_eager_on_cpu
from rbfjax._numerics.points import is_traced, metric_of, stretch

# How far clear of being dropped every term of the polynomial must be.
_MARGIN = 30


def fit_small(problem: Problem, epsilon: np.ndarray) -> Dense | None:
    """The model of a problem whose points are distinct, if the host can vouch for it."""
    is_plain = not is_traced(epsilon) and isinstance(problem.kernel, str)
    if not (is_plain and problem.is_small and is_eager_on_cpu()):
        return None
    with np.errstate(all="ignore"):
        try:
            return _fit(problem, np.array(epsilon, problem.dtype))
        except np.linalg.LinAlgError:
            return None


def _fit(problem: Problem, epsilon: np.ndarray) -> Dense | None:
    count, dtype, degree = len(problem.x), problem.dtype, problem.degree
    origin, scale = problem.origin, problem.working_scale
    matrix = find_kernel(problem.kernel)(problem.squares * float(epsilon) ** 2)
    if problem.smoothing.ndim or problem.smoothing:
        matrix.flat[:: count + 1] += problem.smoothing
    size = float(abs(matrix).max())

    metric = metric_of(scale)
    centred = stretch(problem.coordinates - origin, metric)
    radius = math.sqrt(np.vdot(centred, centred) / count) or 1.0
    design = monomials(centred / radius, degree)
    terms = design.shape[1]
    if degree > 0:
        blur = math.hypot(*stretch(origin, metric)) * np.finfo(problem.x.dtype).eps / radius
        least = _MARGIN * least_size(dtype, blur) * count ** (degree / 2)
        if not np.linalg.eigvalsh(design.T @ design)[0] > least**2:
            return None

    system = np.zeros((count + terms, count + terms))
    system[:count, :count] = matrix
    system[:count, count:] = design = design * size
    system[count:, :count] = design.T
    values = to_columns(in_precision(problem.y, dtype))
    right = np.zeros((count + terms, values.shape[1]))
    right[:count] = values
    solution = np.linalg.solve(system.T, right)

    # The solve is stable, so what the model misses by is the rounding of its largest terms.
    rounding = np.finfo(dtype).eps * size * np.sqrt(np.einsum("nc,nc->c", solution, solution))
    if not (rounding <= tolerance(values, degree)).all():
        return None
    tail = solution[count:]
    tail *= size / monomials(np.full((1, len(origin)), radius), degree).T
    solution = from_columns(
        solution.astype(dtype, copy=False), problem.y.shape[1:], problem.y.dtype.kind == "c"
    )
    return Dense(
        centers=problem.points.rounded,
        weights=solution[:count],
        epsilon=epsilon,
        tail=solution[count:],
        code=np.zeros((), dtype),
        origin=origin,
        scale=scale,
        residue=problem.points.residue,
        smoothing=problem.smoothing.astype(dtype),
        kernel=problem.kernel,
    )._from_host()
