"""Filling a raster's voids from the cells around them."""

from collections import defaultdict

import numpy as np

from rbfjax._core.kernels.polynomial import monomials
from rbfjax._files.codec.voids import fill_voids

_RIM = 2  # cells; enough to give the slope as well as the height
_MOST_RIM_CELLS = 1500
_MOST_PAIRS = 2**24
# A fit carries its rim's slope straight on, which is no guess for the far side of an open void.
_FURTHEST_IN_THE_OPEN = 8


def filled(heights: np.ndarray) -> np.ndarray:
    """A copy with each void filled by the cubic kernel's fit of its rim.

    Voids that are too large for that take the spline in tension of compressed terrain.
    """
    import scipy.ndimage as ndimage

    voids = np.isnan(heights)
    if voids.all():
        raise ValueError("every cell of the raster is a void, so there is nothing to fit")
    heights = heights.copy()
    labels, _ = ndimage.label(ndimage.maximum_filter(voids, 2 * _RIM + 1))
    # Voids of one shape share their solve.
    alike = defaultdict(list)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        own = labels[box] == label
        roles = own.astype(np.uint8) + (own & voids[box])
        alike[roles.shape, roles.tobytes()].append(box)
    for (shape, pattern), boxes in alike.items():
        roles = np.frombuffer(pattern, np.uint8).reshape(shape)
        rim, hole = roles == 1, roles == 2
        if _suits_a_fit(rim, hole):
            known = np.stack([heights[box][rim] for box in boxes], axis=1)
            fills = _cubic_fit(np.argwhere(rim), known, np.argwhere(hole))
            for box, fill in zip(boxes, fills.T, strict=True):
                heights[box][hole] = fill
    return fill_voids(heights)


def _suits_a_fit(rim: np.ndarray, hole: np.ndarray) -> bool:
    import scipy.ndimage as ndimage

    if rim.sum() > _MOST_RIM_CELLS or rim.sum() * hole.sum() > _MOST_PAIRS:
        return False
    is_open = hole[[0, -1]].any() or hole[:, [0, -1]].any()
    return not is_open or (
        ndimage.distance_transform_edt(~rim)[hole].max() <= _FURTHEST_IN_THE_OPEN
        and np.linalg.matrix_rank(np.argwhere(rim) - np.argwhere(rim)[:1]) == 2
    )


def _cubic_fit(centres: np.ndarray, values: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """In float64 on the host, since each void has a size of its own, which JAX would compile."""
    from scipy.spatial.distance import cdist

    def basis(cells: np.ndarray) -> np.ndarray:
        distances = cdist(cells, centres) / size
        return np.hstack([distances * distances * distances, monomials(cells / size, 1)])

    size, level = centres.max(), values[:1]
    top = basis(centres)
    system = np.vstack([top, np.pad(top[:, -3:].T, ((0, 0), (0, 3)))])
    return level + basis(queries) @ np.linalg.solve(
        system, np.pad(values - level, ((0, 3), (0, 0)))
    )
