"""`fit_grid`."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT64, working_dtype
from rbfjax._core.programs.float64 import has_float64, in_float64, inner_dtype
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.running.placing import on_device
from rbfjax._fitting.grid.checks import checked_grid, checked_smoothing
from rbfjax._fitting.grid.nodes import Nodes
from rbfjax._fitting.precision import in_dtype
from rbfjax._host.warnings import warn
from rbfjax._inputs.options import check_choice
from rbfjax._models.grids.axis import Axis
from rbfjax._models.grids.basis import POWERS
from rbfjax._models.grids.rounding import largest
from rbfjax._models.grids.spline import Spline, require_range
from rbfjax._models.labelled import with_columns
from rbfjax._models.status import Status, nan_if_failed
from rbfjax._solve.grid.line import fit_lines, is_too_stiff

if TYPE_CHECKING:
    from xarray import DataArray

_KEPT_ROUNDING = 2.0**-48  # of a weight that is held as two float32 numbers
_MOST_MISS = 1e-4  # of the values' size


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
        values: (n1, ..., nd, *out), real or complex, with no NaN. If they and the axes have
            labels, their dimensions are matched by name.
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
    return fit_spline(axes, values, kernel, smoothing, outside, period)


def fit_spline(
    axes: object,
    values: object,
    kernel: str,
    smoothing: object,
    outside: str,
    period: object,
    finish: Callable[[Spline], Spline] = lambda model: model,
) -> Spline:
    """The model of `fit_grid`. `finish` gets it in float64, and in NumPy unless it is traced."""
    power = POWERS[check_choice("kernel", kernel, tuple(POWERS))]
    is_endless = check_choice("outside", outside, ("nan", "extrapolate")) == "extrapolate"
    grid, array, names = checked_grid(axes, values, period, power)
    amounts = checked_smoothing(smoothing, len(grid))
    dtype = working_dtype(array, *(nodes.places for nodes in grid))

    def narrowed(grid: list[Nodes], array: EitherArray, amounts: EitherArray) -> Spline:
        model = finish(_solved(grid, array, amounts, power, is_endless, dtype))
        return in_dtype(model, dtype, is_far=True)

    model = on_device(in_float64(narrowed, grid, array, amounts))
    if not is_traced(model) and model.status != Status.OK:
        warn(
            "the nodes are so uneven that the spline swings far beyond its values, and misses "
            "them by rounding; use kernel='linear', or an axis such as log(x) that evens them out"
        )
    return with_columns(model, names)


def _solved(
    grid: list[Nodes],
    array: EitherArray,
    amounts: EitherArray,
    power: int,
    is_endless: bool,
    dtype: np.dtype,
) -> Spline:
    """In the precision that serves results of `dtype`."""
    shape, value_shape = array.shape[: len(grid)], array.shape[len(grid) :]
    # The host has float64 whatever the platform, and compiles nothing.
    on_host = not is_traced(array, amounts, grid)
    numpy, inner = (np, FLOAT64) if on_host else (jnp, inner_dtype(dtype))
    values = to_columns(array.reshape(math.prod(shape), *value_shape))
    weights = values = numpy.asarray(values, inner).reshape(*shape, values.shape[1])
    is_sound = on_host or jnp.isfinite(values).all() & ((amounts >= 0) & (amounts < np.inf)).all()
    fitted, is_lost = [], False
    for k, nodes in enumerate(grid):
        is_ring = nodes.period is not None
        knots, is_even = nodes.knots(power, dtype)
        is_sound &= (knots[1:] > knots[:-1]).all()
        is_lost |= not on_host and is_too_stiff(knots, power, amounts[k], inner)
        amount = amounts[k] if is_traced(amounts) or amounts[k] else None
        lines = numpy.moveaxis(nodes.ascending(weights, k), k, 0)
        weights = numpy.moveaxis(fit_lines(knots, lines, power, is_ring, amount), 0, k)
        turn = nodes.period.astype(knots.dtype) if is_ring else None
        margin = None if is_endless and not is_ring else 0.0
        fitted.append(Axis(Points(knots), turn, power, is_even, margin))
    if not all(axis.is_even for axis in fitted):
        rounding = _KEPT_ROUNDING if has_float64() else float(np.finfo(dtype).eps)
        is_lost |= (rounding * largest(weights) > _MOST_MISS * largest(values)).any()
    code = numpy.where(is_lost, Status.INACCURATE.value, Status.OK.value)
    code = numpy.where(is_sound, code, Status.BAD_INPUT.value).astype(inner)
    if on_host:
        weights = np.array(weights, order="C")
        require_range(weights, *(axis.knots.rounded for axis in fitted))
    else:
        weights = nan_if_failed(weights, code)
    return Spline(weights, tuple(fitted), code, value_shape, jnp.iscomplexobj(array))
