"""From a whole raster to a model."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.programs.tracing import is_traced
from rbfjax._fitting.grid.checks import checked_smoothing, require_room
from rbfjax._fitting.grid.fit import fit_spline
from rbfjax._host.paths import PathLike
from rbfjax._inputs.arrays import as_array
from rbfjax._inputs.options import check_choice
from rbfjax._models.grids import Spline
from rbfjax._models.grids.basis import POWERS
from rbfjax.terrain._ground import full_turn
from rbfjax.terrain._longitudes import is_full_circle
from rbfjax.terrain._origin import moved
from rbfjax.terrain._raster import Raster, as_raster, require_two_cells
from rbfjax.terrain._voids import filled

if TYPE_CHECKING:
    from xarray import DataArray


def fit(
    raster: "Raster | PathLike | DataArray",
    *,
    kernel: str = "cubic",
    smoothing: float = 0.0,
    outside: str = "nan",
    origin: ArrayLike | None = None,
) -> Spline:
    """A smooth model of every cell of a raster, a file or an xarray `DataArray`.

    It is called with (x, y), keeps the CRS, and has values as far as the cells' outer edges.
    Voids are filled from the cells around them. The options are those of `rbfjax.fit_grid`,
    with distances for `smoothing` counted in cells.

    With `origin=(x0, y0)` it is called with (x - x0, y - y0), which are small enough to compute
    with in float32. Its `bounds` count from there too, and its `crs` records the origin.

    >>> from rbfjax.terrain import jacksboro
    >>> model = fit(raster := jacksboro())
    >>> print(f"{model([raster.x[200], raster.y[100]]):.0f}", raster.values[100, 200], model.crs)
    522 522.0 EPSG:4326
    """
    power = POWERS[check_choice("kernel", kernel, tuple(POWERS))]
    raster = as_raster(raster)
    x, y, crs = _checked_centres("x", raster.x), _checked_centres("y", raster.y), raster.crs
    if origin is not None:
        x0, y0 = _checked_origin(origin)
        if (turn := full_turn(crs)) and not x.min() <= x0 <= x.max():
            x = x - turn * np.round((x.mean() - x0) / turn)  # as the origin numbers longitudes
        x, y, crs = x - x0, y - y0, moved(crs, (x0, y0))
    cell = np.array([np.ptp(centres) / (len(centres) - 1) for centres in (x, y)])
    amounts = checked_smoothing(smoothing, 2)
    amounts = amounts * (cell**power).astype(amounts.dtype)
    if hasattr(raster.values, "shape"):
        require_room(raster.values, 2, power)
    turn, heights = full_turn(crs), as_array("the raster", raster.values)
    is_global = turn is not None and is_full_circle(x, turn)
    # Some rasters of the whole globe end with their first column again.
    if turn and is_global and turn - np.ptp(x) < 0.01 * cell[0]:
        x, heights = x[:-1], heights[:, :-1]
    if not is_traced(heights) and np.isinf(heights).any():
        row, column = np.argwhere(np.isinf(heights))[0]
        raise ValueError(
            f"the raster is infinite in row {row}, column {column}; mark voids with NaN"
        )
    if not is_traced(heights) and np.isnan(heights).any():
        heights = filled(heights.astype(float, copy=False))
    period = (turn if is_global else None, None)

    def finish(model: Spline) -> Spline:
        if isinstance(model.weights, np.ndarray):
            _keep_level(
                model, heights.T[:: 1 if x[0] < x[-1] else -1, :: 1 if y[0] < y[-1] else -1]
            )
        east, north = (
            replace(axis, margin=0.5) if outside == "nan" and axis.period is None else axis
            for axis in model.axes
        )
        if turn:
            length: EitherArray = np.array(turn, float)
            east = replace(east, period=length)
        return replace(model, axes=(east, north), crs=crs)

    return fit_spline((x, y), heights.T, kernel, amounts, outside, period, finish)


def _checked_centres(name: str, given: ArrayLike) -> np.ndarray:
    centres = require_two_cells(np.asarray(given, float))
    if not np.isfinite(centres).all():
        raise ValueError(f"the raster's {name} is not finite everywhere; give each cell a place")
    steps = np.diff(centres)
    if (is_wrong := steps * steps[0] <= 0).any():
        at = int(is_wrong.argmax())
        fault = f"turns back from {centres[at]:.10g} to" if steps[at] else "repeats"
        cure = "sort the cells" if steps[at] else "drop the repeats"
        if name == "x" and 180 < np.abs(steps).max() <= 360:
            cure = "if these are longitudes, give it a CRS such as EPSG:4326"
        raise ValueError(f"the raster's {name} {fault} {centres[at + 1]:.10g}; {cure}")
    return centres


def _checked_origin(origin: ArrayLike) -> tuple[float, float]:
    point = as_array("origin", origin)
    if is_traced(point):
        raise ValueError("origin is traced, and must be known; give plain numbers")
    if point.shape != (2,) or not np.isfinite(point).all():
        raise ValueError(f"origin is {origin!r:.60}; give two finite numbers, (x0, y0)")
    return float(point[0]), float(point[1])


def _keep_level(model: Spline, heights: np.ndarray) -> None:
    """Undo changes as small as rounding, which would give a lake a slope and an aspect."""
    half, spare = model.axes[0].power // 2, np.subtract(model.weights.shape[:2], heights.shape)
    level = np.pad(heights, [(half, count - half) for count in spare], "edge")
    weights = np.asarray(model.weights)[..., 0]
    np.copyto(weights, level, where=np.abs(weights - level) <= 1e-14 * np.abs(heights).max())
