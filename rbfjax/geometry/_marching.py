"""Which of a cell's edges a level joins, as scikit-image's marching squares and cubes have it.

The library wants the values of a whole box. So it is shown one cell of each kind, and its answer
serves every cell of that kind.
"""

from functools import cache

import numpy as np

from rbfjax._host.extras import require
from rbfjax.geometry._lattice import Lattice


def simplices(lattice: Lattice, cells: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The segments or triangles (n, d) in cells whose corners are `heights` (2^d, n) above a level.

    A vertex is named by its edge: d times the key of the edge's lower node, plus its axis.
    """
    dimension = lattice.dimension
    kinds = (1 << np.arange(len(heights))) @ (heights > 0)
    if dimension == 2:
        kinds += 16 * (heights.sum(0) > 0)  # At a saddle, whether the high corners are joined.
    order = np.argsort(kinds, kind="stable")
    present, starts = np.unique(kinds[order], return_index=True)
    found = [np.empty((0, dimension), np.int64)]
    for kind, alike in zip(present.tolist(), np.split(cells[order], starts)[1:], strict=True):
        middles = _in_a_square(kind) if dimension == 2 else _in_a_cube(kind)
        edges = dimension * (middles.astype(int) @ lattice.strides) + (middles % 1).argmax(-1)
        found.append((dimension * alike[:, None, None] + edges).reshape(-1, dimension))
    return np.concatenate(found)


def _signs(kind: int, dimension: int) -> np.ndarray:
    return 2.0 * (kind >> np.arange(2**dimension) & 1).reshape((2,) * dimension) - 1


@cache
def _in_a_square(kind: int) -> np.ndarray:
    """Segments (n, 2, 2) between the middles of edges, with the higher values on their left."""
    measure, joined = require("skimage.measure", "geometry"), "high" if kind & 16 else "low"
    lines = measure.find_contours(_signs(kind, 2), 0, joined, positive_orientation="high")
    return np.reshape(lines, (-1, 2, 2))


@cache
def _in_a_cube(kind: int) -> np.ndarray:
    """Triangles (n, 3, 3) between the middles of edges, which face the higher values."""
    # Unlike Lewiner's cases, these put every vertex on an edge, and never four faces at one.
    vertices, faces, *_ = require("skimage.measure", "geometry").marching_cubes(
        _signs(kind, 3), 0, method="lorensen"
    )
    return vertices[faces]
