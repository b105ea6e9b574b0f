"""`rbfjax contour`."""

import argparse
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from rbfjax._cli.level_sets import cell_of, model_and_box
from rbfjax._cli.outputs import check_outputs
from rbfjax._cli.text import show
from rbfjax._files.crs import horizontal, same_crs
from rbfjax._files.geojson import write_contours
from rbfjax._files.units import is_local
from rbfjax._host.progress import is_watched, progress_bar, tracked
from rbfjax._host.warnings import warn
from rbfjax.geometry._lattice import Lattice
from rbfjax.geometry._level_sets import lattice_for, level_sets, lines_of
from rbfjax.geometry._levels import Listed, Multiples
from rbfjax.terrain._ground import is_in_degrees
from rbfjax.terrain._origin import unmoved

_Shift = tuple[float, float]


def contour(options: argparse.Namespace) -> None:
    check_outputs([options.output], [options.model])
    if Path(options.output).suffix.lower() not in ("", ".geojson", ".json"):
        raise ValueError(f"{options.output} would hold GeoJSON; end its name in .geojson")
    model, metadata, box = model_and_box(options, dimension=2)
    # The file gets true coordinates, even if the model counts from an origin.
    own, origin = unmoved(metadata.crs)
    crs = _system(own, options.crs)
    whole = lattice_for(model, box, cell_of(options), dimension=2)
    parts = _within_180(whole, origin) if is_in_degrees(crs) else [(whole, origin)]
    levels = Multiples(options.interval) if options.interval else Listed(np.unique(options.levels))
    counts: Counter[float] = Counter()

    def lines() -> Iterator[tuple[float, np.ndarray]]:
        for lattice, shift in tracked(parts):
            for level, mesh in level_sets(lattice, levels):
                for line in lines_of(*mesh):
                    counts[level] += 1
                    yield level, line + shift

    with progress_bar("contouring", show=is_watched()):
        write_contours(options.output, lines(), crs)
    if not counts:
        warn("the model crosses none of the levels within the bounds, so the file has no lines")
    span = f" at {len(counts):,} levels, {min(counts):g} to {max(counts):g}" if counts else ""
    show("lines", f"{counts.total():,}{span}")
    show("cell", "{:g} x {:g}".format(*whole.cell))
    show("CRS", crs or "none, so a GIS will take the coordinates for degrees; --crs names one")
    show("wrote", options.output)


def _system(own: str | None, given: str | None) -> str | None:
    if not (own and given) or is_local(own):
        return given or own
    if not same_crs(horizontal(own), horizontal(given)):
        raise ValueError(
            f"the model is in {own[:60]}, and --crs does not reproject; "
            "leave it out, and pass the lines through ogr2ogr"
        )
    return own


def _within_180(whole: Lattice, origin: _Shift) -> list[tuple[Lattice, _Shift]]:
    """The box, cut where it crosses 180°, and what takes each part to longitudes within ±180°."""
    (west, south), (east, north) = whole.low, whole.high
    # A tile's outermost half cell is not worth a cut.
    cuts = np.array([-180, 180]) - origin[0]
    cuts = cuts[(west + whole.cell[0] < cuts) & (cuts < east - whole.cell[0])]
    parts = []
    for left, right in pairwise([west, *cuts, east]):
        lattice = lattice_for(whole.f, np.array([[left, south], [right, north]]), whole.cell, 2)
        turns = round((origin[0] + (left + right) / 2) / 360)
        parts.append((lattice, (origin[0] - 360 * turns, origin[1])))
    return parts
