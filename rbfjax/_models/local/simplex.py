"""The lattice that patches sit on, and the weights that blend them.

Slicing each cell of a skewed grid along its long diagonal gives near-regular simplices, so a point
lies in only d + 1 patches where a square grid would put it in 2^d. Positions here are in the
skewed coordinates, in which nodes are whole numbers. NumPy and JAX arrays both serve,
and come as a list with one for each axis, which vectorises.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from rbfjax._core.arrays.jets import Jet
from rbfjax._core.kernels.pairs import assemble, stretch_axes

# A cell's number must fit 32 bits; in float32, a place in it must keep two digits.
MOST_CELLS = {np.dtype("float32"): 2**18, np.dtype("float64"): 2**30}


def skew(dimension: int) -> np.ndarray:
    """The matrix from positions, in patch radii, to skewed coordinates."""
    return (np.eye(dimension) + ((dimension + 1) ** 0.5 - 1) / dimension) / 2**0.5


def corners(fractions: list[Any]) -> list[Any]:
    """The corners of its cell, 0 or 1 in d times (d + 1, n), around each place, d times (n,)."""
    steps = np.arange(len(fractions) + 1, dtype=np.int32)[:, None]

    def place(axis: int) -> Any:
        own = fractions[axis]
        ahead = [other >= own if i < axis else other > own for i, other in enumerate(fractions)]
        return sum(is_ahead.astype(np.int32) for is_ahead in ahead)

    return [place(axis) < steps for axis in range(len(fractions))]


def closeness(offsets: list[Any]) -> Any:
    """1 - (distance / patch radius)² for skewed offsets from a node.

    A patch's ball just fits inside the simplices around its node.
    """
    return 1 - 2 * (sum(part * part for part in offsets) - sum(offsets) ** 2 / (len(offsets) + 1))


def bump_jet(offsets: list[Any], lattice: Any, order: int) -> Jet:
    """A node's weight before a place's are made to sum to 1, at offsets d times (n, 1) from it.

    It is twice differentiable. The derivatives are by the coordinates that `lattice` skews.
    """
    height = closeness(offsets)
    height = height * (height > 0)
    terms = [[height * height * height]]
    if order > 0:
        slopes = _closeness_slopes(offsets, lattice)
        terms.append([3 * height * height * slope for slope in slopes])
    if order > 1:
        bends = _closeness_slopes([lattice[i] for i in range(len(offsets))], lattice)
        pairs = combinations_with_replacement(range(len(offsets)), 2)
        terms.append(
            [3 * height * (2 * slopes[i] * slopes[j] + height * bends[i][j]) for i, j in pairs]
        )
    return assemble(terms, len(offsets))


def _closeness_slopes(offsets: list[Any], lattice: Any) -> list[Any]:
    mean = sum(offsets) / (len(offsets) + 1)
    return stretch_axes([4 * (mean - part) for part in offsets], lattice.T)


def radius_of(lattices: Any) -> Any:
    """The patch radius of each level, from its matrix (..., d, d) to skewed coordinates."""
    unit = float(np.linalg.norm(skew(lattices.shape[-1])))
    return unit / (lattices * lattices).sum((-2, -1)) ** 0.5
