"""Models with a weight on each node of a grid, of which a query meets only those around it.

A `Spline` comes from `fit_grid`. A `Lattice` of gaussians is what compressed terrain loads as.
"""

from rbfjax._models.grids.grid import Grid
from rbfjax._models.grids.spline import Spline
from rbfjax._models.grids.surface import Lattice
from rbfjax._models.grids.weights import float32_error, interpolating_weights

__all__ = ["Grid", "Lattice", "Spline", "float32_error", "interpolating_weights"]
