"""Elevation rasters, and models of them."""

from rbfjax.terrain._compress import compress
from rbfjax.terrain._fit import fit
from rbfjax.terrain._gridding import rasterize
from rbfjax.terrain._ground import metres_per_unit
from rbfjax.terrain._landform import aspect, curvature, slope
from rbfjax.terrain._raster import Raster, read, write
from rbfjax.terrain._samples import jacksboro, sample

__all__ = [
    "Raster",
    "aspect",
    "compress",
    "curvature",
    "fit",
    "jacksboro",
    "metres_per_unit",
    "rasterize",
    "read",
    "sample",
    "slope",
    "write",
]
