"""`rbfjax eval`."""

import argparse
import csv
import sys
import warnings

import numpy as np

import rbfjax
from rbfjax._cli.longitudes import in_model_convention
from rbfjax._cli.text import printable
from rbfjax._eager.running.batches import with_progress
from rbfjax._files.crs import horizontal, same_crs
from rbfjax._files.metadata import Metadata
from rbfjax._files.saving import read_model
from rbfjax._files.tables import Table, query_columns, read_table, warn_of_counters
from rbfjax._files.units import is_local
from rbfjax._host.progress import is_watched, progress_bar


def evaluate(options: argparse.Namespace) -> None:
    model, metadata = read_model(options.model)
    dimension = model.dimension
    with progress_bar("reading", show=options.points != "-" and is_watched()):
        table = read_table(options.points, sheet=options.sheet, classes=options.classes)
        columns = query_columns(table, options.columns, dimension, metadata.columns)
        points, _ = table.numbers(columns)
    if options.columns is None and len(table.numeric) > dimension:
        warn_of_counters(table, columns, points)
    _compare_systems(table, metadata.crs)
    queries = in_model_convention(points, metadata)
    _warn_if_far(queries, points, metadata)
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


def _compare_systems(table: Table, crs: str | None) -> None:
    with warnings.catch_warnings(action="ignore"):  # Doubts about its heights play no part here.
        own = crs and table.crs
    if not (crs and own) or is_local(own) or is_local(crs):
        return
    if not same_crs(horizontal(own), horizontal(crs)):
        warnings.warn(
            f"{table.source} is in {own[:60]} and the model in {crs[:60]}; the points are taken "
            "as they stand, so reproject them first",
            stacklevel=2,
        )


def _warn_if_far(queries: np.ndarray, points: np.ndarray, metadata: Metadata) -> None:
    if not metadata.bounds:
        return
    low, high = np.reshape(metadata.bounds, (2, -1))
    middle = (low + high) / 2
    far = (np.abs(queries - middle) > np.where(high > low, high - low, np.inf)).any(axis=1)
    if far.any():
        warnings.warn(
            f"{far.sum():,} of the points lie far outside the data, the first at "
            f"{points[far][0].tolist()}; check the units and the order of the columns",
            stacklevel=2,
        )


def _literal(name: str) -> str:
    return name.replace("{", "{{").replace("}", "}}")


def _inert(name: str) -> str:
    """A column name that a spreadsheet will not take for a formula."""
    name = printable(name)
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
