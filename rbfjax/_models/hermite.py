"""The model that sums kernels and their slopes."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from rbfjax._models.dense import Dense
from rbfjax._models.wrapper import Wrapper
from rbfjax._numerics.jets import Jet, add_jets
from rbfjax._numerics.points import Points


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Hermite(Wrapper):
    """`inner` minus the divergence of `dipoles`, which adds kernels' slopes to the kernels."""

    inner: Dense
    dipoles: Dense  # With values (*out, d).

    @property
    def dimension(self) -> int:
        return self.inner.dimension

    @property
    def bounds(self) -> Array:
        """The least of each coordinate in the data, then the greatest."""
        centers = jnp.concatenate([self.inner.centers, self.dipoles.centers])
        return jnp.concatenate([centers.min(0), centers.max(0)])

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        def dipoles(shift: Array | float, order: int) -> Jet:
            moved = Points(queries.rounded + shift, queries.residue)
            return self.dipoles._jet(moved, order, reversible)

        slopes = dipoles(0, min(order + 1, 2))[1:]
        if order == 2:
            zero = jnp.zeros(self.dimension, queries.rounded.dtype)
            slopes += (jax.jacfwd(lambda shift: dipoles(shift, 2)[2])(zero),)
        divergence = tuple(
            -term.reshape(term.shape[0], -1, self.dimension, *term.shape[2:]).trace(0, 2, 3)
            for term in slopes
        )
        return add_jets(self.inner._jet(queries, order, reversible), divergence)

    def _placed(self) -> Self:
        return replace(self, inner=self.inner._placed(), dipoles=self.dipoles._placed())
