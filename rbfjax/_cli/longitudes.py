"""Longitudes in tables: one region for a fit, and either convention for queries."""

import warnings
from collections.abc import Sequence

import numpy as np

from rbfjax._files.metadata import Metadata
from rbfjax._files.tables.names import meaning
from rbfjax._models.model import Model
from rbfjax._models.renumbered import Renumbered
from rbfjax.terrain._ground import full_turn, is_geographic
from rbfjax.terrain._longitudes import could_be_degrees, gaps_around, in_one_run, nearest_to

# Points that leave less than this share of the circle empty go round the globe. Where the gap is
# not at the seam, it takes a wider one to show a region and not merely an ocean.
_LEAST_OPENING, _LEAST_INNER_OPENING = 1 / 12, 1 / 4


def _longitude_axis(names: Sequence[str], crs: str | None) -> tuple[int, float] | None:
    """Which of the coordinates with these names is a longitude, and the length of a full turn."""
    meanings = [meaning(name) for name in names]
    # "long" alone may be a length.
    if {"longitude", "latitude"} <= set(meanings) and (crs is None or is_geographic(crs)):
        return meanings.index("longitude"), full_turn(crs) or 360.0
    return (0, turn) if (turn := full_turn(crs)) else None


def in_either_convention(model: Model, metadata: Metadata) -> Model:
    """A model of renumbered longitudes, made to take those of its source too."""
    found = _longitude_axis(metadata.columns[:-1], metadata.crs)
    return model if found is None else Renumbered(model, *found, metadata.bounds)


def in_model_convention(points: np.ndarray, metadata: Metadata) -> np.ndarray:
    """The points (n, d), with longitudes numbered as those of the model's data are."""
    found = _longitude_axis(metadata.columns[:-1], metadata.crs)
    if found is None or not metadata.bounds:
        return points
    axis, turn = found
    low, high = np.reshape(metadata.bounds, (2, -1))[:, axis]
    if metadata.crs is None and max(-low, high) > 1.51 * turn:
        return points
    given, points = points[:, axis], points.copy()
    turned = nearest_to((low + high) / 2, given, turn)
    # A number that is several turns off is no longitude, and is better reported as far away.
    is_kept = ((low <= given) & (given <= high)) | (np.abs(turned - given) > 1.5 * turn)
    points[:, axis] = np.where(is_kept, given, turned)
    return points


def join_longitudes(points: np.ndarray, names: Sequence[str], crs: str | None) -> bool:
    """Renumber, in place, the longitudes of a region that they cut in two; say whether any were."""
    if (found := _longitude_axis(names[:-1], crs)) is None:
        if crs is None and points.shape[1] > 1:
            warn_of_seam(points[:, 0], points[:, 1])
        return False
    axis, turn = found
    longitudes = points[:, axis]
    if np.abs(longitudes).max() > 1.01 * turn and crs is None:
        return False
    if axis and crs:
        warnings.warn(
            f"a CRS puts longitude first, and here that is {names[0]}; reorder --columns",
            stacklevel=2,
        )
    run = in_one_run(longitudes, turn)
    least = _LEAST_OPENING if run is longitudes else _LEAST_INNER_OPENING
    if gaps_around(longitudes, turn)[1].max() < least * turn:
        warnings.warn(
            f"the points go round the globe, and the fit does not join longitude "
            f"{longitudes.max():.6g} to {longitudes.min():.6g}; rbfjax.fit_sphere in Python does",
            stacklevel=2,
        )
        return False
    points[:, axis] = run
    return run is not longitudes


def warn_of_seam(x: np.ndarray, y: np.ndarray) -> None:
    """For coordinates that are not known to be degrees, in two groups that would then meet."""
    gaps = np.diff(np.unique(x))
    if could_be_degrees(x, y) and gaps.max(initial=0) > 180 and np.ptp(x) > 330:
        warnings.warn(
            "x is fitted as two distant groups; if it holds longitudes on both sides of 0 or 180, "
            "pass --crs EPSG:4326",
            stacklevel=2,
        )
