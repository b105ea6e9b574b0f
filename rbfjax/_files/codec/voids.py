"""Filling voids with a spline in tension, which meets their rims in height and in slope."""

import numpy as np

# Bending rules within about 32 cells of a rim. Further in, tension keeps the fill from
# carrying the rim's slopes on into mountains that are not there.
_TENSION = 32.0**-2
_DEPTH = 16


def fill_voids(values: np.ndarray) -> np.ndarray:
    """A copy of the grid, of which some cell must be known, with every NaN replaced."""
    import scipy.ndimage as ndimage

    voids = np.isnan(values)
    if not voids.any():
        return values.copy()
    nearest = ndimage.distance_transform_edt(voids, return_distances=False, return_indices=True)
    heights = values[tuple(nearest)]
    # Coarse cells on a rim are part void, so a second round gives them better heights.
    for _ in range(2):
        _refine(heights, voids, _TENSION)
    return heights


def _refine(heights: np.ndarray, voids: np.ndarray, tension: float) -> None:
    """Settle the voids' broad shape on a coarser grid, then their detail on this one."""
    import scipy.ndimage as ndimage

    deep = _blocks(voids).min(axis=(1, 3))
    if deep.any():
        coarse = _blocks(heights).mean(axis=(1, 3))
        _refine(coarse, deep, 4 * tension)
        places = (np.array(np.nonzero(voids)) - 0.5) / 2
        heights[voids] = ndimage.map_coordinates(coarse, places, order=1, mode="nearest")
    # Far from a rim there is no detail to add.
    _relax(heights, voids & ~ndimage.minimum_filter(voids, 2 * _DEPTH + 1), tension)


def _blocks(grid: np.ndarray) -> np.ndarray:
    even = np.pad(grid, [(0, length % 2) for length in grid.shape], mode="edge")
    return even.reshape(len(even) // 2, 2, -1, 2)


def _relax(heights: np.ndarray, voids: np.ndarray, tension: float) -> None:
    """Lower the energy of bending and stretching, by conjugate gradients on the voids alone."""
    import scipy.ndimage as ndimage
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator, cg

    # Only cells within two of a void matter. A neighbour that is missing stands for itself.
    near = ndimage.binary_dilation(voids, iterations=2)
    own = np.arange(near.sum(), dtype=np.int32)
    numbers = np.full(np.add(near.shape, 2), -1, np.int32)
    numbers[1:-1, 1:-1][near] = own
    sides = numbers[:-2, 1:-1], numbers[2:, 1:-1], numbers[1:-1, :-2], numbers[1:-1, 2:]
    links = np.stack([own, *(np.where(side[near] < 0, own, side[near]) for side in sides)], 1)
    stencil = np.tile([4.0, -1, -1, -1, -1], len(own))
    stretch = csr_array((stencil, links.ravel(), np.arange(0, links.size + 1, 5, dtype=np.int32)))
    free = voids[near]

    def force(surface: np.ndarray) -> np.ndarray:
        pull = stretch @ surface
        return (stretch @ pull + tension * pull) * free

    energy = LinearOperator(stretch.shape, force, dtype=float)
    # Few voids are settled fully. With many, the last digits of a guess are not worth the time.
    iterations = min(max(heights.size * 4 // len(own), 25), 200)
    change, _ = cg(energy, -force(heights[near]), rtol=1e-9, maxiter=iterations)
    heights[near] += change
