"""The sea: cells at one exact level, kept as an outline so that no wavelet ripples them."""

import numpy as np

from rbfjax._files.codec.stream import Stream, even_counts

_CORE = 5  # a flat patch must hold a square this wide,
_SMALLEST = 64  # and this many cells
# The middles of the known squares come first, then the middles of their sides.
_NEIGHBOURS = {
    (1, 1): ((-1, -1), (-1, 1), (1, -1), (1, 1)),
    (0, 1): ((0, -1), (0, 1), (-1, 0), (1, 0)),
    (1, 0): ((0, -1), (0, 1), (-1, 0), (1, 0)),
}


def find_sea(heights: np.ndarray, voids: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The level and the cells of the sea, or else of the commonest flat level, if there is one."""
    import scipy.ndimage as ndimage

    flat = ndimage.minimum_filter(heights, _CORE) == ndimage.maximum_filter(heights, _CORE)
    levels, counts = np.unique(heights[flat & ~voids], return_counts=True)
    if not len(levels):
        return None
    level = 0.0 if counts[levels == 0].sum() >= _SMALLEST else float(levels[counts.argmax()])
    patches, count = ndimage.label((heights == level) & ~voids)
    kept = np.bincount(patches[flat], minlength=count + 1) > 0
    kept &= np.bincount(patches.ravel()) >= _SMALLEST
    kept[0] = False
    if not kept.any():
        return None
    sea = kept[patches]
    # A void with no land on its rim is sea as well.
    holes, count = ndimage.label(voids)
    ashore = np.bincount(holes[ndimage.binary_dilation(~sea & ~voids)], minlength=count + 1) > 0
    return level, sea | (voids & ~ashore[holes])


def sea_bytes(sea: np.ndarray) -> int:
    stream = Stream(b"")
    code_sea(stream, sea.shape, sea)
    return len(stream.written())


def code_sea(stream: Stream, shape: tuple[int, int], sea: np.ndarray | None) -> np.ndarray:
    """Write or read a mask, halving the spacing of its known cells until all are known."""
    mask = np.zeros(shape, np.uint8)
    mask[0, 0] = stream.uniform(None if sea is None else sea[0, :1], 1, 2)[0]
    counts = even_counts(3 * 16, 2)
    for level in reversed(range((max(shape) - 1).bit_length())):
        grid = mask[:: 2**level, :: 2**level]
        for kind, ((row, column), offsets) in enumerate(_NEIGHBOURS.items()):
            cells = grid[row::2, column::2]
            # Mirroring keeps each neighbour among the cells that are already known.
            wide = np.pad(grid, 1, mode="reflect")
            contexts = np.full(cells.shape, 16 * kind, np.uint8)
            for bit, (down, right) in enumerate(offsets):
                near = wide[1 + row + down :: 2, 1 + column + right :: 2]
                contexts += near[: len(cells), : cells.shape[1]] << bit
            given = (
                None if sea is None else sea[:: 2**level, :: 2**level][row::2, column::2].ravel()
            )
            cells[:] = stream.symbols(given, contexts.ravel(), counts).reshape(cells.shape)
    return mask.view(bool)
