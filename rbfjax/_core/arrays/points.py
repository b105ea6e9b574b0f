"""Coordinates that keep their precision in float32, and the metric between them."""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from numpy.typing import DTypeLike

from rbfjax._core.arrays.library import EitherArray, library_for, matmul, with_rank

# Coordinates within this many times their own extent of zero lose little to rounding.
_HARMLESS_OFFSET = 4


def _subtract(left: EitherArray, right: EitherArray) -> EitherArray:
    return with_rank(left, np.ndim(right)) - with_rank(right, np.ndim(left))


class Points(NamedTuple):
    """Coordinates (..., d) in the working precision, with what rounding them left over.

    Float32 steps by half a metre at a UTM northing. Differences between nearby rounded
    coordinates are exact, though, so adding the residues afterwards restores the lost digits.
    """

    rounded: EitherArray
    residue: EitherArray | None = None

    @classmethod
    def split(cls, coordinates: EitherArray, dtype: DTypeLike) -> "Points":
        """Round a NumPy or JAX array to `dtype`, keeping a residue if that is narrower."""
        rounded = coordinates.astype(dtype)
        if coordinates.dtype.itemsize <= rounded.dtype.itemsize:
            return cls(rounded)
        if isinstance(rounded, jax.Array):
            # Compilers may skip a cast there and back, which would leave no residue.
            rounded = lax.optimization_barrier(rounded)
        with np.errstate(invalid="ignore"):
            return cls(rounded, (coordinates - rounded.astype(coordinates.dtype)).astype(dtype))

    def minus(self, origin: EitherArray) -> EitherArray:
        """Offsets from `origin` (an array, or points), with broadcasting."""
        origin = origin if isinstance(origin, Points) else Points(origin)
        offsets = _subtract(self.rounded, origin.rounded)
        if self.residue is None and origin.residue is None:
            return offsets
        own, other = (0 if part is None else part for part in (self.residue, origin.residue))
        rest = with_rank(_subtract(own, other), offsets.ndim)
        # The compiler would otherwise add constant residues to the large numbers first.
        return offsets + (rest if library_for(offsets) is np else lax.optimization_barrier(rest))

    def summed(self) -> EitherArray:
        """The coordinates as one array of their own dtype, which in float32 is the rounded part."""
        is_rounded = self.residue is None or self.rounded.dtype.itemsize == 4
        return self.rounded if is_rounded else self.rounded + self.residue

    def joined(self) -> np.ndarray:
        """The coordinates that can be seen, as one float64 array."""
        rounded = np.asarray(self.rounded, float)
        return rounded if self.residue is None else rounded + np.asarray(self.residue)

    def at(self, index: object) -> "Points":
        """Both parts, indexed alike."""
        return jax.tree.map(lambda part: part[index], self)


def metric_of(scale: EitherArray | None) -> EitherArray | None:
    """What offsets are multiplied by before their length is taken: (d,), (d, d) or None."""
    if scale is None:
        return None
    return library_for(scale).linalg.inv(scale) if scale.ndim == 2 else 1 / scale


def stretch(offsets: EitherArray, metric: EitherArray | None) -> EitherArray:
    """Offsets (..., d) in the coordinates where distances are taken."""
    if metric is None:
        return offsets
    if metric.ndim == 2:
        return matmul(offsets, metric.T)
    return offsets * with_rank(metric, offsets.ndim)


def lies_far(points: EitherArray) -> bool:
    """Whether NumPy points (n, d) lie so far from zero that float32 would lose much of them."""
    if library_for(points) is not np or points.dtype.itemsize <= 4:
        return False
    axes = np.ascontiguousarray(points.T)  # NumPy reduces along rows far sooner.
    low, high = axes.min(1), axes.max(1)
    return bool((np.maximum(high, -low) > _HARMLESS_OFFSET * (high - low)).any())


def place(points: EitherArray, dtype: DTypeLike) -> Points:
    """Data points (n, d) in `dtype`, with a residue only if rounding them would lose much."""
    is_narrower = points.dtype.itemsize > np.dtype(dtype).itemsize
    if is_narrower and library_for(points) is np and not lies_far(points):
        return Points(points.astype(dtype))
    return Points.split(points, dtype)
