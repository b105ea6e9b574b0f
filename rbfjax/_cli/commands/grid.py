"""`rbfjax grid`."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

from rbfjax import terrain
from rbfjax._cli.longitudes import in_model_convention
from rbfjax._cli.outputs import check_outputs
from rbfjax._cli.text import figure, show
from rbfjax._files.crs import horizontal, same_crs
from rbfjax._files.saving import read_model
from rbfjax._files.units import is_local, relabelled
from rbfjax._host.extras import require
from rbfjax._host.progress import is_watched
from rbfjax.terrain._gridding import cell_centres, checked_bounds
from rbfjax.terrain._ground import full_turn, is_geographic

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
    own, crs = metadata.crs, options.crs or metadata.crs
    if own and options.crs and not (is_local(own) or _agree(own, options.crs)):
        raise ValueError(
            f"the model is in {own[:60]}, and --crs does not reproject; "
            "leave it out, and pass the GeoTIFF through gdalwarp"
        )
    if own and not same_crs(own, crs):
        crs = relabelled(own, crs) if is_local(own) else own
    if not (options.bounds or metadata.bounds):
        raise ValueError(f"{options.model} has no extent of its own; pass --bounds W S E N")
    west, south, east, north = options.bounds or metadata.bounds
    if east < west and (turn := full_turn(crs)):
        east += turn  # as in 170 to -170
    bounds = checked_bounds((west, south, east, north))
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
    row = np.column_stack([x, np.full_like(x, y[0])])
    asked = in_model_convention(row, dataclasses.replace(metadata, crs=crs))[:, 0]
    raster = terrain.rasterize(model, asked, y, crs=crs, progress=is_watched())
    raster = dataclasses.replace(raster, x=x)
    if np.isnan(raster.values).all():
        raise ValueError("the model has no values within these bounds; see rbfjax info")
    terrain.write(raster, options.output)
    show("grid", f"{len(y):,} rows and {len(x):,} columns of {cell[0]:g} x {cell[-1]:g}")
    show("values", f"{figure(np.nanmin(raster.values))} to {figure(np.nanmax(raster.values))}")
    show("CRS", raster.crs or "none; --crs names one")
    show("wrote", options.output)


def _agree(own: str, given: str) -> bool:
    return same_crs(given, own) or same_crs(given, horizontal(own))
