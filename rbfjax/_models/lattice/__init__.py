"""Gaussians centred on regular grids, of which a query meets only the 8 x 8 around it.

Where grids meet or overlap, each fades out within a cell of its last centre, and the model
is their weighted mean. That keeps it twice differentiable across a seam, whatever the cell sizes.
"""

from rbfjax._models.lattice.grid import Grid
from rbfjax._models.lattice.surface import Lattice
from rbfjax._models.lattice.weights import float32_error, interpolating_weights

__all__ = ["Grid", "Lattice", "float32_error", "interpolating_weights"]
