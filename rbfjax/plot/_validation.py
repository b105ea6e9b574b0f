"""The map of validation error over width and smoothing."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rbfjax._choosing.validation_map import ValidationMap
from rbfjax._host.extras import require
from rbfjax.plot._maps import new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The valley holds the options whose error is within this factor of the least.
_VALLEY = 1.05
# Beyond this factor all errors share a colour, which leaves the scale for those that matter.
_COLOUR_RANGE = 100


def validation(errors: ValidationMap, *, ax: "Axes | None" = None) -> "Axes":
    """Draw what `rbfjax.validation_map` found, with a star on the least error.

    A white line bounds the valley within 5% of it, and ill-conditioned options are grey. A map
    of one epsilon, or of one smoothing, is drawn as a curve.

    >>> import rbfjax
    >>> x = np.linspace(0, 3, 12)
    >>> validation(rbfjax.validation_map(x, np.sin(x), kernel="gaussian")).get_xlabel()
    'epsilon'
    """
    if not isinstance(errors, ValidationMap):
        raise ValueError(f"errors must come from validation_map, not be a {type(errors).__name__}")
    best, least = errors.best, np.nanmin(errors.error)
    epsilon, rows = np.unique(errors.epsilon, return_index=True)
    smoothing, columns = np.unique(errors.smoothing, return_index=True)
    error = np.ma.masked_invalid(errors.error[np.ix_(rows, columns)])
    star: dict[str, Any] = {"marker": "*", "color": "crimson", "ms": 14, "mec": "w", "ls": ""}
    ax = ax or new_axes()
    if 1 in error.shape:
        name, tried = ("smoothing", smoothing) if len(epsilon) == 1 else ("epsilon", epsilon)
        ax.plot(tried, error.ravel())
        ax.plot(best[name], least, **star)
        _logarithmic(ax.set_xscale, tried)
        ax.set(xlabel=name, ylabel="validation error", yscale="log" if least > 0 else "linear")
        return ax

    _logarithmic(ax.set_xscale, epsilon)
    _logarithmic(ax.set_yscale, smoothing)
    colors = require("matplotlib.colors", "plot")
    norm = colors.LogNorm(least, min(error.max(), _COLOUR_RANGE * least)) if least > 0 else None
    cells = ax.pcolormesh(
        _edges(ax.xaxis, epsilon), _edges(ax.yaxis, smoothing), error.T, norm=norm
    )
    if error.max() > _VALLEY * least:
        ax.contour(epsilon, smoothing, error.T, [_VALLEY * least], colors="w", linewidths=1)
    ax.plot(best["epsilon"], best["smoothing"], **star)
    ax.set(xlabel="epsilon", ylabel="smoothing", facecolor="0.75")
    ax.figure.colorbar(cells, ax=ax, label="validation error", extend="max")
    return ax


def _logarithmic(set_scale: Any, values: np.ndarray) -> None:
    """A logarithmic axis, with room for a smoothing of zero if that was tried."""
    if values[0] > 0:
        set_scale("log")
    elif len(values) > 1:
        set_scale("symlog", linthresh=values[1])


def _edges(axis: Any, centres: np.ndarray) -> np.ndarray:
    """The edges of cells, halfway between their centres as the axis draws them."""
    transform = axis.get_transform()
    drawn = np.pad(transform.transform(centres), 1, "reflect", reflect_type="odd")
    return transform.inverted().transform((drawn[:-1] + drawn[1:]) / 2)
