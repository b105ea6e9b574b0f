"""From distances to a model, in few NumPy calls: each costs more here than its arithmetic."""

import math

import numpy as np

from rbfjax._fitting.exact import tolerance_between
from rbfjax._fitting.flat import flattened
from rbfjax._fitting.small.plan import Plan
from rbfjax._kernels.polynomial import monomials, term_degrees
from rbfjax._models.dense import Dense
from rbfjax._models.held import holding
from rbfjax._numerics.arrays import FLOAT32, in_precision
from rbfjax._numerics.blas import solve_or_nan
from rbfjax._numerics.columns import from_columns, to_columns
from rbfjax._numerics.points import EitherArray, Points, metric_of, stretch

# How far clear of being dropped every term of the polynomial must be.
_MARGIN = 30


def solve(
    plan: Plan,
    x: np.ndarray,
    y: np.ndarray,
    points: Points | None,
    coordinates: np.ndarray,
    squares: np.ndarray,
    epsilon: float,
    smoothing: EitherArray,
    scale: np.ndarray | None,
) -> Dense | None:
    """The model, if it is sound. `points` may be None where the float64 `coordinates` serve."""
    count, is_wide = plan.count, plan.dtype.itemsize == 8
    origin = plan.mean.dot(coordinates)
    if not is_wide:
        origin, y = origin.astype(FLOAT32), in_precision(y, FLOAT32)
        epsilon, smoothing = float(np.float32(epsilon)), np.asarray(smoothing, FLOAT32)
    terms, units = _border(plan, x, coordinates - origin.take(plan.axes), origin, scale)
    if terms is None:
        return None
    kernels = plan.profile(squares if epsilon == 1 else squares * (epsilon * epsilon))
    if type(smoothing) is np.ndarray or smoothing:
        kernels[-count:] += smoothing
    system = np.concatenate((kernels, plan.fixed, terms)).take(plan.places)
    is_vector = y.ndim == 1 and y.dtype.kind == "f"
    values = y if is_vector else to_columns(y)
    moments = plan.moments if is_vector else np.zeros((len(plan.moments), values.shape[1]))
    solution = solve_or_nan(system.T, np.concatenate((values, moments)))

    # The solve is stable, so what the model misses by is the rounding of its largest terms.
    step = plan.eps * max(kernels.item(kernels.argmax()), -kernels.item(kernels.argmin()))
    weights = solution[:count]
    for found, wanted in [(weights, y)] if is_vector else zip(weights.T, values.T, strict=True):
        low, high = wanted.item(wanted.argmin()), wanted.item(wanted.argmax())
        allowed = tolerance_between(low, high, max(high, -low), plan.eps, plan.degree)
        if not step * math.sqrt(found.dot(found)) <= allowed < math.inf:
            return None
    if units is not None:
        solution.T[..., count:] /= units
    if not is_wide and not np.isfinite(solution := solution.astype(FLOAT32)).all():
        return None
    if not is_vector:
        solution = from_columns(solution, y.shape[1:], y.dtype.kind == "c")
    centers, residue = points or (coordinates, None)
    leaves = {
        "centers": centers,
        "weights": solution[:count],
        "epsilon": epsilon,
        "tail": solution[count:],
        "code": 0,
        "origin": origin,
        "scale": scale,
        "residue": residue,
        "smoothing": smoothing,
    }
    return holding(Dense, leaves, kernel=plan.kernel)


def _border(
    plan: Plan, x: np.ndarray, centred: np.ndarray, origin: np.ndarray, scale: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The terms after the constant, in a row, or None if one is in doubt; and any units of all."""
    if plan.degree < 1:
        return np.empty(0), None
    if scale is not None:
        centred, origin = (stretch(each, metric_of(scale)) for each in (centred, origin))
    axes, offset = centred.T.copy(), math.hypot(*origin.tolist())
    # Gershgorin's discs bound the least variance, and mostly show at once that it is ample.
    total, least = 0.0, math.inf
    for axis, row in enumerate(axes.dot(centred).tolist()):
        total += row[axis]
        least = min(least, 2 * row[axis] - sum(map(abs, row)))
    least -= plan.count * (offset * plan.eps) * (offset * plan.eps)  # The origin is rounded.
    if not 0 < total < math.inf or (least <= plan.thinnest * total and flattened(x) is not x):
        return None, None
    radius = math.sqrt(total / plan.count)
    needed = _MARGIN * (plan.least_size + offset / radius * plan.blur)
    if plan.degree == 1 and least > needed * needed * total:
        return axes.ravel(), None
    design = monomials(centred / radius, plan.degree)
    if np.linalg.eigvalsh(design.T @ design)[0] <= needed * needed * plan.count**plan.degree:
        return None, None
    return design.T[1:].ravel(), radius ** term_degrees(plan.dimension, plan.degree)
