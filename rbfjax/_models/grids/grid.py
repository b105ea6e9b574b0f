"""Where a regular grid lies."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

REACH = 4  # cells; the weights run this far beyond a grid on every side


class Grid(NamedTuple):
    """Cell (i, j) is centred on (x + j dx, y + i dy)."""

    rows: int
    columns: int
    x: float
    y: float
    dx: float
    dy: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def padded_shape(self) -> tuple[int, int]:
        return self.rows + 2 * REACH, self.columns + 2 * REACH

    @property
    def middle(self) -> tuple[float, float]:
        return self.x + self.dx * (self.columns - 1) / 2, self.y + self.dy * (self.rows - 1) / 2

    def bounds(self, margin: float = 0.5) -> tuple[float, float, float, float]:
        """West, south, east and north, `margin` cells beyond the outermost centres."""
        x, y = self.middle
        across = abs(self.dx) * ((self.columns - 1) / 2 + margin)
        up = abs(self.dy) * ((self.rows - 1) / 2 + margin)
        return x - across, y - up, x + across, y + up

    def moved(self, east: float) -> "Grid":
        return self._replace(x=self.x + east)

    def cropped(self, box: Sequence[float], margin: int) -> "tuple[Grid, tuple[slice, ...]] | None":
        """The cells within `margin` of the bounds `box`, and where their padded weights are."""
        spans = []
        for first, size, count, edges in (
            (self.y, self.dy, self.rows, box[1::2]),
            (self.x, self.dx, self.columns, box[0::2]),
        ):
            low, high = sorted((edge - first) / size for edge in edges)
            if high <= -1 or low >= count:
                return None
            spans.append((math.ceil(max(low - margin, 0)), int(min(high + margin + 1, count))))
        (top, bottom), (left, right) = spans
        corner = self.x + left * self.dx, self.y + top * self.dy
        window = tuple(slice(start, stop + 2 * REACH) for start, stop in spans)
        return Grid(bottom - top, right - left, *corner, self.dx, self.dy), window

    def is_sound(self) -> bool:
        return (
            all(type(count) is int and count >= 2 for count in self.shape)
            and all(1e-15 < abs(size) < 1e15 for size in (self.dx, self.dy))
            and abs(self.x) < 1e13 * abs(self.dx)
            and abs(self.y) < 1e13 * abs(self.dy)
        )


def shifts(period: float | None) -> tuple[float, ...]:
    """What may be added to x without changing the place."""
    return (0, -period, period) if period else (0,)


def touching(boxes: np.ndarray, box: Any, period: float | None) -> np.ndarray:
    """Which of the bounds (n, 4) meet `box`, in either convention of longitude."""
    across = [(boxes[:, 0] + s <= box[2]) & (box[0] <= boxes[:, 2] + s) for s in shifts(period)]
    return np.any(across, axis=0) & (boxes[:, 1] <= box[3]) & (box[1] <= boxes[:, 3])


def same_place(one: Grid, other: Grid, period: float | None) -> bool:
    """Whether two grids cover the same ground, as two resolutions of one SRTM tile do."""
    for margin in (0, 0.5):
        gaps = np.subtract(one.bounds(margin), other.bounds(margin)).reshape(2, 2)
        if period:
            gaps[:, 0] -= period * np.round(gaps[:, 0] / period)
        if (np.abs(gaps) < 0.1 * np.abs([one[4:], other[4:]]).min(axis=0)).all():
            return True
    return False


def enclosing(boxes: Any) -> tuple[float, ...]:
    return (*np.min(boxes, axis=0)[:2].tolist(), *np.max(boxes, axis=0)[2:].tolist())


def finest_cell(grids: Sequence[Grid]) -> tuple[float, ...]:
    return min(abs(grid.dx) for grid in grids), min(abs(grid.dy) for grid in grids)


def fineness(grids: Sequence[Grid]) -> np.ndarray:
    """For each grid, the number of distinct cell sizes that are coarser than its own."""
    sizes, kinds = np.unique(
        [-math.log(abs(grid.dx * grid.dy)) for grid in grids], return_inverse=True
    )
    return np.cumsum(np.diff(sizes, prepend=sizes[0]) > 0.01)[kinds]
