"""The centres of a model in the plane, each as the outline of its kernel."""

from typing import TYPE_CHECKING, Any

import numpy as np

from rbfjax._core.arrays.points import Points, metric_of
from rbfjax._core.kernels.ellipsoids import as_matrices, with_metric
from rbfjax._host.extras import require
from rbfjax._models.sums.dense import Dense
from rbfjax.plot._maps import as_map, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CORNERS = 32


def centers(
    model: Dense,
    *,
    radius: float = 1.0,
    crs: str | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw the circle or ellipse about each centre on which its scaled distance is `radius`.

    Axes that hold a map already keep their limits. `crs` is as in `surface`, and `style` goes to
    matplotlib's `PolyCollection`.

    >>> import rbfjax
    >>> ridge = rbfjax.from_weights([[0, 0]], [1.0], "gaussian", [[[1, 0], [0, 4]]])
    >>> centers(ridge).collections[-1].get_paths()[0].vertices.max(0).round(2).tolist()
    [1.0, 0.25]
    """
    if not isinstance(model, Dense) or model.centers.shape[1:] != (2,):
        raise ValueError(
            "model must be a sum over centres in the plane, from rbfjax.train, from_weights, or "
            "fit with centers= or method='dense'"
        )
    if not isinstance(radius, int | float | np.number) or not 0 < radius < np.inf:
        raise ValueError(f"radius is {radius!r}; it must be a positive number")
    places = Points(model.centers, model.residue).joined()
    metric = None if model.scale is None else metric_of(np.asarray(model.scale, float))
    matrices = with_metric(as_matrices(np.asarray(model.epsilon, float), len(places), 2), metric)
    angles = np.linspace(0, 2 * np.pi, _CORNERS, endpoint=False)
    circle = radius * np.array([np.cos(angles), np.sin(angles)])
    outlines = places[:, None] + (np.linalg.pinv(matrices) @ circle).transpose(0, 2, 1)

    ax = ax or new_axes()
    if not ax.has_data():
        as_map(ax, (*outlines.min((0, 1)), *outlines.max((0, 1))), crs)
    collections = require("matplotlib.collections", "plot")
    shapes = collections.PolyCollection(outlines, facecolor="none", edgecolor="crimson", lw=0.5)
    shapes.set(**style)
    ax.add_collection(shapes, autolim=False)
    return ax
