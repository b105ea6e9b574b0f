"""Coordinates that keep their precision in float32, and the metric between them."""

from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import DTypeLike

# NumPy's or JAX's, as the caller's are. The two have no type in common.
EitherArray: TypeAlias = Any

HIGHEST = lax.Precision.HIGHEST
# Coordinates within this many times their own extent of zero lose little to rounding.
_HARMLESS_OFFSET = 4


def is_traced(*trees: object) -> bool:
    """Whether any leaf's value is hidden by a JAX transformation."""
    for tree in trees:
        if type(tree) is not np.ndarray and tree is not None:
            return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))
    return False


def library_for(*arrays: object) -> ModuleType:
    """NumPy, which compiles nothing for a new shape, unless one of the arrays is JAX's."""
    for array in arrays:
        if type(array) is not np.ndarray and array is not None and isinstance(array, jax.Array):
            return jnp
    return np


def constant(array: EitherArray) -> EitherArray:
    """The array, with no derivative."""
    return array if library_for(array) is np else lax.stop_gradient(array)


def matmul(left: EitherArray, right: EitherArray) -> EitherArray:
    """A matrix product at full precision, which accelerators give only when asked."""
    if type(left) is type(right) is np.ndarray or library_for(left, right) is np:
        return left @ right
    rank = max(left.ndim, right.ndim)
    if min(left.ndim, right.ndim) > 2:
        left, right = with_rank(left, rank), with_rank(right, rank)
    return jnp.matmul(left, right, precision=HIGHEST)


def with_rank(array: EitherArray, rank: int) -> EitherArray:
    """With leading axes of length 1, since users may have told JAX not to add them by itself."""
    return array[(None,) * (rank - array.ndim)] if 0 < np.ndim(array) < rank else array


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


def place(points: EitherArray, dtype: DTypeLike) -> Points:
    """Data points (n, d) in `dtype`, with a residue only if rounding them would lose much."""
    if points.dtype.itemsize > np.dtype(dtype).itemsize and not is_traced(points):
        axes = np.ascontiguousarray(points.T)  # NumPy reduces along rows far sooner.
        low, high = axes.min(1), axes.max(1)
        if not (np.maximum(high, -low) > _HARMLESS_OFFSET * (high - low)).any():
            return Points(points.astype(dtype))
    return Points.split(points, dtype)
