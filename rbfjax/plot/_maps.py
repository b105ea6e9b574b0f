"""Maps and 3-D views of a height over two coordinates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._host.extras import require
from rbfjax._models.model import Model, gradient, model_bounds
from rbfjax.terrain import Raster, metres_per_unit, rasterize
from rbfjax.terrain._gridding import as_heights, bounds_of, checked_bounds
from rbfjax.terrain._raster import step

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Bounds = Sequence[float] | None

_MAP_CELLS = 700
_SURFACE_CELLS = 100
_VOID = "0.7"  # grey, since white means a summit, or no error
_CONTOURS: dict[str, Any] = {"colors": "k", "linewidths": 0.3, "alpha": 0.5, "linestyles": "-"}


def surface(
    source: Model | Raster,
    bounds: Bounds = None,
    *,
    crs: str | None = None,
    ax: Any = None,
    **style: Any,
) -> "Axes":
    """Draw a model or a raster as a 3-D surface. `style` goes to matplotlib's `plot_surface`.

    `bounds` is (west, south, east, north), by default those of the data. `crs` gives a model of
    longitude and latitude its true proportions. `ax` must have `projection="3d"`.

    >>> import rbfjax
    >>> hill = rbfjax.from_weights([[0, 0]], [1.0], kernel="gaussian")
    >>> surface(hill, (-2, -2, 2, 2)).name
    '3d'
    """
    raster = _as_raster(source, bounds, crs, _SURFACE_CELLS)
    ax = axes_in_space(ax)
    defaults: dict[str, Any] = {
        "rcount": _SURFACE_CELLS,
        "ccount": _SURFACE_CELLS,
        "linewidth": 0,
        "antialiased": False,
    }
    if "color" not in style:
        defaults["cmap"] = "viridis"
    ax.plot_surface(*np.meshgrid(raster.x, raster.y), raster.values, **defaults | style)
    shape = proportions(bounds_of(raster), raster.crs)
    if shape is not None:
        ax.set_box_aspect((1, shape, 0.5 * max(1, shape)))
    plain_ticks(ax)
    return ax


def relief(
    source: Model | Raster,
    bounds: Bounds = None,
    *,
    crs: str | None = None,
    contours: int | Sequence[float] = 8,
    limits: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a model or a raster as shaded relief, lit from the north-west, with contour lines.

    `contours` is a rough count (0 for none) or the heights themselves. `limits` are the heights
    at the ends of the colour scale. `bounds` and `crs` are as in `surface`.

    >>> from rbfjax.terrain import jacksboro
    >>> len(relief(jacksboro()).images)
    1
    """
    colors = require("matplotlib.colors", "plot")
    raster = _as_raster(source, bounds, crs, _MAP_CELLS)
    heights = np.ma.masked_invalid(raster.values)
    ax = ax or new_axes()
    scale = require("matplotlib.cm", "plot").ScalarMappable(
        colors.Normalize(*(limits or (heights.min(), heights.max()))),
        height_colours(),
    )
    _colour_bar(ax, scale)
    picture = scale.to_rgba(heights)
    picture[..., :3] *= _light(raster, scale.norm.vmax - scale.norm.vmin)[..., None]
    _show(ax, raster, picture.clip(0, 1))
    ax.set_facecolor(_VOID)
    if np.any(contours) or np.ndim(contours):
        ax.contour(raster.x, raster.y, heights, contours, **_CONTOURS)
    as_map(ax, bounds_of(raster), raster.crs)
    return ax


