"""Elevation rasters, and models of them."""

from rbfjax.terrain._raster import Raster, read

__all__ = ["Raster", "read"]
