"""The dense fit of a few points, solved on the host so that nothing compiles.

It takes only the plain cases. Whatever calls for a warning or an error is left to `fit_exact`.
"""

import math
from functools import cache

import numpy as np

from rbfjax._fitting.exact import tolerance
from rbfjax._fitting.problem import Problem
from rbfjax._kernels.polynomial import least_size, monomials, term_degrees
from rbfjax._kernels.radial import find_kernel
from rbfjax._models.dense import Dense
from rbfjax._models.host_copy import MOST_HOST_POINTS
from rbfjax._numerics.arrays import in_precision
from rbfjax._numerics.columns import from_columns, to_columns
from rbfjax._numerics.placing import is_on_cpu
from rbfjax._numerics.points import is_traced, metric_of, stretch

# How far clear of being dropped every term of the polynomial must be.
_MARGIN = 30
_ROWS_IN_A_BLOCK = 48


def fit_small(problem: Problem, epsilon: np.ndarray) -> Dense | None:
    """The model of a problem whose points are distinct, if the host can vouch for it."""
    is_plain = not is_traced(epsilon) and isinstance(problem.kernel, str)
    if not (is_plain and problem.is_small and is_on_cpu()):
        return None
    _keep_freed_memory()
    try:
        return _fit(problem, np.array(epsilon, problem.dtype))
    except np.linalg.LinAlgError:
        return None


@np.errstate(all="ignore")
def _fit(problem: Problem, epsilon: np.ndarray) -> Dense | None:
    count, dtype, degree = len(problem.x), problem.dtype, problem.degree
    origin, scale = problem.origin, problem.working_scale
    metric = metric_of(scale)
    centred = stretch(problem.coordinates - origin, metric)
    radius = math.sqrt(np.vdot(centred, centred) / count) or 1.0
    design = monomials(centred / radius, degree)
    if degree > 0:
        blur = math.hypot(*stretch(origin, metric).tolist()) / radius * _eps(problem.x.dtype)
        if not _is_determined(design, _MARGIN * least_size(dtype, blur) * count ** (degree / 2)):
            return None

    system = np.empty((count + design.shape[1],) * 2)
    system[count:, count:] = 0
    size = _fill_kernels(system[:count, :count], problem, float(epsilon))
    system[:count, count:] = design = design * size
    system[count:, :count] = design.T
    values = to_columns(in_precision(problem.y, dtype))
    right = np.zeros((len(system), values.shape[1]))
    right[:count] = values
    solution = np.linalg.solve(system.T, right)

    # The solve is stable, so what the model misses by is the rounding of its largest terms.
    rounding = _eps(dtype) * size * np.sqrt(np.add.reduce(solution * solution))
    if np.count_nonzero(rounding <= tolerance(values, degree)) < len(rounding):
        return None
    solution[count:] *= size / radius ** term_degrees(len(origin), degree)[:, None]
    is_complex = problem.y.dtype.kind == "c"
    solution = from_columns(np.asarray(solution, dtype), problem.y.shape[1:], is_complex)
    return Dense._from_host(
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
    )


@cache
def _keep_freed_memory() -> None:
    """Once it has freed one large block, glibc stops giving small matrices back to the system.

    Asking for their pages again would otherwise take longer than the solve.
    """
    np.empty(4 * MOST_HOST_POINTS**2)


def _eps(dtype: np.dtype) -> float:
    return 2.0**-52 if dtype.itemsize == 8 else 2.0**-23


def _is_determined(design: np.ndarray, least: float) -> bool:
    """Whether no singular value is below `least`, which Gershgorin's discs mostly show at once."""
    products = design.T @ design
    rows = enumerate(abs(products).tolist())
    if all(2 * row[i] - sum(row) > least**2 for i, row in rows):
        return True
    return bool(np.linalg.eigvalsh(products)[0] > least**2)


def _fill_kernels(matrix: np.ndarray, problem: Problem, epsilon: float) -> float:
    """Work out each kernel once for its two places, and return the size of the entries."""
    kernel, squares = find_kernel(problem.kernel), problem.squares
    for start in range(0, len(matrix), _ROWS_IN_A_BLOCK):
        rows = slice(start, start + _ROWS_IN_A_BLOCK)
        block = squares[rows, start:]
        matrix[rows, start:] = block = kernel(block if epsilon == 1 else block * epsilon**2)
        if start + len(block) < len(matrix):
            matrix[start:, rows] = block.T
    if problem.smoothing.ndim or problem.smoothing:
        matrix[np.diag_indices(len(matrix))] += problem.smoothing
    return float(np.maximum.reduce(abs(matrix[:_ROWS_IN_A_BLOCK]), None))
