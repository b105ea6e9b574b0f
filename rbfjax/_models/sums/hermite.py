"""The model that sums kernels and their slopes."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from rbfjax._core.arrays.jets import Jet, add_jets
from rbfjax._core.arrays.points import Points
from rbfjax._models.sums.dense import Dense
from rbfjax._models.wrapper import Wrapper


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Hermite(Wrapper):
    """`inner` minus the divergence of `dipoles`, which adds kernels' slopes to the kernels."""

    inner: Dense
    dipoles: Dense  # With values (*out, d).

    @property
    def bounds(self) -> Array:
        """The least of each coordinate in the data, then the greatest."""
        centers = jnp.concatenate([self.inner.centers, self.dipoles.centers])
        return jnp.concatenate([centers.min(0), centers.max(0)])

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        def dipoles(shift: Array | float, order: int, reversible: bool = reversible) -> Jet:
            moved = Points(queries.rounded + shift, queries.residue)
            return self.dipoles._jet(moved, order, reversible)

        slopes = dipoles(0, min(order + 1, 2))[1:]
        if order == 2:
            zero = jnp.zeros(self.dimension, queries.rounded.dtype)
            slopes += (jax.jacfwd(lambda shift: dipoles(shift, 2, True)[2])(zero),)
        divergence = tuple(
            -term.reshape(term.shape[0], -1, self.dimension, *term.shape[2:]).trace(0, 2, 3)
            for term in slopes
        )
        return add_jets(self.inner._jet(queries, order, reversible), divergence)

    def _in_float32(self, is_far: bool | None = None) -> Self:
        return type(self)(self.inner._in_float32(is_far), self.dipoles._in_float32(is_far))

    def _in_float64(self) -> Self:
        return type(self)(self.inner._in_float64(), self.dipoles._in_float64())
