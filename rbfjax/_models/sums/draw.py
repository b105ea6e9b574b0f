"""The model that sums kernels and waves: one function drawn from a posterior."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.jets import Jet, add_jets
from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.points import Points
from rbfjax._core.programs.blocks import map_blocks
from rbfjax._core.programs.split import join_tree
from rbfjax._models.digits import Digits, with_digits
from rbfjax._models.sums.dense import Dense
from rbfjax._models.wrapper import Wrapper


class Waves(NamedTuple):
    """The sum of a cos(w·x) + b sin(w·x), where x is measured from the origin."""

    origin: Array  # (d,)
    frequencies: Array  # (m, d)
    amplitudes: Array  # (2m, *out): every a, then every b.

    def jet(self, queries: Points, order: int) -> Jet:
        columns, frequencies = to_columns(self.amplitudes), self.frequencies
        twice = jnp.concatenate([frequencies, frequencies])

        def of_block(block: Points) -> Jet:
            phases = matmul(block.minus(self.origin), frequencies.T)
            cosines, sines = jnp.cos(phases), jnp.sin(phases)
            jet, factors = [], columns
            for _ in range(order + 1):
                sums = matmul(jnp.hstack([cosines, sines]), factors.reshape(len(twice), -1))
                jet.append(sums.reshape(-1, *factors.shape[1:]))
                cosines, sines = -sines, cosines
                factors = factors[..., None] * jnp.expand_dims(twice, range(1, factors.ndim))
            return tuple(jet)

        return map_blocks(of_block, queries, len(twice))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Draw(Wrapper):
    """Waves drawn from the prior, plus `inner`, which is fitted to what they leave of the data."""

    inner: Dense
    origin: Array
    frequencies: Array
    amplitudes: Array
    digits: Digits | None = None

    @property
    def bounds(self) -> Array:
        """The least of each coordinate in the data, then the greatest."""
        return jnp.concatenate([self.inner.centers.min(0), self.inner.centers.max(0)])

    @property
    def _global_sum(self) -> None:
        return None  # Its kernels decay, so nothing cancels far away.

    @property
    def _waves(self) -> Waves:
        return Waves(self.origin, self.frequencies, self.amplitudes)

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        return add_jets(
            self.inner._jet(queries, order, reversible), self._waves.jet(queries, order)
        )

    def _in_float32(self, is_far: bool | None = None) -> Self:
        (origin, frequencies, amplitudes), digits = Digits.apart(self._waves, None)
        return type(self)(self.inner._in_float32(is_far), origin, frequencies, amplitudes, digits)

    def _in_float64(self) -> Self:
        waves = join_tree(with_digits(self._waves, self.digits))
        return type(self)(self.inner._in_float64(), *waves)
