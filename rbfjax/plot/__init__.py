"""Pictures of models and rasters. Each function takes and returns matplotlib axes."""

from rbfjax.plot._centers import centers
from rbfjax.plot._maps import error_map, gradient_arrows, relief, surface
from rbfjax.plot._mesh import mesh
from rbfjax.plot._validation import validation

__all__ = ["centers", "error_map", "gradient_arrows", "mesh", "relief", "surface", "validation"]
