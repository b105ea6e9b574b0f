"""A 3-D view of triangles."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._host.extras import require
from rbfjax.plot._maps import axes_in_space, plain_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Sides that differ by more than this are taken to be in different units.
_MOST_UNLIKE = 20


def mesh(vertices: ArrayLike, faces: ArrayLike, *, ax: Any = None, **style: Any) -> "Axes":
    """Draw vertices (v, 3) and faces (t, 3), as `geometry.isosurface` gives them, lit and to scale.

    `style` goes to matplotlib's `plot_trisurf`. `ax` must have `projection="3d"`.

    >>> mesh([[0, 0, 0], [1, 0, 0], [0, 1, 1]], [[0, 1, 2]]).name
    '3d'
    """
    points, triangles = np.asarray(vertices, float), np.asarray(faces)
    if points.shape[1:] != (3,) or triangles.shape[1:] != (3,) or triangles.dtype.kind not in "iu":
        raise ValueError(
            f"give vertices (v, 3) and whole-numbered faces (t, 3), not {points.shape} and "
            f"{triangles.dtype} {triangles.shape}; call mesh(*geometry.isosurface(model, level))"
        )
    if not np.isfinite(points).all() or ((triangles < 0) | (triangles >= len(points))).any():
        raise ValueError(f"faces must number finite vertices, from 0 to {len(points) - 1}")
    ax = axes_in_space(ax)
    if not len(triangles):
        return ax
    light = require("matplotlib.colors", "plot").LightSource(azdeg=150, altdeg=50)
    defaults = {"linewidth": 0, "antialiased": False, "lightsource": light}
    ax.plot_trisurf(*points.T, triangles=triangles, **defaults | style)
    sides = np.ptp([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()], axis=1)
    if sides.max() < _MOST_UNLIKE * sides.min():
        ax.set_box_aspect(sides)
    plain_ticks(ax)
    return ax
