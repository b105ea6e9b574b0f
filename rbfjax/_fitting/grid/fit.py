"""`fit_grid`."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import working_dtype
from rbfjax._core.programs.tracing import is_traced
from rbfjax._fitting.grid.checks import checked_grid, checked_smoothing
from rbfjax._inputs.labels import dimensions_of
from rbfjax._inputs.options import check_choice
from rbfjax._models.grids.axis import Axis
from rbfjax._models.grids.basis import POWERS
from rbfjax._models.grids.spline import Spline, require_range
from rbfjax._models.labelled import with_columns
from rbfjax._models.pickling import reopened
from rbfjax._models.status import Status, nan_if_failed
from rbfjax._solve.grid.line import fit_lines, is_too_stiff

if TYPE_CHECKING:
    from xarray import DataArray


def fit_grid(
    axes: "Sequence[ArrayLike] | ArrayLike | DataArray",
    values: ArrayLike | None = None,
    *,
    kernel: str = "cubic",
    smoothing: ArrayLike | Sequence[float] = 0.0,
    outside: str = "nan",
    period: Sequence[float | None] | None = None,
) -> Spline:
    """Fit a smooth function to values on a grid, in time and memory linear in its nodes.

    The model is the product along the axes of the kernel's one-dimensional interpolants, which
    for "cubic" is the tensor natural cubic spline. The fit works under `jit`, `vmap` and `grad`.

    Args:
        axes: The nodes along each of d axes, ascending or descending, evenly or not. Or an xarray
            `DataArray` in place of both arguments, whose dimensions are the axes.
        values: (n1, ..., nd, *out), real or complex, with no NaN.
        kernel: "linear", "cubic", or "quintic" for a Hessian that is smooth too.
        smoothing: As in `fit`, along each axis in turn: one number, or one an axis.
        outside: "nan" beyond the end nodes, or "extrapolate" along a straight line (a parabola
            for "quintic").
        period: For each axis, the length after which it repeats, or None.

    Returns:
        A model, called with points (..., d) whose coordinates are in the order of `axes`.

    >>> model = fit_grid(([0, 1, 2], [10, 20]), [[0, 1], [1, 2], [4, 5]])
    >>> print(f"{model([1.5, 15]):.4f}")
    2.8125
    """
    model = fit_spline(axes, values, kernel, smoothing, outside, period)
    return placed(with_columns(model, dimensions_of(axes)) if values is None else model)


def placed(model: Spline) -> Spline:
    return jax.tree.map(jnp.asarray, model) if is_traced(model) else reopened(model)


def fit_spline(
    axes: object, values: object, kernel: str, smoothing: object, outside: str, period: object
) -> Spline:
    """The model of `fit_grid`, in NumPy arrays unless something is traced."""
    power = POWERS[check_choice("kernel", kernel, tuple(POWERS))]
    is_endless = check_choice("outside", outside, ("nan", "extrapolate")) == "extrapolate"
    grid, array = checked_grid(axes, values, period, power)
    amounts = checked_smoothing(smoothing, len(grid))
    dtype = working_dtype(array, *(nodes.places for nodes in grid))
    shape, value_shape = array.shape[: len(grid)], array.shape[len(grid) :]
    # The host works in float64 whatever JAX's precision, and compiles nothing.
    on_host = not is_traced(array, amounts, grid)
    numpy = np if on_host else jnp
    weights = to_columns(array.reshape(math.prod(shape), *value_shape))
    weights = numpy.asarray(weights, float if on_host else dtype).reshape(*shape, weights.shape[1])
    is_sound = on_host or jnp.isfinite(weights).all() & ((amounts >= 0) & (amounts < np.inf)).all()
    fitted, is_lost = [], False
    for k, nodes in enumerate(grid):
        is_ring = nodes.period is not None
        knots, is_even = nodes.knots(power, dtype)
        is_sound &= (knots[1:] > knots[:-1]).all()
        is_lost |= not on_host and is_too_stiff(knots, power, amounts[k], dtype)
        amount = amounts[k] if is_traced(amounts) or amounts[k] else None
        lines = numpy.moveaxis(nodes.ascending(weights, k), k, 0)
        weights = numpy.moveaxis(fit_lines(knots, lines, power, is_ring, amount), 0, k)
        turn = nodes.period.astype(dtype) if is_ring else None
        margin = None if is_endless and not is_ring else 0.0
        fitted.append(Axis(Points.split(knots, dtype), turn, power, is_even, margin))
    code = numpy.where(is_lost, Status.INACCURATE.value, Status.OK.value)
    code = numpy.where(is_sound, code, Status.BAD_INPUT.value).astype(dtype)
    if on_host:
        with np.errstate(over="ignore"):
            weights = np.array(weights, dtype, order="C")
        require_range(weights, *(axis.knots.rounded for axis in fitted))
    else:
        weights = nan_if_failed(weights, code)
    return Spline(weights, tuple(fitted), code, value_shape, jnp.iscomplexobj(array))
