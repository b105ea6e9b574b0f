"""Putting points in a frame and an order, coarse to fine, that depend on their shape alone."""

from dataclasses import dataclass

import numpy as np

# Points this many times further out than nine in ten are outliers, which get patches to themselves.
_OUTLIER_DISTANCE = 16


def principal_frame(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre (d,) and axes (d, d), as rows, which move and turn with the points.

    Where symmetry leaves the axes in doubt, they are the given ones.
    """
    bulk = points
    for _ in range(3):
        distances = np.linalg.norm(points - bulk.mean(0), axis=1)
        bulk = points[distances <= 4 * np.median(distances)]
    centre, identity = bulk.mean(0), np.eye(points.shape[1])
    offsets = bulk - centre
    variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
    along = offsets @ axes
    lopsidedness = (along * (along * along).sum(1, keepdims=True)).mean(0)
    is_clear = (np.diff(variances) > 1e-6 * variances[-1]).all()
    if is_clear and (abs(lopsidedness) > 1e-6 * abs(variances[-1]) ** 1.5).all():
        return centre, (axes * np.sign(lopsidedness)).T
    return centre, identity


@dataclass(frozen=True)
class Cells:
    """Nested cubic cells over centred points: those of rank k are `finest * 2**k` wide."""

    codes: np.ndarray  # (n,): each point's finest cell, with its coordinates' bits interleaved.
    is_outlier: np.ndarray  # (n,): too far out to have one.
    radius: float  # Of the ball that holds the others.
    finest: float
    ranks: int
    dimension: int

    @classmethod
    def over(cls, points: np.ndarray, widening: float = 1.0) -> "Cells":
        dimension = points.shape[1]
        distances = np.linalg.norm(points, axis=1)
        is_outlier = distances > _OUTLIER_DISTANCE * np.quantile(distances, 0.9, method="higher")
        radius = float(distances[~is_outlier].max()) or 1.0
        ranks = min(62 // dimension, 32)
        # Irregular factors keep the points of a regular grid off the cells' walls.
        finest = 2.0718 * widening * radius / 2**ranks
        numbers = np.clip((points + 1.0313 * radius) / finest, 0, 2**ranks - 1).astype(np.int64)
        codes = np.zeros(len(points), np.int64)
        spread = sum((np.arange(256) >> bit & 1) << (bit * dimension) for bit in range(8))
        for axis in range(dimension):
            for low in range(0, ranks, 8):
                codes |= np.take(spread, numbers[:, axis] >> low & 255) << (low * dimension + axis)
        return cls(codes, is_outlier, radius, finest, ranks, dimension)


def coarse_to_fine(points: np.ndarray, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """An order whose every start is spread evenly, and the spacing at which each point enters."""
    along_curve = np.argsort(cells.codes)
    codes = cells.codes[along_curve]
    if (codes[1:] == codes[:-1]).any():
        along_curve = np.lexsort((*points.T, cells.codes))
    # A point stands for the largest cell in which it comes first.
    first_bit = np.frexp(codes[1:] ^ codes[:-1])[1]
    ranks = np.concatenate([[cells.ranks], (first_bit - 1) // cells.dimension])
    ranks[cells.is_outlier[along_curve]] = cells.ranks
    scattered = np.arange(len(points)) * 0.6180339887498949 % 1
    order = np.argsort(scattered - ranks)
    return along_curve[order], np.where(ranks < 0, 0, cells.finest * 2.0**ranks)[order]
