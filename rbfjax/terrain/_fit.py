"""From a whole raster to a model."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rbfjax._fitting.grid.checks import checked_smoothing
from rbfjax._fitting.grid.fit import fit_spline, placed
from rbfjax._host.paths import PathLike
from rbfjax._models.lattice import Spline
from rbfjax._models.lattice.basis import POWERS
from rbfjax._numerics.arrays import as_array
from rbfjax._numerics.options import check_choice
from rbfjax._numerics.points import is_traced
from rbfjax.terrain._ground import is_in_degrees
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
) -> Spline:
    """A smooth model of every cell of a raster, a file or an xarray `DataArray`.

    It is called with (x, y), keeps the CRS, and has values as far as the cells' outer edges.
    Voids are filled from the cells around them. The options are those of `rbfjax.fit_grid`,
    with distances for `smoothing` counted in cells.

    >>> from rbfjax.terrain import jacksboro
    >>> model = fit(raster := jacksboro())
    >>> print(f"{model([raster.x[200], raster.y[100]]):.0f}", raster.values[100, 200], model.crs)
    522 522.0 EPSG:4326
    """
    power = POWERS[check_choice("kernel", kernel, tuple(POWERS))]
    raster = as_raster(raster)
    x, y = (require_two_cells(np.asarray(centres, float)) for centres in (raster.x, raster.y))
    cell = np.array([np.ptp(centres) / (len(centres) - 1) for centres in (x, y)])
    amounts = checked_smoothing(smoothing, 2)
    amounts = amounts * (cell**power).astype(amounts.dtype)
    in_degrees, heights = is_in_degrees(raster.crs), as_array("the raster", raster.values)
    # Some rasters of the whole globe end with their first column again.
    shortfall = (360 - np.ptp(x)) / cell[0]
    is_global = in_degrees and len(x) > 2 and min(abs(shortfall), abs(shortfall - 1)) < 0.01
    if is_global and shortfall < 0.5:
        x, heights = x[:-1], heights[:, :-1]
    if not is_traced(heights) and np.isnan(heights).any():
        heights = filled(heights.astype(float, copy=False))
    period = (360 if is_global else None, None)
    model = fit_spline((x, y), heights.T, kernel, amounts, outside, period)
    if not is_traced(model):
        _keep_level(model, heights.T[:: 1 if x[0] < x[-1] else -1, :: 1 if y[0] < y[-1] else -1])
    east, north = (
        replace(axis, margin=0.5) if outside == "nan" and axis.period is None else axis
        for axis in model.axes
    )
    if in_degrees:
        east = replace(east, period=model.code.dtype.type(360))
    return placed(replace(model, axes=(east, north), crs=raster.crs))


def _keep_level(model: Spline, heights: np.ndarray) -> None:
    """Undo changes as small as rounding, which would give a lake a slope and an aspect."""
    half, spare = model.axes[0].power // 2, np.subtract(model.weights.shape[:2], heights.shape)
    level = np.pad(heights, [(half, count - half) for count in spare], "edge")
    weights = np.asarray(model.weights)[..., 0]
    np.copyto(weights, level, where=np.abs(weights - level) <= 1e-14 * np.abs(heights).max())
