"""The lattice that patches sit on, and the weights that blend them.

Slicing each cell of a skewed grid along its long diagonal gives near-regular simplices, so a point
lies in only d + 1 patches where a square grid would put it in 2^d. Positions here are in the
skewed coordinates, in which nodes are whole numbers. NumPy and JAX arrays both serve,
and come as a list with one for each axis, which vectorises.
"""

from typing import Any

import numpy as np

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


def blend(offsets: list[Any]) -> Any:
    """Weights (d + 1, n) that sum to 1, twice differentiable, from offsets d times (d + 1, n)."""
    bumps = closeness(offsets)
    bumps = (bumps * (bumps > 0)) ** 3
    return bumps / sum(bumps[corner] for corner in range(len(bumps)))
