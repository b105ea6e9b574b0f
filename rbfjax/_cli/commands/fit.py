"""`rbfjax fit`."""

import argparse
import os
import re
import time
import warnings
from typing import Any

import jax
import numpy as np

import rbfjax
from rbfjax import terrain
from rbfjax._cli.commands.info import describe
from rbfjax._cli.longitudes import in_either_convention
from rbfjax._cli.outputs import check_outputs
from rbfjax._cli.picture import check_picture, draw
from rbfjax._cli.survey import Survey, read_survey
from rbfjax._cli.text import figure, show
from rbfjax._eager.running.batches import with_progress
from rbfjax._files.saving import write_model
from rbfjax._host.progress import is_watched, progress_bar
from rbfjax._models.model import Model


def fit(options: argparse.Namespace) -> None:
    check_outputs([options.output, options.plot], [options.input])
    if options.plot:
        check_picture(options.plot)
    with progress_bar("reading", show=options.input != "-" and is_watched()):
        survey = read_survey(options)
    names = ("kernel", "epsilon", "smoothing", "degree", "method", "scale")
    choices = {name: choice for name in names if (choice := vars(options)[name]) is not None}
    fit_survey(survey, options.output, options.plot, **choices)


def fit_survey(survey: Survey, path: str, picture: str | None, **choices: Any) -> Model:
    """Fit and save a model, then report its error and draw it."""
    started = time.perf_counter()
    is_whole = choices.get("method") == "grid"
    model = (
        _whole(survey, choices) if is_whole else _fitted(survey, {"scale": survey.scale} | choices)
    )
    seconds = time.perf_counter() - started
    # Saving comes before any report, so that a closed pipe cannot cost the user the files.
    is_wrapped = survey.is_renumbered and not is_whole  # A whole grid has its own period.
    saved = in_either_convention(model, survey.metadata) if is_wrapped else model
    write_model(saved, path, survey.metadata)
    fitted = _predict(model, survey, voids=bool(picture))
    if picture:
        draw(picture, model, *survey.evenly(fitted))

    known = np.isfinite(survey.truth)
    unit = "cells" if isinstance(survey.source, terrain.Raster) else "points"
    names = f" ({', '.join(survey.metadata.columns)})" if survey.metadata.columns else ""
    show("fitted", f"{len(survey.used):,} of {known.sum():,} {unit}{names} in {seconds:.1f} s")
    if is_whole and not known.all():
        show("voids", f"{(~known).sum():,} cells filled from those around them")
    if not is_whole and survey.ground != survey.metadata.crs and "scale" not in choices:
        show("note", "the raster names no CRS and seems to be in degrees; --scale 1,1 says no")
    if (sides := survey.sides) is not None:
        below, above = ((sides[survey.used] == side).sum() for side in (-1, 1))
        show("bounds", f"{below + above:,} of the values: {below:,} with <, and {above:,} with >")
    if survey.is_renumbered:
        show("note", "the longitudes are fitted as one region, and taken in either convention")
    show("model", describe(model))
    known[survey.used] = False
    errors = fitted - survey.truth
    errors = np.abs(errors if sides is None else errors * (sides * errors <= 0))
    errors = errors[known if known.any() else survey.used]
    show(
        "error" if known.any() else "misfit",
        f"RMSE {figure(np.sqrt(np.mean(errors**2)))}, largest {figure(errors.max())}, "
        f"on the {len(errors):,} {unit} {'not used' if known.any() else 'fitted'}",
    )
    show("wrote", f"{path} ({os.path.getsize(path):,} bytes)")
    if picture:
        show("wrote", picture)
    return model


def _whole(survey: Survey, choices: dict[str, Any]) -> Model:
    assert isinstance(survey.source, terrain.Raster)
    options = {name: choice for name, choice in choices.items() if name != "method"}
    with progress_bar(f"fitting {len(survey.used):,} cells", show=is_watched()):
        return terrain.fit(survey.source, **options)


def _fitted(survey: Survey, choices: dict[str, Any]) -> Model:
    """The fit, whose warnings and errors name lines of the file in place of rows of the sample."""
    points, values = survey.places(survey.used), survey.truth[survey.used]
    if survey.sides is not None:
        sides = survey.sides[survey.used]
        lower, values, upper = (np.where(sides == side, values, np.nan) for side in (1, 0, -1))
        choices = choices | {"lower": lower, "upper": upper}
    with (
        progress_bar(f"fitting {len(survey.used):,} points", show=is_watched()),
        warnings.catch_warnings(record=True) as log,
    ):
        try:
            model = jax.block_until_ready(rbfjax.fit(points, values, **choices))
        except ValueError as error:
            raise ValueError(_by_line(str(error), survey)) from None
    for doubt in log:
        warnings.warn(_by_line(str(doubt.message), survey), stacklevel=2)
    return model


def _by_line(message: str, survey: Survey) -> str:
    if (lines := survey.lines) is None:
        return message

    def renumbered(rows: re.Match[str]) -> str:
        return f"{survey.row_word}s" + re.sub(r"\d+", lambda row: str(lines[int(row[0])]), rows[1])

    return re.sub(r"\brows( \d+(?:, \d+|, \.\.\.)* and \d+)", renumbered, message)


def _predict(model: Model, survey: Survey, *, voids: bool) -> np.ndarray:
    """The model at all the source's cells or rows, flat; unless `voids`, NaN at those."""
    fitted = np.full(len(survey.truth), np.nan)
    wanted = np.flatnonzero(voids | np.isfinite(survey.truth))
    parts = with_progress(
        lambda rows: model(survey.places(wanted[rows])), len(wanted), show=is_watched()
    )
    fitted[wanted] = np.concatenate(list(parts))
    return fitted
