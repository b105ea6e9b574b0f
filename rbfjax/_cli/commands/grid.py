"""`rbfjax grid`."""

import argparse
from pathlib import Path

import numpy as np

from rbfjax import terrain
from rbfjax._cli.outputs import check_outputs
from rbfjax._cli.text import figure, show
from rbfjax._files.crs import same_crs
from rbfjax._files.saving import read_model
from rbfjax._host.extras import require
from rbfjax._host.progress import is_watched
from rbfjax.terrain._gridding import cell_centres, checked_bounds
from rbfjax.terrain._ground import is_geographic

_DEFAULT_SIDE = 500


def grid(options: argparse.Namespace) -> None:
    check_outputs([options.output], [options.model])
    if Path(options.output).suffix.lower() not in ("", ".tif", ".tiff", ".gtiff", ".geotiff"):
        raise ValueError(f"{options.output} would hold a GeoTIFF; end its name in .tif")
    require("rasterio", "terrain")
    is_geographic(options.crs)  # refuses an unknown system before any work is done
    model, metadata = read_model(options.model)
    if model.dimension != 2:
        raise ValueError(
            f"a grid needs a model of x and y, and this one has dimension {model.dimension}; "
            "use rbfjax eval"
        )
    if options.crs and metadata.crs and not same_crs(options.crs, metadata.crs):
        raise ValueError(
            f"the model is in {metadata.crs[:60]}, and --crs does not reproject; "
            "leave it out, and pass the GeoTIFF through gdalwarp"
        )
    if not (options.bounds or metadata.bounds):
        raise ValueError(f"{options.model} has no extent of its own; pass --bounds W S E N")
    west, south, east, north = bounds = checked_bounds(options.bounds or metadata.bounds)
    sides = east - west, north - south
    cell = options.cell or metadata.cell or [min(max(sides) / _DEFAULT_SIDE, min(sides) / 2)]
    if len(cell) > 2:
        raise ValueError("--cell takes one size, or one for x and one for y")
    x, y = cell_centres(bounds, (cell[0], cell[-1]))
    if min(len(x), len(y)) < 2:
        raise ValueError(
            f"the bounds measure {sides[0]:g} x {sides[1]:g} in the model's coordinates, "
            "which is less than two cells each way; give a smaller --cell"
        )
    raster = terrain.rasterize(model, x, y, crs=options.crs or metadata.crs, progress=is_watched())
    if np.isnan(raster.values).all():
        raise ValueError("the model has no values within these bounds; see rbfjax info")
    terrain.write(raster, options.output)
    show("grid", f"{len(y):,} rows and {len(x):,} columns of {cell[0]:g} x {cell[-1]:g}")
    show("values", f"{figure(np.nanmin(raster.values))} to {figure(np.nanmax(raster.values))}")
    show("CRS", raster.crs or "none; --crs names one")
    show("wrote", options.output)
