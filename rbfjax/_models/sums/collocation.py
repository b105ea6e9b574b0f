"""The model that sums kernels and their derivatives of any order."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.jets import Jet, add_jets, jet_by_autodiff, pull_back
from rbfjax._core.arrays.points import Points, metric_of, stretch
from rbfjax._core.kernels.functionals import axes_first, on_kernel, scaled_offsets
from rbfjax._core.kernels.polynomial import polynomial_jet
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.blocks import map_blocks
from rbfjax._core.programs.split import join_tree
from rbfjax._models.digits import Digits, with_digits
from rbfjax._models.sums.dense import Dense
from rbfjax._models.wrapper import Wrapper


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Collocation(Wrapper):
    """`inner`, plus the derivatives of its kernels by their centres, weighed by `moments`."""

    inner: Dense
    # For each order k from 1, (n, *out) + (d,) * k, by axes that count in the kernel's width.
    moments: tuple[Array, ...]
    digits: Digits | None = None

    @property
    def bounds(self) -> Array:
        """The least of each coordinate in the conditions, then the greatest."""
        return jnp.concatenate([self.inner.centers.min(0), self.inner.centers.max(0)])

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        inner, dimension = self.inner, self.dimension
        if inner.centers.ndim != 2:
            raise ValueError("this is a batch of models; call it through jax.vmap")
        if inner.residue is None:
            queries = Points(queries.summed())
        kernel, metric = find_kernel(inner.kernel), metric_of(inner.scale)
        centers = Points(inner.centers, inner.residue)
        moments = [
            to_columns(moment).reshape(len(moment), -1, *(dimension,) * k)
            for k, moment in enumerate((inner.weights, *self.moments))
        ]
        by_center = axes_first(moments, 3, (2, 0))

        def of_block(block: Points) -> Jet:
            def values(rounded: Array) -> Array:
                moved = Points(rounded, block.residue)
                offsets = scaled_offsets(moved, centers, metric, inner.epsilon)
                return on_kernel(kernel, offsets, None, by_center).sum(-1).T

            return jet_by_autodiff(values, block.rounded, order)

        cost = moments[0].size * dimension ** (order + max(len(self.moments) - 1, 0))
        centred = stretch(queries.minus(inner.origin), metric)
        tail = pull_back(polynomial_jet(to_columns(inner.tail), centred, order), metric)
        return add_jets(map_blocks(of_block, queries, cost), tail)

    def _in_float32(self, is_far: bool | None = None) -> Self:
        moments, digits = Digits.apart(self.moments, None)
        return type(self)(self.inner._in_float32(is_far), tuple(moments), digits)

    def _in_float64(self) -> Self:
        moments = join_tree(with_digits(self.moments, self.digits))
        return type(self)(self.inner._in_float64(), tuple(moments))
