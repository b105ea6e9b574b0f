"""The local model, and its evaluation from the finest patches up.

With W the blending weights of a level and s its patches, the function down to that level is

    F = sum of W s over its patches + (1 - sum of W over its standalone patches) * (F one level up)

A standalone patch fits the data, and any other fits what the coarser levels left. Amid evenly
spread points every patch stands alone, so a query there costs d + 1 small sums and no more.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._kernels.pairs import radial_jet, stretch_axes
from rbfjax._kernels.polynomial import polynomial_jet
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._models.autodiff import differentiable_jet
from rbfjax._models.dense import Dense
from rbfjax._models.local import simplex
from rbfjax._models.local.lookup import find_rows, whole
from rbfjax._models.model import Model
from rbfjax._models.status import read_status
from rbfjax._numerics.arrays import working_dtype
from rbfjax._numerics.batches import compiled_in_batches, in_batches
from rbfjax._numerics.blocks import map_blocks, update_rows
from rbfjax._numerics.columns import from_columns
from rbfjax._numerics.compile import is_transforming, tuned_jit
from rbfjax._numerics.jets import Jet, add_jets, jet_by_autodiff, multiply_jets, pull_back
from rbfjax._numerics.picking import pick
from rbfjax._numerics.platform import lowering_for
from rbfjax._numerics.points import Points, is_traced, matmul, metric_of, stretch
from rbfjax._numerics.sharding import count_devices, layout_of

# Queries are sorted out in blocks this many times larger than those that are summed at once.
_SUMS_IN_A_BLOCK = 16
_CHUNK = 2**15
_QUERIES_IN_A_BATCH = 2048
_LEAST_QUERIES_FOR_CHUNKS = 2048


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Patches:
    """Small dense fits, one a row. Spare rows, which keep shapes alike between fits, are zero."""

    keys: Array  # (p, 1 + d): the level, counted from 1, and the node.
    anchors: Array  # (p, d): where the node lies.
    anchor_residues: Array | None
    centers: Array  # (p, d, k), as offsets from the anchor.
    weights: Array  # (p, columns, k)
    tails: Array  # (p, terms, columns), in stretched offsets from the anchor.
    standalone: Array  # (p,): 1 or 0.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Local(Model):
    """A dense fit of a few far-flung points, refined by levels of ever smaller patches."""

    top: Dense
    patches: Patches
    slots: Array  # The hash table of the patches' keys,
    seed: Array  # and its seed.
    origin: Array  # (d,): of the lattices.
    origin_residue: Array | None
    lattices: Array  # (levels, d, d): from stretched offsets to each level's skewed coordinates.
    epsilons: Array  # (levels,): for a kernel with no shape, each suits its level's size.
    depth: Array  # How many levels are in use.
    box: Array  # (2, d): the corners of the data's bounding box.
    # Records of the fit, with no effect on values. Smoothing given a point is kept as its mean.
    epsilon: Array
    smoothing: Array
    code: Array

    @property
    def dimension(self) -> int:
        return self.top.dimension

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.top.output_shape

    @property
    def dtype(self) -> np.dtype:
        return self.top.dtype

    @property
    def kernel(self) -> KernelLike:
        return self.top.kernel

    @property
    def degree(self) -> int:
        return self.top.degree

    @property
    def scale(self) -> Array | None:
        return self.top.scale

    @property
    def bounds(self) -> tuple[float, ...]:
        """The data's lowest coordinates, then its highest."""
        return tuple(np.asarray(self.box).ravel().tolist())

    @property
    def status(self) -> Any:
        """How the fit went: a `Status`."""
        return read_status(self.code)

    @property
    def _cost(self) -> int:
        """The pairs that one query holds at one level."""
        return (self.dimension + 1) * math.prod(self.patches.weights.shape[-2:])

    def _derivative(self, points: Any, order: int) -> Array:
        batch = points.shape[:-1]
        is_few = is_traced(points) or math.prod(batch) < _LEAST_QUERIES_FOR_CHUNKS
        if is_few or not self._can_chunk(points):
            return super()._derivative(points, order)
        columns = self._in_chunks(np.asarray(points).reshape(-1, self.dimension), order)
        columns = columns.reshape(batch + columns.shape[1:])
        values = from_columns(columns, self.output_shape, self.dtype.kind == "c", axis=len(batch))
        return jax.device_put(values)

    def columns_at(self, points: np.ndarray) -> Any:
        """Real columns of values at points (n, d), by programs that serve any n."""
        if self._can_chunk(points):
            return self._in_chunks(points, order=0)
        queries = Points.split(points, self.origin.dtype)
        return compiled_in_batches(_columns, (), self, queries, _QUERIES_IN_A_BATCH)

    def _can_chunk(self, points: Any) -> bool:
        """Whether this is a plain call on a CPU, where going through the host costs nothing."""
        if is_transforming() or is_traced(self, points) or count_devices() > 1:
            return False
        if not isinstance(self.origin, jax.Array) or layout_of(points) is not None:
            return False
        return [device.platform for device in self.origin.devices()] == ["cpu"]

    def _in_chunks(self, points: np.ndarray, order: int) -> np.ndarray:
        """Columns at points (n, d), by one program for the fit and every later call."""

        def run(chunk: np.ndarray, count: int) -> np.ndarray:
            queries = self._as_placed(Points.split(chunk, self.origin.dtype))
            return _chunk_derivative(self, queries, np.int32(count), order=order)

        return in_batches(run, points, _CHUNK)

    def _as_placed(self, queries: Points) -> Points:
        """Rounded as the data were, a data point still falls exactly on its centre."""
        return Points(queries.rounded) if self.patches.anchor_residues is None else queries

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        in_block = partial(self._block_jet, order=order, reversible=reversible)
        # Reverse mode pays for the whole table of patches once a block, so it takes larger ones.
        cost = max(1, self._cost // _SUMS_IN_A_BLOCK // (1 + reversible))
        return map_blocks(in_block, self._as_placed(queries), cost)

    def _block_jet(self, queries: Points, order: int, reversible: bool, wanted: Any = 1) -> Jet:
        """Carries the sum so far, and the share that coarser levels still have in each query."""
        metric, columns = metric_of(self.scale), self.patches.weights.shape[1]

        def constant(value: Any, width: int) -> Jet:
            shape = (len(queries.rounded), width)
            zeros = [
                jnp.zeros_like(queries.rounded, shape=shape + (self.dimension,) * k)
                for k in range(order + 1)
            ]
            return (zeros[0] + value, *zeros[1:])

        def descend(level: Array, state: tuple[Jet, Jet]) -> tuple[Jet, Jet]:
            is_open = (state[1][0][:, 0] != 0) & (level < whole(self.depth))
            add = partial(self._add_level, level, metric)
            # Each pair also holds its gathered centre, and its terms for every order.
            cost = None if reversible else self._cost * 2 ** (1 + order)
            return update_rows(add, queries, state, is_open, cost)

        def add_top(queries: Points, state: tuple[Jet, Jet]) -> tuple[Jet, Jet]:
            top = self.top._jet(queries, order, reversible)
            return add_jets(state[0], multiply_jets(state[1], top)), state[1]

        state, last = (constant(0, columns), constant(wanted, 1)), len(self.lattices) - 1
        if reversible:
            step = jax.checkpoint(descend, prevent_cse=False)
            state = lax.fori_loop(0, last + 1, lambda i, state: step(last - i, state), state)
        else:
            state = lax.while_loop(
                lambda carry: (carry[0] >= 0) & (carry[1][1][0] != 0).any(),
                lambda carry: (carry[0] - 1, descend(*carry)),
                (jnp.minimum(whole(self.depth) - 1, last), state),
            )[1]
        state = pull_back(state[0], metric), pull_back(state[1], metric)
        top_cost = None if reversible else len(self.top.centers)
        return update_rows(add_top, queries, state, state[1][0][:, 0] != 0, top_cost)[0]

    def _add_level(
        self, level: Array, metric: Array | None, queries: Points, state: tuple[Jet, Jet]
    ) -> tuple[Jet, Jet]:
        lattice, order = self.lattices[level], len(state[0]) - 1
        stretched = stretch(queries.minus(Points(self.origin, self.origin_residue)), metric)
        limit = simplex.MOST_CELLS[stretched.dtype] + 256
        skewed = [jnp.clip(along, -limit, limit) for along in _turn(stretched, lattice)]
        fractions = [along - jnp.floor(along) for along in skewed]
        corners = simplex.corners(fractions)
        nodes = [jnp.floor(a).astype(jnp.int32) + c for a, c in zip(skewed, corners, strict=True)]
        rows, found = find_rows([level + 1, *nodes], self.patches.keys, self.slots, self.seed)

        def blend(shift: Array) -> Array:
            parts = zip(fractions, corners, _turn(shift, lattice), strict=True)
            return simplex.blend([at - corner + by for at, corner, by in parts]).reshape(-1, 1)

        def add() -> tuple[Jet, Jet]:
            weights = jet_by_autodiff(blend, jnp.zeros_like(stretched), order)
            each = jax.tree.map(lambda part: jnp.tile(part, (len(rows), 1)), queries)
            fits = self._patch_jet(rows.ravel(), self.epsilons[level], metric, each, order)
            is_passing = ~found | (whole(pick(self.patches.standalone, rows)) == 0)
            fitted = _sum_corners(multiply_jets(weights, fits), found)
            passed = _sum_corners(weights, is_passing)
            total, share = state
            return add_jets(total, multiply_jets(share, fitted)), multiply_jets(share, passed)

        return lax.cond(found.any(), add, lambda: state)

    def _patch_jet(
        self, rows: Array, epsilon: Array, metric: Array | None, queries: Points, order: int
    ) -> Jet:
        """The jet of patch `rows[i]` at query i, in stretched coordinates."""
        patches = self.patches
        anchors = Points(patches.anchors, patches.anchor_residues)
        near = queries.minus(jax.tree.map(lambda part: pick(part, rows), anchors))
        centers, weights = pick(patches.centers, rows), pick(patches.weights, rows)
        offsets = [near[:, i, None] - centers[:, i] for i in range(self.dimension)]

        def weigh(pairs: Array) -> Array:
            # A product with ones is the fastest sum along short rows.
            return matmul(pairs[:, None] * weights, jnp.ones(weights.shape[-1], weights.dtype))

        kernel = find_kernel(self.kernel)
        sums = radial_jet(kernel, stretch_axes(offsets, metric), epsilon, order, weigh)
        return add_jets(
            sums, polynomial_jet(pick(patches.tails, rows), stretch(near, metric), order)
        )

    def _placed(self) -> Self:
        dtype = working_dtype(self.origin)
        if dtype == self.origin.dtype:
            return super()._placed()
        if np.abs(self.patches.keys).max() > simplex.MOST_CELLS[dtype]:
            raise ValueError("this model's finest detail is too small for float32; enable x64")
        anchors, origin = (Points.split(a, dtype) for a in (self.patches.anchors, self.origin))
        model = replace(
            self,
            top=self.top._placed(),
            patches=replace(self.patches, anchors=anchors.rounded, anchor_residues=anchors.residue),
            origin=origin.rounded,
            origin_residue=origin.residue,
        )
        return jax.tree.map(jnp.asarray, model)

    def __repr__(self) -> str:
        if not hasattr(self.top.centers, "shape") or not hasattr(self.top.weights, "shape"):
            return f"Local(top={self.top!r}, ...)"
        return (
            f"Local({getattr(self.kernel, '__name__', self.kernel)}, dimension={self.dimension}, "
            f"degree={self.degree}, output_shape={self.output_shape}, {self.dtype})"
        )


@tuned_jit("order", work="patches")
def _chunk_derivative(model: Local, queries: Points, count: Array, order: int) -> Array:
    is_wanted = jnp.arange(_CHUNK)[:, None] < count
    with lowering_for("cpu"):
        return model._block_jet(queries, order, False, is_wanted)[order]


def _columns(model: Local, queries: Points) -> Array:
    return differentiable_jet(0, model, queries)[0]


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
