"""One level of patches, and what it adds at the queries.

With W the blending weights of a level and s its patches, the function down to that level is

    F = sum of W s over its patches + (1 - sum of W over its standalone patches) * (F one level up)

A standalone patch fits the data, and any other fits what the coarser levels left. Amid evenly
spread points every patch stands alone, so a query there costs d + 1 small sums and no more.
"""

import operator
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.jets import Jet, add_jets, invert_jet, multiply_jets
from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.picking import pick
from rbfjax._core.arrays.points import Points, stretch
from rbfjax._core.kernels.pairs import Terms, assemble, radial_terms, squared_lengths, stretch_axes
from rbfjax._core.kernels.polynomial import polynomial_terms
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.programs.compile import once_stored
from rbfjax._core.programs.platform import is_lowering_for
from rbfjax._models.local import simplex
from rbfjax._models.local.lookup import find_rows, whole
from rbfjax._models.local.table import Patches, read_rows

# From the finest level up: the sum so far, and the share that coarser levels still have.
State = tuple[Jet, Jet]

_ROUNDING = 2.0**-22
# Further from zero than this, float32 does not say which centre a query stands for.
_MOST_RADII_TO_ROUND = 2**10
# The compiler makes no vector code of a shorter run.
_RUNS, _SHORTEST_RUN = 3, 16


def untouched(points: Array, columns: int, order: int) -> State:
    """The state at points (n, d) before any level."""
    count, dimension = points.shape

    def zeros(width: int) -> Jet:
        shapes = [(count, width) + (dimension,) * k for k in range(order + 1)]
        return tuple(jnp.zeros_like(points, shape=shape) for shape in shapes)

    share = zeros(1)
    return zeros(columns), (share[0] + 1, *share[1:])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Level:
    patches: Patches  # Those of all levels, as are the hash table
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
        order = len(state[0]) - 1
        stretched = stretch(queries.minus(self.origin), self.metric)
        limit = simplex.MOST_CELLS[stretched.dtype] + 256
        turned = stretch_axes([stretched[:, i] for i in range(len(self.lattice))], self.lattice)
        skewed = [jnp.clip(along, -limit, limit) for along in turned]
        cells = list(map(jnp.floor, skewed))
        fractions = [along - cell for along, cell in zip(skewed, cells, strict=True)]
        corners = simplex.corners(fractions)
        nodes = [cell.astype(np.int32) + c for cell, c in zip(cells, corners, strict=True)]
        table = self.patches.keys, self.slots, self.seed
        rows, found = find_rows([self.number, *nodes], *table, stretched.dtype)

        def add() -> State:
            offsets = [(at - c).reshape(-1, 1) for at, c in zip(fractions, corners, strict=True)]
            bumps = simplex.bump_jet(offsets, self.lattice, order)
            each = jax.tree.map(lambda part: jnp.tile(part, (len(rows), 1)), queries)
            fits = multiply_jets(bumps, self._patch_jet(rows.ravel(), each, order))
            is_passing = ~found | (whole(pick(self.patches.standalone, rows)) == 0)
            total, share = state
            share = multiply_jets(share, invert_jet(_sum_corners(bumps, jnp.ones_like(found))))
            fitted = multiply_jets(share, _sum_corners(fits, found))
            return add_jets(total, fitted), multiply_jets(share, _sum_corners(bumps, is_passing))

        return lax.cond(found.any(), add, lambda: state)

    def _patch_jet(self, rows: Array, queries: Points, order: int) -> Jet:
        """The jet of patch `rows[i]` at query i, in stretched coordinates."""
        patches, metric, kernel = self.patches, self.metric, find_kernel(self.kernel)
        anchors, dtype = Points(patches.anchors, patches.anchor_residues), queries.rounded.dtype
        near = queries.minus(jax.tree.map(lambda part: pick(part, rows).astype(dtype), anchors))
        axes = [near[:, i, None] for i in range(near.shape[1])]

        def offsets() -> list[Array]:
            centers = read_rows(patches.centers, rows)
            return stretch_axes([along - centers[:, i] for i, along in enumerate(axes)], metric)

        @jax.jit  # Traced once for all the runs.
        def shares(offsets: list[Array], s2: Array, weights: Array) -> Terms:
            terms = radial_terms(kernel, offsets, self.epsilon, order, s2)
            return jax.tree.map(lambda pairs: pairs[:, None] * weights, terms)

        def sums_from(s2: Array, runs: int = 1) -> Terms:
            whole = offsets(), s2, read_rows(patches.weights, rows)
            parts = [shares(*jax.tree.map(partial(_run, k, runs), whole)) for k in range(runs)]
            return jax.tree.map(_sum_along_rows, *parts)

        squares = squared_lengths(offsets())
        if order > kernel.smoothness and anchors.residue is not None:
            # A hair from a centre, a derivative that the kernel lacks would be far from its limit.
            squares -= lax.stop_gradient(jnp.where(squares < self._blur(queries) ** 2, squares, 0))
        s2 = self.epsilon**2 * squares
        if is_lowering_for("cpu"):
            # A kernel is a long chain of steps, and a processor overlaps more pairs if distances
            # have a loop of their own, and the loop for the rest takes several runs side by side.
            is_one_loop = order == 0 and patches.weights.shape[1] == 1
            runs = _RUNS if is_one_loop and s2.shape[1] % (_RUNS * _SHORTEST_RUN) == 0 else 1
            sums = once_stored(self.seed > -1, partial(sums_from, runs=runs), s2)
        else:
            sums = sums_from(s2)
        tail = polynomial_terms(read_rows(patches.tails, rows), stretch_axes(axes, metric), order)
        return assemble(jax.tree.map(operator.add, sums, tail), len(axes))

    def _blur(self, queries: Points) -> Array:
        """How far float32 may have moved each query (n, 1) from a centre that it stands for."""
        radius = simplex.radius_of(self.lattice)
        size = abs(stretch(queries.rounded, self.metric)).sum(1, keepdims=True)
        if queries.residue is not None:
            size = jnp.where((queries.residue == 0).all(1, keepdims=True), size, 0)
        return _ROUNDING * jnp.minimum(radius + size / 2, _MOST_RADII_TO_ROUND * radius)


def _run(number: int, runs: int, pairs: Array) -> Array:
    size = pairs.shape[-1] // runs
    return pairs[..., number * size : (number + 1) * size]


def _sum_along_rows(first: Array, *rest: Array) -> Array:
    """A product with ones is the fastest sum along short rows."""
    return matmul(sum(rest, first), np.ones(first.shape[-1], first.dtype))


def _sum_corners(jet: Jet, chosen: Array) -> Jet:
    """Sum each query's chosen rows (d + 1, n) of a jet that has a row for each corner."""

    def total(term: Array) -> Array:
        term = term.reshape(chosen.shape + term.shape[1:])
        kept = jnp.where(jnp.expand_dims(chosen, range(2, term.ndim)), term, 0)
        return sum((kept[corner] for corner in range(1, len(chosen))), kept[0])

    return tuple(map(total, jet))
