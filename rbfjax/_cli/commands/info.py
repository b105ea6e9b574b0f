"""`rbfjax info`."""

import argparse
import os
from pathlib import Path

import numpy as np

from rbfjax._cli.text import figure, show
from rbfjax._core.kernels.ellipsoids import inverse_widths
from rbfjax._files import codec
from rbfjax._files.codec.report import TileReport
from rbfjax._files.saving import read_model
from rbfjax._host.paths import leading_bytes
from rbfjax._models.model import Model
from rbfjax._models.renumbered import Renumbered


def info(options: argparse.Namespace) -> None:
    model, metadata = read_model(options.model)
    *axes, value = metadata.names(model.dimension)
    show("file", f"{options.model} ({os.path.getsize(options.model):,} bytes)")
    show("model", describe(model))
    show("dimension", f"{model.dimension} ({', '.join(axes)})")
    shape = f", shape {model.output_shape}" if model.output_shape else ""
    show("values", f"{value}, {model.dtype}{shape}")
    if hasattr(model, "status"):
        show("status", model.status)
    if metadata.bounds:
        ranges = zip(axes, *np.reshape(metadata.bounds, (2, -1)), strict=True)
        show("bounds", ", ".join(f"{axis} {low:.10g} to {high:.10g}" for axis, low, high in ranges))
    if metadata.cell:
        show("cell", "{:g} x {:g}".format(*metadata.cell))
    if metadata.crs:
        show("CRS", metadata.crs)
    for report in _tiles(options.model, model):
        show("tile", report)


def _tiles(path: str, model: Model) -> tuple[TileReport, ...]:
    if leading_bytes(Path(path), len(codec.MAGIC)) == codec.MAGIC:
        return (TileReport.of(os.path.basename(path), codec.read_header(path)),)
    return getattr(model, "tiles", ())


def describe(model: Model) -> str:
    """A model's kind and settings, which tell the user what "auto" chose."""
    model = model.inner if isinstance(model, Renumbered) else model
    parts = [type(model).__name__.lower()]
    if hasattr(model, "centers"):
        parts.append(f"{len(model.centers):,} centres")
    if hasattr(model, "kernel"):
        parts.append(f"kernel {model.kernel}")
    for name in ("epsilon", "degree", "smoothing", "scale"):
        if (setting := getattr(model, name, None)) is None:
            continue
        setting = inverse_widths(np.asarray(setting)) if name == "epsilon" else setting
        numbers = np.ravel(setting) if name == "scale" else np.unique(setting)
        if name != "scale" and len(numbers) > 1:
            parts.append(f"{name} {figure(numbers.min())} to {figure(numbers.max())}")
        else:
            parts.append(f"{name} {' '.join(map(figure, numbers))}")
    return ", ".join(parts)
