"""The local model, and its evaluation from the finest patches up."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._kernels.radial import KernelLike
from rbfjax._models.autodiff import differentiable_jet
from rbfjax._models.dense import Dense
from rbfjax._models.local import simplex
from rbfjax._models.local.from_host import level_by_level
from rbfjax._models.local.level import Level, State, untouched
from rbfjax._models.local.lookup import whole
from rbfjax._models.model import Model
from rbfjax._models.status import read_status
from rbfjax._numerics.arrays import working_dtype
from rbfjax._numerics.batches import compiled_in_batches, rows_in_a_batch
from rbfjax._numerics.blocks import map_blocks, update_rows
from rbfjax._numerics.columns import from_columns
from rbfjax._numerics.jets import Jet, add_jets, multiply_jets, pull_back
from rbfjax._numerics.placing import is_eager, is_on_cpu, is_unplaced, on_device, to_device
from rbfjax._numerics.points import Points, metric_of

# Queries are sorted out in blocks this many times larger than those that are summed at once.
_SUMS_IN_A_BLOCK = 16
_QUERIES_IN_A_BATCH = 2048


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
    def columns(self) -> tuple[str, ...] | None:  # type: ignore[override]
        return self.top.columns

    @property
    def _global_sum(self) -> Dense:
        return self.top

    @property
    def bounds(self) -> tuple[float, ...]:
        """The data's lowest coordinates, then its highest."""
        return tuple(np.asarray(self.box).ravel().tolist())

    @property
    def status(self) -> Any:
        """How the fit went: a `Status`."""
        return read_status(self.code)

    if not TYPE_CHECKING:  # Or a type checker would let any name through.

        def __getattr__(self, name: str) -> object:
            if name not in ("centers", "weights", "polynomial"):
                return object.__getattribute__(self, name)
            if (dense := replaced_by(self)) is None:
                raise AttributeError(
                    f"a local model has no {name}; fit with method='dense' or centers= for that"
                )
            return getattr(dense, name)

    @property
    def _cost(self) -> int:
        """The pairs that one query holds at one level."""
        return (self.dimension + 1) * math.prod(self.patches.weights.shape[-2:])

    def _derivative(self, points: Any, order: int) -> Array:
        batch = points.shape[:-1]
        # One program that holds every level answers a lone point sooner.
        if not self._suits_host(points) or math.prod(batch) <= 1:
            return super()._derivative(points, order)
        columns = self._level_by_level(np.asarray(points).reshape(-1, self.dimension), order)
        columns = columns.reshape(batch + columns.shape[1:])
        values = from_columns(columns, self.output_shape, self.dtype.kind == "c", axis=len(batch))
        return to_device(values)

    def columns_at(self, points: np.ndarray) -> Any:
        """Real columns of values at points (n, d), by programs that serve any n."""
        if self._suits_host(points):
            return self._level_by_level(points, order=0)
        queries = Points.split(points, self.origin.dtype)
        return compiled_in_batches(
            _columns, (), self, queries, rows_in_a_batch(_QUERIES_IN_A_BATCH)
        )

    def _suits_host(self, points: Any) -> bool:
        """Whether this is a plain call on a CPU, where going through the host costs nothing."""
        is_usual = is_eager() and is_on_cpu() and is_unplaced(points) and self._is_plain
        return is_usual and jax.dtypes.canonicalize_dtype(self.dtype) == self.dtype

    @cached_property
    def _is_plain(self) -> bool:
        """Whether it is one model, as a fit leaves it: unplaced, and in one precision."""
        leaves = jax.tree.leaves(self)
        if not all(isinstance(leaf, jax.Array) and is_unplaced(leaf) for leaf in leaves):
            return False
        precisions = {np.dtype(leaf.dtype).char.lower() for leaf in leaves}
        return self.origin.ndim == 1 and precisions == {self.origin.dtype.char}

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def _level_by_level(self, points: np.ndarray, order: int) -> np.ndarray:
        def place(points: np.ndarray) -> Points:
            return self._as_placed(Points.split(points, self.origin.dtype))

        return level_by_level(self._levels, self.top, place, points, order)

    def _as_placed(self, queries: Points) -> Points:
        """Rounded as the data were, a data point still falls exactly on its centre."""
        return Points(queries.rounded) if self.patches.anchor_residues is None else queries

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        in_block = partial(self._block_jet, order=order, reversible=reversible)
        # Reverse mode pays for the whole table of patches once a block, so it takes larger ones.
        cost = max(1, self._cost // _SUMS_IN_A_BLOCK // (1 + reversible))
        return map_blocks(in_block, self._as_placed(queries), cost)

    def _block_jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        def descend(index: Array, state: State) -> State:
            is_open = (state[1][0][:, 0] != 0) & (index < whole(self.depth))
            # Each pair also holds its gathered centre, and its terms for every order.
            cost = None if reversible else self._cost * 2 ** (1 + order)
            return update_rows(self._level(index).add, queries, state, is_open, cost)

        def add_top(queries: Points, state: State) -> State:
            top = self.top._jet(queries, order, reversible)
            return add_jets(state[0], multiply_jets(state[1], top)), state[1]

        state = untouched(queries.rounded, self.patches.weights.shape[1], order)
        last, metric = len(self.lattices) - 1, metric_of(self.scale)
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

    def _level(self, index: Any) -> Level:
        origin, metric = Points(self.origin, self.origin_residue), metric_of(self.scale)
        own = index + 1, self.lattices[index], self.epsilons[index]
        return Level(self.patches, self.slots, self.seed, origin, metric, *own, self.kernel)

    @cached_property
    def _levels(self) -> list[Level]:
        """From the finest up, cut apart on the host, where that compiles nothing."""
        lattices, epsilons, scale = jax.tree.map(
            np.asarray, (self.lattices, self.epsilons, self.scale)
        )
        seen = replace(
            self, lattices=lattices, epsilons=epsilons, top=replace(self.top, scale=scale)
        )
        levels = [seen._level(np.int32(index)) for index in range(round(float(self.depth)))]
        return on_device(levels[::-1])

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


def _columns(model: Local, queries: Points) -> Array:
    return differentiable_jet(0, model, queries)[0]


def in_place_of(dense: Dense, local: Local) -> Local:
    """A local model that still answers for the dense one that its caller may have counted on."""
    local.__dict__["_replaced"] = dense
    return local


def replaced_by(model: object) -> Dense | None:
    return getattr(model, "__dict__", {}).get("_replaced")
