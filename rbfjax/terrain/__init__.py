"""Elevation rasters, and models of them."""

from rbfjax.terrain._ground import metres_per_unit
from rbfjax.terrain._raster import Raster, read, write
from rbfjax.terrain._samples import jacksboro, sample

__all__ = ["Raster", "jacksboro", "metres_per_unit", "read", "sample", "write"]
