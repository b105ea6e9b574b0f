"""Scattered samples of a raster, and a real raster to try them on."""

import numpy as np

from rbfjax._host.extras import require
from rbfjax._training.hammersley import hammersley
from rbfjax.terrain._raster import Raster, cell_points


def sample(
    raster: Raster, count: int, *, pattern: str = "random", seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The centres (count, 2) and heights (count,) of distinct cells, none of them a void.

    `pattern` is "random", or "hammersley" for an even spread, which fits better as a rule.

    >>> points, heights = sample(jacksboro(), 500, pattern="hammersley")
    >>> points.shape, heights.shape
    ((500, 2), (500,))
    """
    cells = choose_cells(raster, count, pattern, seed)
    return cell_points(raster.x, raster.y, cells), raster.values.flat[cells]


def choose_cells(raster: Raster, count: int, pattern: str, seed: int) -> np.ndarray:
    """The ascending flat indices of the cells that `sample` takes."""
    valid = ~np.isnan(raster.values).ravel()
    available = int(valid.sum())
    if not isinstance(count, int | np.integer) or not 1 <= count <= available:
        raise ValueError(
            f"count is {count!r}; it must be a whole number from 1 to {available:,}, "
            "the number of cells that are not voids"
        )
    if pattern not in ("random", "hammersley"):
        raise ValueError(f"pattern is {pattern!r}; it must be 'random' or 'hammersley'")
    if count == available:
        return np.flatnonzero(valid)
    if pattern == "hammersley":
        size = count * valid.size // available
        # Points fall on voids and on the same cell, so the set grows until enough are left.
        while size < 2 * valid.size:
            rows, columns = (hammersley(size, 2) * raster.values.shape).astype(int).T
            hit = np.zeros_like(valid)
            hit[rows * len(raster.x) + columns] = True
            if (found := int((hit & valid).sum())) >= count:
                valid &= hit
                break
            size = int(size * (count / max(found, count / 2) + 0.02)) + 1
    return np.sort(np.random.default_rng(seed).choice(np.flatnonzero(valid), count, replace=False))


def jacksboro() -> Raster:
    """Real heights in metres around the Jacksboro fault, Tennessee, from matplotlib's sample data.

    >>> raster = jacksboro()
    >>> raster.values.shape, raster.crs
    ((344, 403), 'EPSG:4326')
    """
    with require("matplotlib.cbook", "plot").get_sample_data("jacksboro_fault_dem.npz") as data:
        heights = data["elevation"].astype(np.float64)
        rows, columns = heights.shape
        # The file gives the outer edges, and calls the northern one "ymin".
        x = data["xmin"] + data["dx"] * (np.arange(columns) + 0.5)
        y = max(data["ymin"], data["ymax"]) - data["dy"] * (np.arange(rows) + 0.5)
    return Raster(heights, x, y, "EPSG:4326")
