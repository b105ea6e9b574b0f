"""Where rasters come from: each format gives the parts of a `Raster`."""
