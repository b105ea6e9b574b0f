"""The lattice that patches sit on, and the weights that blend them.

Slicing each cell of a skewed grid along its long diagonal gives near-regular simplices, so a point
lies in only d + 1 patches where a square grid would put it in 2^d. Positions here are in the
skewed coordinates, in which nodes are whole numbers. NumPy and JAX arrays both serve.
"""

from typing import Any

import numpy as np

# A cell's number must fit 32 bits; in float32, a place in it must keep two digits.
MOST_CELLS = {np.dtype("float32"): 2**18, np.dtype("float64"): 2**30}


def skew(dimension: int) -> np.ndarray:
    """The matrix from positions, in patch radii, to skewed coordinates."""
    return (np.eye(dimension) + ((dimension + 1) ** 0.5 - 1) / dimension) / 2**0.5


def corners(fractions: Any) -> Any:
    """Which corners (n, d + 1, d) of its cell surround each position (n, d) within the cell."""
    axes = np.arange(fractions.shape[1])
    own, other = fractions[:, :, None], fractions[:, None, :]
    is_ahead = (other > own) | ((other == own) & (axes < axes[:, None]))
    places: Any = sum(is_ahead[..., axis].astype(np.int32) for axis in axes)
    return places[:, None, :] < np.arange(len(axes) + 1, dtype=np.int32)[:, None]


def closeness(offsets: Any) -> Any:
    """1 - (distance / patch radius)² for skewed offsets (..., d) from a node.

    A patch's ball just fits inside the simplices around its node.
    """
    parts = [offsets[..., axis] for axis in range(offsets.shape[-1])]
    return 1 - 2 * (sum(part * part for part in parts) - sum(parts) ** 2 / (len(parts) + 1))


def blend(offsets: Any) -> Any:
    """Weights (n, d + 1) that sum to 1, twice differentiable, from offsets (n, d + 1, d)."""
    bumps = closeness(offsets)
    bumps = (bumps * (bumps > 0)) ** 3
    return bumps / sum(bumps[:, corner, None] for corner in range(bumps.shape[1]))
