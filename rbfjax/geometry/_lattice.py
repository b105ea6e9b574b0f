"""A box of equal cells, of whose nodes only those that were asked for are ever stored."""

import itertools

import numpy as np

from rbfjax.geometry._field import Field, host_values

# The side, in cells, of the blocks that the whole box is scanned in.
BLOCK = 4


def unit_corners(dimension: int) -> np.ndarray:
    """The corners (2^d, d) of a cell, with the last axis changing fastest."""
    return np.array(list(itertools.product((0, 1), repeat=dimension)))


def distinct(keys: np.ndarray) -> np.ndarray:
    """As `numpy.unique`, whose hash table takes several times as long."""
    keys = np.sort(keys, axis=None)
    is_new = np.ones(len(keys), bool)
    is_new[1:] = keys[1:] != keys[:-1]
    return keys[is_new]


def is_among(keys: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    if not len(ascending):
        return np.zeros(keys.shape, bool)
    return ascending.take(np.searchsorted(ascending, keys), mode="clip") == keys


class Lattice:
    """A node's key is its number in row-major order, and a cell's is that of its lowest node.

    The keys run on to whole blocks, so that a neighbour's is found by adding. The nodes that this
    adds lie on the box's faces.
    """

    def __init__(self, f: Field, corners: np.ndarray, counts: tuple[int, ...]) -> None:
        self.f, self.counts, self.dimension = f, np.array(counts), len(counts)
        self.low, self.high = corners
        self.cell = (self.high - self.low) / self.counts
        self.blocks = -(-self.counts // BLOCK)
        self.shape = tuple((BLOCK * self.blocks + 1).tolist())
        self.strides = np.cumprod((1, *self.shape[:0:-1]))[::-1]
        self.corners = unit_corners(self.dimension) @ self.strides
        self._keys, self._values = np.empty(0, np.int64), np.empty(0)

    def indices(self, keys: np.ndarray) -> np.ndarray:
        return np.stack(np.unravel_index(keys, self.shape), axis=-1)

    def points(self, indices: np.ndarray) -> np.ndarray:
        """The coordinates of places (..., d) that are given in cells."""
        return np.minimum(self.low + indices * self.cell, self.high)

    def inside(self, cells: np.ndarray) -> np.ndarray:
        """Those of the cells that are within the box."""
        return cells[(self.indices(cells) < self.counts).all(-1)]

    def values(self, keys: np.ndarray) -> np.ndarray:
        """The values at nodes.

        Each is computed once. In another batch it might round to the other side of the level,
        and the cells around it would then disagree.
        """
        wanted = distinct(keys)
        new = wanted[~is_among(wanted, self._keys)]
        if len(new):
            values = host_values(self.f, self.points(self.indices(new)))
            places = np.searchsorted(self._keys, new)
            self._keys = np.insert(self._keys, places, new)
            self._values = np.insert(self._values, places, values)
        return self._values[np.searchsorted(self._keys, keys)]
