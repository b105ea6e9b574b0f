"""One level of patches, and what it adds at the queries.

With W the blending weights of a level and s its patches, the function down to that level is

    F = sum of W s over its patches + (1 - sum of W over its standalone patches) * (F one level up)

A standalone patch fits the data, and any other fits what the coarser levels left. Amid evenly
spread points every patch stands alone, so a query there costs d + 1 small sums and no more.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._kernels.pairs import radial_jet, stretch_axes
from rbfjax._kernels.polynomial import polynomial_jet
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._models.local import simplex
from rbfjax._models.local.lookup import find_rows, whole
from rbfjax._numerics.jets import Jet, add_jets, jet_by_autodiff, multiply_jets
from rbfjax._numerics.picking import pick
from rbfjax._numerics.points import Points, library_for, matmul, stretch

if TYPE_CHECKING:
    from rbfjax._models.local.patches import Patches

# From the finest level up: the sum so far, and the share that coarser levels still have.
State = tuple[Jet, Jet]


def untouched(points: Array, columns: int, order: int) -> State:
    """The state at points (n, d) before any level."""
    library, (count, dimension) = library_for(points), points.shape

    def zeros(width: int) -> Jet:
        shapes = [(count, width) + (dimension,) * k for k in range(order + 1)]
        return tuple(library.zeros_like(points, shape=shape) for shape in shapes)

    share = zeros(1)
    return zeros(columns), (share[0] + 1, *share[1:])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Level:
    patches: "Patches"  # Those of all levels, as are the hash table
    slots: Array
    seed: Array
    origin: Points  # and the origin.
    metric: Array | None
    number: Array  # Counted from 1.
    lattice: Array
    epsilon: Array
    kernel: KernelLike = field(metadata={"static": True})

    def add(self, queries: Points, state: State) -> State:
        """The state after this level, with derivatives by stretched coordinates."""
        lattice, order = self.lattice, len(state[0]) - 1
        stretched = stretch(queries.minus(self.origin), self.metric)
        limit = simplex.MOST_CELLS[stretched.dtype] + 256
        skewed = [jnp.clip(along, -limit, limit) for along in _turn(stretched, lattice)]
        fractions = [along - jnp.floor(along) for along in skewed]
        corners = simplex.corners(fractions)
        nodes = [jnp.floor(a).astype(jnp.int32) + c for a, c in zip(skewed, corners, strict=True)]
        rows, found = find_rows([self.number, *nodes], self.patches.keys, self.slots, self.seed)

        def blend(shift: Array) -> Array:
            parts = zip(fractions, corners, _turn(shift, lattice), strict=True)
            return simplex.blend([at - corner + by for at, corner, by in parts]).reshape(-1, 1)

        def add() -> State:
            weights = jet_by_autodiff(blend, jnp.zeros_like(stretched), order)
            each = jax.tree.map(lambda part: jnp.tile(part, (len(rows), 1)), queries)
            fits = self._patch_jet(rows.ravel(), each, order)
            is_passing = ~found | (whole(pick(self.patches.standalone, rows)) == 0)
            fitted = _sum_corners(multiply_jets(weights, fits), found)
            passed = _sum_corners(weights, is_passing)
            total, share = state
            return add_jets(total, multiply_jets(share, fitted)), multiply_jets(share, passed)

        return lax.cond(found.any(), add, lambda: state)

    def _patch_jet(self, rows: Array, queries: Points, order: int) -> Jet:
        """The jet of patch `rows[i]` at query i, in stretched coordinates."""
        patches, metric = self.patches, self.metric
        anchors = Points(patches.anchors, patches.anchor_residues)
        near = queries.minus(jax.tree.map(lambda part: pick(part, rows), anchors))
        centers, weights = pick(patches.centers, rows), pick(patches.weights, rows)
        offsets = [near[:, i, None] - centers[:, i] for i in range(near.shape[1])]

        def weigh(pairs: Array) -> Array:
            # A product with ones is the fastest sum along short rows.
            return matmul(pairs[:, None] * weights, jnp.ones(weights.shape[-1], weights.dtype))

        kernel = find_kernel(self.kernel)
        sums = radial_jet(kernel, stretch_axes(offsets, metric), self.epsilon, order, weigh)
        return add_jets(
            sums, polynomial_jet(pick(patches.tails, rows), stretch(near, metric), order)
        )


def _turn(points: Array, matrix: Array) -> list[Any]:
    """The columns of points @ matrix.T, written out so that they fuse with what follows."""
    axes = range(len(matrix))
    return [sum(points[:, j] * matrix[i, j] for j in axes) for i in axes]


def _sum_corners(jet: Jet, chosen: Array) -> Jet:
    """Sum each query's chosen rows (d + 1, n) of a jet that has a row for each corner."""

    def total(term: Array) -> Array:
        term = term.reshape(chosen.shape + term.shape[1:])
        kept = jnp.where(jnp.expand_dims(chosen, range(2, term.ndim)), term, 0)
        return sum((kept[corner] for corner in range(1, len(chosen))), kept[0])

    return tuple(map(total, jet))
