"""The data and options of a fit, once checked."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._numerics.arrays import as_array, as_points, require_finite, rows_where, working_dtype
from rbfjax._numerics.options import (
    check_choice,
    check_degree,
    check_scale,
    check_smoothing,
    require_smoothing,
)
from rbfjax._numerics.points import is_traced, metric_of, stretch


@dataclass(frozen=True, eq=False)
class Problem:
    """Each array is NumPy's, at the precision given, unless it is traced."""

    x: Any  # (n, d)
    y: Any  # (n, *out)
    smoothing: Any  # () or (n,)
    scale: Any  # None, (d,) or (d, d)
    rows: np.ndarray  # (n,): where each point stood in the user's data.
    kernel: KernelLike
    degree: int
    dtype: np.dtype  # The real dtype to compute in.

    def take(self, index: np.ndarray) -> Self:
        """The same problem on some of its points."""
        smoothing = self.smoothing[index] if self.smoothing.ndim else self.smoothing
        return replace(
            self, x=self.x[index], y=self.y[index], smoothing=smoothing, rows=self.rows[index]
        )

    def stretched(self, points: Any) -> Any:
        """Points centred and divided by the scale, in NumPy unless they are traced."""
        if is_traced(points, self.scale):
            return stretch(points - points[0], metric_of(self.scale))
        centred = points.astype(float) - np.median(points, axis=0)
        if self.scale is None:
            return centred
        return (
            centred / self.scale if self.scale.ndim == 1 else centred @ np.linalg.inv(self.scale).T
        )


def pose(
    x: Any,
    y: Any,
    *,
    kernel: KernelLike = "thin_plate_spline",
    degree: int | None = None,
    smoothing: Any = 0.0,
    scale: Any = None,
    missing: str = "raise",
) -> Problem:
    """Check the data and options, and leave out the rows that are masked or to be dropped."""
    check_choice("missing", missing, ("raise", "drop"))
    default_degree = find_kernel(kernel).default_degree
    points, values = as_points("x", x), as_array("y", y, allow_complex=True)
    count, dimension = points.shape
    if values.shape[:1] != (count,):
        raise ValueError(
            f"y must have one row for each of the {count} points of x, but has shape {values.shape}"
        )
    if values.size == 0:
        raise ValueError(
            f"y has no values (its shape is {values.shape}); give at least one a point"
        )
    problem = Problem(
        x=points,
        y=values,
        smoothing=check_smoothing(smoothing, count),
        scale=check_scale(scale, dimension),
        rows=np.arange(count),
        kernel=kernel,
        degree=default_degree if degree is None else check_degree(degree),
        dtype=working_dtype(points, values),
    )

    left_out = np.zeros(count, bool)
    for given, array in ((x, points), (y, values)):
        if missing == "drop" and not is_traced(array):
            left_out |= rows_where(np.isnan(array))
        elif np.ma.is_masked(given):
            left_out |= rows_where(np.ma.getmaskarray(given))
    if left_out.all():
        raise ValueError("x and y have no points left: every row is masked or holds NaN")

    def kept(array: Any) -> Any:
        if is_traced(array) or array.ndim == 0 or not left_out.any():
            return array
        return np.where(left_out.reshape(-1, *(1,) * (array.ndim - 1)), 0, array)

    for name, array in (("x", points), ("y", values)):
        require_finite(name, kept(array), "mend the data or pass missing='drop'")
        _require_in_range(name, kept(array), problem.dtype)
    require_smoothing(kept(problem.smoothing))
    return problem.take(np.flatnonzero(~left_out)) if left_out.any() else problem


def _require_in_range(name: str, array: Any, dtype: np.dtype) -> None:
    if not is_traced(array) and np.abs(array).max() > np.finfo(dtype).max:
        row = np.argmax(rows_where(np.abs(array) > np.finfo(dtype).max))
        raise ValueError(f"{name} is too large for {dtype} in row {row}; rescale it or enable x64")
