"""`rbfjax demo`."""

import argparse
import os

import numpy as np

import rbfjax
from rbfjax import terrain
from rbfjax._cli.commands.fit import fit_survey
from rbfjax._cli.outputs import check_outputs
from rbfjax._cli.survey import of_raster
from rbfjax._cli.text import show


def demo(options: argparse.Namespace) -> None:
    raster = terrain.jacksboro()
    if os.path.isfile(options.output):
        raise ValueError(f"{options.output} is a file; give -o a folder")
    os.makedirs(options.output, exist_ok=True)
    path, picture = (os.path.join(options.output, f"jacksboro.{end}") for end in ("rbf", "png"))
    check_outputs([path, picture], [])
    show("data", "heights in metres around the Jacksboro fault, Tennessee")
    model = fit_survey(of_raster(raster, 0.1, "hammersley", 0), path, picture)

    point = np.array([-84.25, 36.6])
    metres = terrain.metres_per_unit(point[1], raster.crs)
    gradient = np.asarray(rbfjax.gradient(model, point)) / metres
    hessian = np.asarray(rbfjax.hessian(model, point))
    show("height", f"{float(model(point)):.1f} m at longitude {point[0]}, latitude {point[1]}")
    show("gradient", f"{gradient.round(4).tolist()} m per m, east and north")
    show("Hessian", f"{(hessian / np.outer(metres, metres)).round(6).tolist()} m per m^2")
