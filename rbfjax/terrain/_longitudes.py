"""Longitudes lie on a circle, so a region may cross the place where their numbers start again."""

import numpy as np

# A gap this many times as wide as others is where there are no data, and no step between them.
_WIDE = 1.5


def could_be_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    return bool(x.min() >= -181 and x.max() <= 361 and np.abs(y).max() <= 91)


def gaps_around(longitudes: np.ndarray, turn: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places around the circle, and the empty arc to the west of each."""
    places = np.unique(longitudes % turn)
    return places, np.diff(places, prepend=places[-1] - turn)


def in_one_run(longitudes: np.ndarray, turn: float) -> np.ndarray:
    """The same places, numbered without a jump; the array itself if it has none."""
    places, gaps = gaps_around(longitudes, turn)
    if gaps.max() <= _WIDE * (turn - np.ptp(longitudes)):
        return longitudes
    middle = places[gaps.argmax()] + (turn - gaps.max()) / 2
    middle -= turn * np.floor((middle - (turn - gaps.max()) / 2) / turn + 0.5)
    return nearest_to(middle, longitudes, turn)


def nearest_to(middle: float, longitudes: np.ndarray, turn: float) -> np.ndarray:
    """The same places, within half a turn of `middle`."""
    return np.asarray(longitudes - turn * np.round((longitudes - middle) / turn))


def columns_in_one_run(x: np.ndarray, turn: float) -> tuple[np.ndarray, np.ndarray] | None:
    """A raster's longitudes from west to east, and their columns; None if they are in order."""
    if len(x) < 2 or not np.isfinite(x).all():
        return None
    gaps = np.sort(gaps_around(x, turn)[1])
    is_region = len(gaps) > 1 and gaps[-1] > _WIDE * gaps[-2]
    run, steps = in_one_run(x, turn) if is_region else x, np.diff(x)
    if run is x and ((steps >= 0).all() or (steps <= 0).all()):
        return None
    order = np.argsort(run, kind="stable")
    # 180 and -180 may both be there.
    is_twin = (np.diff(run[order]) < 1e-9 * turn) & (np.abs(np.diff(x[order])) > turn / 2)
    order = order[np.append(True, ~is_twin)]
    return run[order], order


def is_full_circle(x: np.ndarray, turn: float) -> bool:
    """Whether columns in order leave no more than their own spacing between the last and first."""
    steps = np.abs(np.diff(x))
    return len(x) > 2 and -0.01 < (turn - np.ptp(x)) / max(steps[0], steps[-1]) < _WIDE
