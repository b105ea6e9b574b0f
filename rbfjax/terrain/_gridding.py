"""From a model back to a raster."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._eager.running.batches import with_progress
from rbfjax._models.model import Model
from rbfjax.terrain._formats.cells import MAX_CELLS
from rbfjax.terrain._raster import Raster, cell_points, is_even, step


def rasterize(
    model: Model, x: ArrayLike, y: ArrayLike, *, crs: str | None = None, progress: bool = False
) -> Raster:
    """The model's heights at the cell centres `x` (columns,) and `y` (rows,).

    `crs` labels the result; by default it is the model's own, if the model has one.

    >>> import rbfjax
    >>> plane = rbfjax.fit([[0, 0], [1, 0], [0, 1]], [5, 6, 15])
    >>> print(rasterize(plane, [0, 1, 2], [1, 0]).values.round(2))
    [[15. 16. 17.]
     [ 5.  6.  7.]]
    """
    east, north = np.asarray(x, float), np.asarray(y, float)
    if east.ndim != 1 or north.ndim != 1 or not (east.size and north.size):
        raise ValueError(
            f"x and y have shapes {east.shape} and {north.shape}; "
            "give the centres of the columns and of the rows, each as one list"
        )
    _check_size(len(north), len(east))

    def heights(cells: np.ndarray) -> np.ndarray:
        return as_heights(model(cell_points(east, north, cells)), cells.shape)

    values = np.concatenate(list(with_progress(heights, east.size * north.size, show=progress)))
    values = values.astype(float, copy=False).reshape(len(north), len(east))
    return Raster(values, east, north, crs or getattr(model, "crs", None))


def as_heights(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """A model's `values` in the `shape` of its queries, if it gives one real number a point."""
    values = np.asarray(values)
    if values.size != math.prod(shape) or np.iscomplexobj(values):
        raise ValueError(
            f"the model gives {values.dtype} values of shape {values.shape[len(shape) :]}, "
            "and a height is one real number; fit the part that you want on its own"
        )
    return values.reshape(shape)


def cell_centres(bounds: Sequence[float], cell: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """x and y of the cells of size (dx, dy) that cover `bounds` from its north-west corner."""
    west, south, east, north = checked_bounds(bounds)
    if not all(0 < size < math.inf for size in cell):
        raise ValueError(f"cells of {cell[0]:g} x {cell[1]:g} cannot be; give sizes above 0")
    # The allowance keeps rounding in the bounds from adding a row.
    columns, rows = (
        max(1.0, np.ceil(length / size - 1e-3))
        for length, size in zip((east - west, north - south), cell, strict=True)
    )
    _check_size(rows, columns)
    return west + cell[0] * (np.arange(columns) + 0.5), north - cell[1] * (np.arange(rows) + 0.5)


def checked_bounds(bounds: Sequence[float]) -> tuple[float, ...]:
    edges = tuple(np.asarray(bounds, float).ravel().tolist())
    ordered = len(edges) == 4 and edges[0] < edges[2] and edges[1] < edges[3]
    if not (ordered and np.isfinite(edges).all()):
        raise ValueError(
            f"the bounds are {edges}; give west, south, east and north, "
            "with west below east and south below north"
        )
    return edges


def _check_size(rows: float, columns: float) -> None:
    if float(rows) * float(columns) > MAX_CELLS:
        raise ValueError(
            f"the grid would have {rows:,.0f} x {columns:,.0f} cells, and the limit is "
            f"{MAX_CELLS:,}; take larger cells, in the model's own units, or smaller bounds"
        )


def bounds_of(raster: Raster) -> tuple[float, ...]:
    """The outer edges of a raster's cells: west, south, east, north."""
    (west, east), (south, north) = _edges(raster.x), _edges(raster.y)
    return west, south, east, north


def _edges(centres: np.ndarray) -> tuple[float, float]:
    centres = np.sort(centres)
    first, last = [step(centres)] * 2 if is_even(centres) else np.diff(centres)[[0, -1]]
    return float(centres[0] - first / 2), float(centres[-1] + last / 2)
