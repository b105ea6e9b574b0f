"""Choosing the few points whose dense fit carries the surface across the widest gaps."""

import numpy as np

from rbfjax._numerics.neighbours import search_tree

MOST_TOP_POINTS = 1200
# This many are spread evenly. The rest go first to the rims of holes, whose slopes decide the fill.
_SPREAD_POINTS = 700
_CANDIDATES = 8000
_RIM_POINTS_FOR_A_PROBE = 24


def choose_top(points: np.ndarray, least_gap: float) -> tuple[np.ndarray, float]:
    """Rows of points that are given coarse to fine, and the spacing of those spread evenly."""
    points = points[:_CANDIDATES]
    axes = np.ascontiguousarray(points.T)
    squares, chosen = np.full(len(points), np.inf), list[int]()

    def add_farthest(is_allowed: np.ndarray | bool, most: int) -> None:
        while len(chosen) < most:
            scores = squares if is_allowed is True else np.where(is_allowed, squares, 0)
            farthest = scores.max()
            if farthest <= least_gap**2:
                return
            # Of points that tie, as on a grid, take the first, not the one that rounding favours.
            chosen.append(int((scores >= farthest * (1 - 1e-7)).argmax()))
            np.minimum(squares, sum((axis - axis[chosen[-1]]) ** 2 for axis in axes), out=squares)

    add_farthest(True, _SPREAD_POINTS)
    gap = max(float(squares.max()) ** 0.5, least_gap)
    if gap > least_gap:
        add_farthest(_is_on_a_rim(points, points[chosen], gap), MOST_TOP_POINTS)
        add_farthest(True, MOST_TOP_POINTS)
    return np.array(chosen), gap


def _is_on_a_rim(points: np.ndarray, spread: np.ndarray, gap: float) -> np.ndarray:
    # Places between pairs of points lie within the hull, where a gap is a hole.
    probes = np.vstack([(spread + np.roll(spread, shift, axis=0)) / 2 for shift in range(1, 6)])
    depths, nearest = search_tree(points).query(probes, _RIM_POINTS_FOR_A_PROBE)
    is_deep = depths[:, 0] > max(2 * gap, depths[:, 0].max() / 4)
    return np.bincount(nearest[is_deep].ravel(), minlength=len(points)) > 0
