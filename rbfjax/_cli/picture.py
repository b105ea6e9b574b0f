"""The picture of a fit: the data, the model and the error, side by side."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rbfjax import plot, terrain
from rbfjax._cli.survey import Survey
from rbfjax._cli.text import printable
from rbfjax._host.extras import require
from rbfjax._host.paths import atomic_write
from rbfjax._models.model import Model
from rbfjax.plot._maps import as_map, dot_size, height_colours, proportions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def check_picture(path: str) -> None:
    require("matplotlib", "plot")
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot draw {path}: end its name in one of {', '.join(_SUFFIXES)}")


def draw(path: str, model: Model, survey: Survey, fitted: np.ndarray) -> None:
    """`fitted` holds the model's values at all the source's cells or rows."""
    # A bare Figure needs no display. Column names are the user's text, and never TeX.
    figure = require("matplotlib.figure", "plot").Figure(figsize=(8, 5), layout="constrained")
    text = {"text.parse_math": False, "text.usetex": False}
    with require("matplotlib", "plot").rc_context(text), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        dimension = model.dimension
        names = [printable(name)[:40] for name in survey.metadata.names(dimension)]
        if isinstance(survey.source, terrain.Raster):
            _raster_maps(_panels(figure, survey, names), survey, survey.source, fitted)
        elif dimension == 1:
            _curve(figure.add_subplot(), model, survey.source, names)
        elif dimension == 2 and np.ptp(survey.source[:, :2], axis=0).all():
            _point_maps(_panels(figure, survey, names), model, survey, survey.source)
        else:
            _errors(figure.add_subplot(), survey.source[:, -1], fitted, names[-1])
        with atomic_write(path) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:], dpi=110, bbox_inches="tight")


def _panels(figure: Figure, survey: Survey, names: list[str]) -> Sequence[Axes]:
    shape = proportions(survey.metadata.bounds, survey.ground) or 1.0
    figure.set_size_inches(3 * (min(4.4, 6 / shape) + 1.2), min(4.4 * shape, 6) + 1)
    panels = list(figure.subplots(1, 3))
    titles = f"Data: {names[2]}", f"Fit to {len(survey.used):,} points", "Error: fit minus data"
    for ax, title in zip(panels, titles, strict=True):
        ax.set(title=title, xlabel=names[0])
        ax.tick_params(labelleft=ax is panels[0])
    panels[0].set_ylabel(names[1])
    return panels


def _raster_maps(
    panels: Sequence[Axes], survey: Survey, source: terrain.Raster, fitted: np.ndarray
) -> None:
    truth = dataclasses.replace(source, crs=survey.ground)
    fit = dataclasses.replace(truth, values=fitted.reshape(truth.values.shape))
    limits = np.nanmin(truth.values), np.nanmax(truth.values)
    plot.relief(truth, contours=0, limits=limits, ax=panels[0])
    plot.relief(fit, contours=0, limits=limits, ax=panels[1])
    plot.error_map(fit, truth, ax=panels[2])


def _point_maps(panels: Sequence[Axes], model: Model, survey: Survey, rows: np.ndarray) -> None:
    unused = np.delete(rows, survey.used, axis=0) if len(survey.used) < len(rows) else rows
    limits = rows[:, 2].min(), rows[:, 2].max()
    plot.relief(model, survey.metadata.bounds, crs=survey.ground, limits=limits, ax=panels[1])
    plot.error_map(model, (unused[:, :2], unused[:, 2]), crs=survey.ground, ax=panels[2])
    x, y, z = rows.T
    panels[0].scatter(x, y, s=dot_size(len(rows)), c=z, cmap=height_colours(), linewidths=0)
    panels[0].set_facecolor("0.35")
    for ax in panels:
        as_map(ax, survey.metadata.bounds, survey.ground)


def _curve(ax: Axes, model: Model, rows: np.ndarray, names: list[str]) -> None:
    x = np.linspace(rows[:, 0].min(), rows[:, 0].max(), 2000)
    size = dot_size(5 * len(rows))
    ax.scatter(rows[:, 0], rows[:, 1], s=size, color="black", linewidths=0, label="data")
    ax.plot(x, model(x[:, None]), label="fit")
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.legend(loc="upper right")


def _errors(ax: Axes, values: np.ndarray, fitted: np.ndarray, name: str) -> None:
    ax.scatter(values, fitted - values, s=dot_size(5 * len(values)), linewidths=0)
    ax.set(xlabel=name, ylabel="fit minus data")
