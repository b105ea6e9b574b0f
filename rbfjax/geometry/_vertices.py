"""Putting a vertex where the function itself crosses the level along an edge of the lattice."""

import jax
import numpy as np

from rbfjax._host.progress import tracked
from rbfjax.geometry._bracket import Bracket, Sample
from rbfjax.geometry._field import host_values
from rbfjax.geometry._lattice import Lattice

# In cells: the width at which a bracket is done, and how far a vertex keeps from a node.
# Vertices that met at a node would make faces with no area, and pinch a mesh that is read back.
_TOLERANCE, _CLEARANCE = 8e-4, 1e-4
_AT_ONCE = 2**18


def vertices_on(lattice: Lattice, edges: np.ndarray, level: float) -> np.ndarray:
    """The vertices (n, d) on edges named as in `simplices`. One that falls in a void is NaN."""
    vertices = np.empty((len(edges), lattice.dimension))
    for start in tracked(range(0, len(edges), _AT_ONCE)):
        some = slice(start, start + _AT_ONCE)
        vertices[some] = _crossings(lattice, *np.divmod(edges[some], lattice.dimension), level)
    return vertices


def _crossings(lattice: Lattice, nodes: np.ndarray, axes: np.ndarray, level: float) -> np.ndarray:
    starts, ways = lattice.indices(nodes), np.eye(lattice.dimension)[axes]
    first, last = lattice.values(np.stack([nodes, nodes + lattice.strides[axes]])) - level
    zeros, rows = np.zeros(len(nodes)), np.arange(len(nodes))
    bracket = Bracket(Sample(zeros, first), Sample(zeros + 1, last), Sample(zeros + np.inf, zeros))
    shares = np.empty(len(nodes))
    while len(rows):
        probes = bracket.probe(0.9 * _TOLERANCE)
        points = lattice.points(starts[rows] + probes[:, None] * ways[rows])
        heights = host_values(lattice.f, points) - level
        is_beside = (heights > 0) == (bracket.newest.value > 0)
        bracket = bracket.narrowed(Sample(probes, heights), is_beside)
        shares[rows] = np.where(np.isnan(heights), np.nan, bracket.root())
        is_open = (bracket.width > _TOLERANCE) & ~np.isnan(heights)
        rows, bracket = jax.tree.map(lambda part, kept=is_open: part[kept], (rows, bracket))
    return lattice.points(starts + shares.clip(_CLEARANCE, 1 - _CLEARANCE)[:, None] * ways)
