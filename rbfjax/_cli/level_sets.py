"""What the commands that trace a model's levels share."""

import argparse

import numpy as np

from rbfjax._cli.longitudes import in_model_convention
from rbfjax._files.metadata import Metadata
from rbfjax._files.saving import read_model
from rbfjax._models.model import Model
from rbfjax.terrain._ground import full_turn

_COMMANDS = {2: "rbfjax contour", 3: "rbfjax surface"}


def model_and_box(
    options: argparse.Namespace, dimension: int
) -> tuple[Model, Metadata, np.ndarray]:
    """The model, once it is known to suit the command, and the corners (2, d) to work within."""
    model, metadata = read_model(options.model)
    if model.dimension != dimension:
        raise ValueError(
            f"{_COMMANDS[dimension]} needs a model of {dimension} coordinates, and this one has "
            f"{model.dimension}; use {_COMMANDS.get(model.dimension, 'rbfjax eval')}"
        )
    if np.prod(model.output_shape) != 1 or model.dtype.kind == "c":
        raise ValueError(
            f"the model gives {model.dtype} values of shape {model.output_shape}, and a level is "
            "one real number; fit the part that you want on its own"
        )
    if options.cell and len(options.cell) not in (1, dimension):
        raise ValueError(f"--cell takes one size, or one for each of the {dimension} axes")
    if not (bounds := options.bounds or metadata.bounds):
        raise ValueError(f"{options.model} has no extent of its own; pass --bounds")
    box = np.reshape(bounds, (2, dimension)).astype(float)
    if dimension == 2 and box[1, 0] < box[0, 0]:
        box[1, 0] += full_turn(metadata.crs) or 0  # as in 170 to -170
    middle = box.mean(0, keepdims=True)
    low, high = box = box + np.round(in_model_convention(middle, metadata) - middle, 6)
    if not (low < high).all():
        raise ValueError(
            f"the bounds run from {low.tolist()} to {high.tolist()}; "
            "give --bounds the lowest coordinates and then the highest"
        )
    return model, metadata, box


def cell_of(options: argparse.Namespace) -> np.ndarray | None:
    return None if options.cell is None else np.squeeze(options.cell)
