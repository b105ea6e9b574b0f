"""Coordinates that keep their precision in float32, and the metric between them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

HIGHEST = lax.Precision.HIGHEST
# Coordinates within this many times their own extent of zero lose little to rounding.
_HARMLESS_OFFSET = 4


def is_traced(*trees: Any) -> bool:
    """Whether any leaf's value is hidden by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def library_for(*trees: Any) -> Any:
    """NumPy where it will do, since it compiles nothing for a new shape; else `jax.numpy`."""
    return jnp if is_traced(trees) else np


def matmul(left: Any, right: Any) -> Array:
    """A matrix product at full precision, which accelerators give only when asked."""
    return jnp.matmul(left, right, precision=HIGHEST)


class Points(NamedTuple):
    """Coordinates (..., d) in the working precision, with what rounding them left over.

    Float32 steps by half a metre at a UTM northing. Differences between nearby rounded
    coordinates are exact, though, so adding the residues afterwards restores the lost digits.
    """

    rounded: Array
    residue: Array | None = None

    @classmethod
    def split(cls, coordinates: Any, dtype: Any) -> "Points":
        """Round a NumPy or JAX array to `dtype`, keeping a residue if that is narrower."""
        rounded = coordinates.astype(dtype)
        if coordinates.dtype.itemsize <= np.dtype(dtype).itemsize:
            return cls(rounded)
        if isinstance(rounded, jax.Array):
            # Compilers may skip a cast there and back, which would leave no residue.
            rounded = lax.optimization_barrier(rounded)
        with np.errstate(invalid="ignore"):
            return cls(rounded, (coordinates - rounded).astype(dtype))

    def minus(self, origin: Any) -> Array:
        """Offsets from `origin` (an array, or points), with broadcasting."""
        origin = origin if isinstance(origin, Points) else Points(origin)
        offsets = jnp.subtract(self.rounded, origin.rounded)
        if self.residue is None and origin.residue is None:
            return offsets
        own, other = (0 if part is None else part for part in (self.residue, origin.residue))
        # The compiler would otherwise add constant residues to the large numbers first.
        return offsets + lax.optimization_barrier(jnp.subtract(own, other))

    def at(self, index: Any) -> "Points":
        """Both parts, indexed alike."""
        return jax.tree.map(lambda part: part[index], self)


def metric_of(scale: Array | None) -> Array | None:
    """What offsets are multiplied by before their length is taken: (d,), (d, d) or None."""
    if scale is None:
        return None
    return jnp.linalg.inv(scale) if scale.ndim == 2 else 1 / scale


def stretch(offsets: Array, metric: Array | None) -> Array:
    """Offsets (..., d) in the coordinates where distances are taken."""
    if metric is None:
        return offsets
    return matmul(offsets, metric.T) if metric.ndim == 2 else offsets * metric


def place(points: Any, dtype: Any) -> Points:
    """Data points (n, d) in `dtype`, with a residue only if rounding them would lose much."""
    split = Points.split(points, dtype)
    if split.residue is None or is_traced(points):
        return split
    is_offset = np.abs(points).max(0) > _HARMLESS_OFFSET * np.ptp(points, axis=0)
    return split if is_offset.any() else Points(split.rounded)
