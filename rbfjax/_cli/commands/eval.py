"""`rbfjax eval`."""

import argparse
import csv
import sys
import warnings

import numpy as np

import rbfjax
from rbfjax._cli.text import printable
from rbfjax._files.metadata import Metadata
from rbfjax._files.saving import read_model
from rbfjax._files.tables import query_columns, read_table
from rbfjax._host.progress import is_watched, progress_bar
from rbfjax._numerics.batches import with_progress
from rbfjax.terrain._ground import is_geographic


def evaluate(options: argparse.Namespace) -> None:
    model, metadata = read_model(options.model)
    dimension = model.dimension
    with progress_bar("reading", show=options.points != "-" and is_watched()):
        table = read_table(options.points, sheet=options.sheet, classes=options.classes)
        columns = query_columns(table, options.columns, dimension, metadata.columns)
        points, _ = table.numbers(columns)
    queries = _within_reach(points, metadata)
    *axes, value = metadata.names(dimension)
    upper = np.triu_indices(dimension)
    patterns = ["{}"]
    if options.gradient:
        patterns += [f"d{{}}/d{_literal(axis)}" for axis in axes]
    if options.hessian:
        patterns += [f"d2{{}}/d{_literal(axes[i])}d{_literal(axes[j])}" for i, j in np.c_[upper]]

    def results(rows: np.ndarray) -> np.ndarray:
        parts = [np.asarray(model(queries[rows]))[..., None]]
        if options.gradient:
            parts.append(np.asarray(rbfjax.gradient(model, queries[rows])))
        if options.hessian:
            parts.append(np.asarray(rbfjax.hessian(model, queries[rows]))[..., *upper])
        return np.concatenate(parts, axis=-1)

    done = gaps = 0
    # A bar would tear the rows apart on a terminal that shows both.
    for block in with_progress(results, len(points), show=is_watched() and not sys.stdout.isatty()):
        names = ["_".join([value, *map(str, index)]) for index in np.ndindex(block.shape[1:-1])]
        if np.iscomplexobj(block):
            block = np.stack([block.real, block.imag], axis=-2)
            names = [f"{name}_{part}" for name in names for part in ("real", "imag")]
        if not done:
            header = [*axes, *(pattern.format(name) for name in names for pattern in patterns)]
            csv.writer(sys.stdout, lineterminator="\n").writerow(map(_inert, header))
        rows = np.column_stack([points[done : done + len(block)], block.reshape(len(block), -1)])
        sys.stdout.writelines(",".join(map(repr, row)) + "\n" for row in rows.tolist())
        done += len(block)
        gaps += int(np.isnan(rows).any(axis=1).sum())
    if gaps:
        warnings.warn(f"the model has no value at {gaps:,} of the points, so nan", stacklevel=2)


def _within_reach(points: np.ndarray, metadata: Metadata) -> np.ndarray:
    """The points, with longitudes in the model's convention. Far ones get a warning."""
    if not metadata.bounds:
        return points
    low, high = np.reshape(metadata.bounds, (2, -1))
    middle = (low + high) / 2
    if points.shape[1] == 2 and is_geographic(metadata.crs):
        turns = np.round((points[:, 0] - middle[0]) / 360)
        points = points - np.where(abs(turns) == 1, turns, 0)[:, None] * [360, 0]
    far = (np.abs(points - middle) > np.where(high > low, high - low, np.inf)).any(axis=1)
    if far.any():
        warnings.warn(
            f"{far.sum():,} of the points lie far outside the data, the first at "
            f"{points[far][0].tolist()}; check the units and the order of the columns",
            stacklevel=2,
        )
    return points


def _literal(name: str) -> str:
    return name.replace("{", "{{").replace("}", "}}")


def _inert(name: str) -> str:
    """A column name that a spreadsheet will not take for a formula."""
    name = printable(name)
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
