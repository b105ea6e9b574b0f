"""Contour lines and surfaces."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.programs.tracing import is_traced
from rbfjax._host.extras import require
from rbfjax._host.progress import part, tracked
from rbfjax._host.warnings import warn
from rbfjax._models.status import Status
from rbfjax.geometry._field import Field, checked_height, loses_digits, require_function
from rbfjax.geometry._lattice import Lattice, distinct
from rbfjax.geometry._levels import Levels, Listed
from rbfjax.geometry._marching import simplices
from rbfjax.geometry._region import box_for, counts_for
from rbfjax.geometry._search import crossed_cells
from rbfjax.geometry._vertices import vertices_on

Mesh = tuple[np.ndarray, np.ndarray]

_MOST_CELLS = {2: 2**32, 3: 2**34}
_MOST_LEVELS = 10_000


def contours(
    f: Field, level: float, *, box: ArrayLike | None = None, cell: ArrayLike | None = None
) -> list[np.ndarray]:
    """The lines along which a function of two coordinates equals `level`: a list of (k, 2).

    A closed line ends on its first point, and any other at the box or at a void (NaN). Higher
    values lie to a line's left. The points are float64, and within 0.001 cell of the true level.

    `f` is a model, or any JAX function from (..., 2) to (...). `box` is (low, high), two corners,
    and `cell` is a length, or one for each axis. A model has defaults for both from its data.

    >>> (ring,) = contours(lambda p: (p**2).sum(-1), 4.0, box=([-3, -3], [3, 3]), cell=0.1)
    >>> print(np.hypot(*ring.T).mean().round(3), (ring[0] == ring[-1]).all())
    2.0 True
    """
    return lines_of(*_at_one_level(f, level, box, cell, dimension=2))


def isosurface(
    f: Field, level: float, *, box: ArrayLike | None = None, cell: ArrayLike | None = None
) -> Mesh:
    """The surface on which a function of three coordinates equals `level`.

    Returns vertices (v, 3) and faces (t, 3), whose normals point towards higher values. The mesh
    is watertight unless it meets the box or a void (NaN). The vertices are float64, and within
    0.001 cell of the true level. `f`, `box` and `cell` are as in `contours`.

    >>> box = [-3, -3, -3], [3, 3, 3]
    >>> vertices, faces = isosurface(lambda p: (p**2).sum(-1), 4.0, box=box, cell=0.1)
    >>> print(f"{np.linalg.det(vertices[faces]).sum() / 6:.1f}")  # The ball's volume.
    33.5
    """
    return _at_one_level(f, level, box, cell, dimension=3)


def _at_one_level(
    f: Field, level: float, box: ArrayLike | None, cell: ArrayLike | None, dimension: int
) -> Mesh:
    if is_traced(f, level, box, cell):
        raise ValueError(
            "lines and meshes have no fixed size, so they cannot be found under jit, grad or "
            "vmap; call this outside, or use intersect or integrate"
        )
    if (height := checked_height("level", level)).ndim:
        raise ValueError(f"level must be one number, not of shape {height.shape}; loop over them")
    lattice = lattice_for(f, box, cell, dimension)
    meshes = [mesh for _, mesh in level_sets(lattice, Listed(height.astype(float)[None]))]
    return meshes[0] if meshes else (np.empty((0, dimension)), np.empty((0, dimension), np.int64))


def lattice_for(f: Field, box: ArrayLike | None, cell: ArrayLike | None, dimension: int) -> Lattice:
    require_function(f)
    require("skimage.measure", "geometry")
    corners = box_for(f, box, dimension)
    lattice = Lattice(f, corners.joined(), counts_for(f, corners, cell, _MOST_CELLS[dimension]))
    status = getattr(f, "status", None)
    is_failed = isinstance(status, Status) and status >= Status.INACCURATE
    if is_failed and np.isnan(lattice.values(lattice.corners)).all():
        raise ValueError(f"the model is NaN, because {status}")
    return lattice


def level_sets(lattice: Lattice, levels: Levels) -> Iterator[tuple[float, Mesh]]:
    """Each level that is reached, with its vertices and its segments or triangles."""
    # Brackets and misfits divide by zero and meet NaN as a matter of course.
    with part(0, 0.5), np.errstate(all="ignore"):
        cells = crossed_cells(lattice, levels)
    if not len(cells):
        return
    values = np.stack([lattice.values(cells + corner) for corner in lattice.corners])
    lows, highs = values.min(0), values.max(0)
    first, last = levels.band(np.array([lows.min(), highs.max()]))
    if last - first > _MOST_LEVELS:
        raise ValueError(
            f"there would be {last - first:,.0f} levels, and the limit is {_MOST_LEVELS:,}; "
            f"the values run from {lows.min():g} to {highs.max():g}"
        )
    is_checked = False
    with part(0.5, 1):
        for level in map(levels.level, tracked(range(int(first), int(last)))):
            crossed = np.flatnonzero((lows <= level) & (level < highs))
            mesh = _mesh(lattice, cells[crossed], values[:, crossed] - level, level)
            if len(mesh[0]):
                if not is_checked:
                    is_checked = True
                    _warn_if_rounded(lattice, mesh[0])
                yield level, mesh


def _mesh(lattice: Lattice, cells: np.ndarray, heights: np.ndarray, level: float) -> Mesh:
    pieces = simplices(lattice, cells, heights)
    edges = distinct(pieces)
    with np.errstate(all="ignore"):
        vertices = vertices_on(lattice, edges, level)
    pieces = np.searchsorted(edges, pieces)
    # A void may be too narrow to hold a node.
    pieces = pieces[~np.isnan(vertices[:, 0])[pieces].any(1)]
    is_used = np.bincount(pieces.ravel(), minlength=len(vertices)) > 0
    return vertices[is_used], (np.cumsum(is_used) - 1)[pieces]


def _warn_if_rounded(lattice: Lattice, vertices: np.ndarray) -> None:
    if loses_digits(lattice.f, vertices[:: 1 + len(vertices) // 256], lattice.cell):
        warn(
            "f rounds its points to float32, which here moves them by over 0.001 of a cell, so the "
            "vertices may be off by as much; enable x64, take a larger cell, or subtract an "
            "origin from the coordinates before JAX sees them"
        )


def lines_of(vertices: np.ndarray, segments: np.ndarray) -> list[np.ndarray]:
    """Directed segments (n, 2), of which at most one leaves and one enters a vertex, end to end."""
    from scipy.sparse import csgraph, csr_array

    count = len(vertices)
    if not count:
        return []

    def graph(successors: np.ndarray) -> csr_array:
        (rows,) = np.nonzero(successors >= 0)
        ends = rows.astype(np.int32), successors[rows].astype(np.int32)
        return csr_array((np.ones(len(rows)), ends), shape=(count, count))

    after, before = np.full((2, count), -1)
    after[segments[:, 0]], before[segments[:, 1]] = segments[:, 1], segments[:, 0]
    _, labels = csgraph.connected_components(graph(after), directed=False)
    # A ring may start anywhere, and an open line only where nothing leads in.
    _, heads = np.unique(labels, return_index=True)
    heads[labels[before < 0]] = np.flatnonzero(before < 0)
    tails = before[heads]
    is_ring = tails >= 0
    tails[labels[after < 0]] = np.flatnonzero(after < 0)
    # With each line's tail tied to the next one's head, one walk puts them all in order.
    after[tails] = np.append(heads[1:], -1)
    order = csgraph.breadth_first_order(graph(after), heads[0], return_predecessors=False)
    lines = np.split(vertices[order], np.cumsum(np.bincount(labels))[:-1])
    return [
        np.vstack([line, line[:1]]) if closes else line
        for line, closes in zip(lines, is_ring, strict=True)
    ]