def error_map(
    model: Model | Raster,
    truth: Raster | tuple[ArrayLike, ArrayLike],
    *,
    crs: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the model minus the truth: red where the model is too high, blue where too low.

    `truth` is a raster, or a pair of points (n, 2) and values (n,). With a raster, `model` may
    be a raster of the same cells. The colour scale ends at the 99.5th percentile of the error.

    >>> import rbfjax
    >>> hill = rbfjax.from_weights([[0, 0]], [1.0], kernel="gaussian")
    >>> dots = error_map(hill, ([[0, 0], [1, 2]], [0.75, 0.0])).collections[0]
    >>> print(f"{dots.get_array()[0]:.2f}")
    0.25
    """
    if isinstance(truth, Raster):
        fitted = model if isinstance(model, Raster) else rasterize(model, truth.x, truth.y)
        if not (np.array_equal(fitted.x, truth.x) and np.array_equal(fitted.y, truth.y)):
            raise ValueError("the two rasters have different cells; pass the model itself")
        errors, bounds, crs = fitted.values - truth.values, bounds_of(truth), crs or truth.crs
    else:
        points, values = (np.asarray(part, float) for part in truth)
        if isinstance(model, Raster) or points.shape != (*values.shape[:1], 2) or values.ndim > 1:
            raise ValueError(
                "give a model, and as the truth a raster or points (n, 2), values (n,)"
            )
        errors = as_heights(model(points), values.shape) - values
        margin = 0.03 * np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
        bounds = (*(points.min(axis=0) - margin), *(points.max(axis=0) + margin))
    sizes = np.abs(errors[np.isfinite(errors)])
    if not sizes.size:
        raise ValueError("there is no place where both the model and the truth have a value")
    limit = np.percentile(sizes, 99.5) or sizes.max() or 1.0
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    ax = ax or new_axes()
    if isinstance(truth, Raster):
        drawn = _show(ax, truth, errors, **style)
    else:
        drawn = ax.scatter(points[:, 0], points[:, 1], dot_size(len(points)), errors, lw=0, **style)
    ax.set_facecolor(_VOID)
    _colour_bar(ax, drawn, extend="both")
    as_map(ax, bounds, crs)
    return ax


def gradient_arrows(
    model: Model,
    bounds: Bounds = None,
    *,
    crs: str | None = None,
    count: int = 20,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw `count` x `count` arrows that point uphill. `style` goes to matplotlib's `quiver`.

    On axes that hold a map already, the arrows cover that map. `bounds` and `crs` are as in
    `surface`.

    >>> import rbfjax
    >>> hill = rbfjax.from_weights([[0, 0]], [1.0], kernel="gaussian")
    >>> gradient_arrows(hill, ax=relief(hill, (-2, -2, 2, 2))).collections[-1].N
    400
    """
    if not isinstance(count, int | np.integer) or not 1 <= count <= 1000:
        raise ValueError(f"count is {count!r}; it must be a whole number from 1 to 1,000")
    crs = crs or getattr(model, "crs", None)
    overlay = ax is not None and ax.has_data()
    if bounds is None and ax is not None and overlay:
        bounds = np.sort([ax.get_xlim(), ax.get_ylim()]).T.ravel().tolist()
    bounds = _bounds(model, bounds)
    points = np.stack(np.meshgrid(*_centres(bounds, count, count)), axis=-1)
    rise = as_heights(gradient(model, points), points.shape)
    ax = ax or new_axes()
    if not overlay:
        as_map(ax, bounds, crs)
    # Arrows must cross the contours squarely as the map is drawn, whatever its units.
    stretch = ax.get_aspect()
    if stretch == "auto":
        rise = rise / np.abs(np.diag(ax.transData.get_affine().get_matrix())[:2])
    else:
        rise = rise / [1, stretch]
    length = np.hypot(rise[..., 0], rise[..., 1])
    # Most arrows fit between their neighbours; scaled by the longest, most would be specks.
    usual = np.percentile(length[length > 0], 90) if (length > 0).any() else 1
    defaults: dict[str, Any] = {"pivot": "middle", "scale": count * usual}
    ax.quiver(*np.moveaxis(points, -1, 0), *np.moveaxis(rise, -1, 0), **defaults | style)
    return ax


def height_colours() -> Any:
    ramp = ["#4f8a5b", "#a9c47f", "#ecdc9f", "#c0925c", "#94705c", "#f4f1ec"]
    return require("matplotlib.colors", "plot").LinearSegmentedColormap.from_list("heights", ramp)


def dot_size(count: int) -> float:
    """An area in points squared at which `count` dots fill a map without hiding each other."""
    return float(np.clip(20_000 / count, 1, 50))


def new_axes(**options: Any) -> Any:
    figure = require("matplotlib.pyplot", "plot").figure(layout="constrained")
    return figure.add_subplot(**options)


def axes_in_space(ax: Any) -> Any:
    if ax is not None and ax.name != "3d":
        raise ValueError("ax is flat; make it with figure.add_subplot(projection='3d')")
    return ax or new_axes(projection="3d")


def _bounds(model: Model, bounds: Bounds) -> tuple[float, ...]:
    bounds = model_bounds(model) if bounds is None else bounds
    if bounds is None:
        raise ValueError(
            "the model has no extent of its own; pass bounds=(west, south, east, north)"
        )
    return checked_bounds(bounds)


def _centres(bounds: Sequence[float], columns: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    west, south, east, north = bounds
    return (
        np.linspace(west, east, 2 * columns + 1)[1::2],
        np.linspace(north, south, 2 * rows + 1)[1::2],
    )


def _as_raster(source: Model | Raster, bounds: Bounds, crs: str | None, cells: int) -> Raster:
    if not isinstance(source, Raster):
        raster = rasterize(source, *_centres(_bounds(source, bounds), cells, cells), crs=crs)
    else:
        west, south, east, north = checked_bounds(bounds_of(source) if bounds is None else bounds)
        columns = np.flatnonzero((west <= source.x) & (source.x <= east))
        rows = np.flatnonzero((south <= source.y) & (source.y <= north))
        # More cells than pixels would only slow the contours down.
        columns, rows = (kept[:: max(1, len(kept) // cells)] for kept in (columns, rows))
        heights = source.values[np.ix_(rows, columns)]
        raster = Raster(heights, source.x[columns], source.y[rows], crs or source.crs)
    if min(raster.values.shape) < 2 or not np.isfinite(raster.values).any():
        raise ValueError("there are no heights to draw within these bounds")
    return raster


def _light(raster: Raster, span: float) -> np.ndarray:
    """The brightness of each cell: 1 on flat ground, more towards the north-west."""
    west, south, east, north = bounds_of(raster)
    shape = proportions((west, south, east, north), raster.crs) or 1.0
    rise_y, rise_x = np.gradient(raster.values, step(raster.y), step(raster.x))
    # Measured against the map's size and colour scale, the shading suits values of any unit.
    gain = 0.05 / (span or 1)
    rise_x, rise_y = gain * rise_x * (east - west), gain * rise_y * (north - south) / shape
    facing = (1 + (rise_x - rise_y) / np.sqrt(2)) / np.sqrt(1 + rise_x**2 + rise_y**2)
    return np.nan_to_num(0.55 + 0.45 * facing, nan=1.0)


def proportions(bounds: Sequence[float], crs: str | None) -> float | None:
    """A map's height over its width on the ground; None where the axes seem to differ in unit."""
    west, south, east, north = bounds
    across, up = metres_per_unit((south + north) / 2, crs) * (east - west, north - south)
    return up / across if across / 20 < up < across * 20 else None


def _show(ax: "Axes", raster: Raster, picture: np.ndarray, **style: Any) -> Any:
    dx, dy = step(raster.x) / 2, step(raster.y) / 2
    edges = (raster.x[0] - dx, raster.x[-1] + dx, raster.y[-1] + dy, raster.y[0] - dy)
    return ax.imshow(picture, extent=edges, origin="upper", **style)


def _colour_bar(ax: "Axes", scale: Any, **style: Any) -> None:
    # An inset follows the map's height, whatever its proportions.
    ax.figure.colorbar(scale, cax=ax.inset_axes((1.03, 0, 0.04, 1)), **style)


def as_map(ax: "Axes", bounds: Sequence[float], crs: str | None) -> None:
    west, south, east, north = bounds
    shape = proportions(bounds, crs)
    ax.set(xlim=(west, east), ylim=(south, north))
    ax.set_aspect("auto" if shape is None else shape * (east - west) / (north - south))
    plain_ticks(ax)


def plain_ticks(ax: "Axes") -> None:
    ax.locator_params(nbins=5)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
