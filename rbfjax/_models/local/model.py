"""The local model, and its evaluation from the finest patches up."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.jets import Jet, add_jets, multiply_jets, pull_back
from rbfjax._core.arrays.library import EitherArray, constant, library_for
from rbfjax._core.arrays.points import Points, metric_of
from rbfjax._core.arrays.precision import FLOAT32, FLOAT64, cast
from rbfjax._core.kernels.pairs import has_fewer
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.programs.blocks import map_blocks, update_rows
from rbfjax._core.programs.split import Split, join_tree
from rbfjax._models.digits import MOST_ROUNDING, Digits, precise_jet, with_digits
from rbfjax._models.local import simplex
from rbfjax._models.local.level import Level, State, untouched
from rbfjax._models.local.lookup import whole
from rbfjax._models.local.table import Patches
from rbfjax._models.model import Model
from rbfjax._models.status import read_status
from rbfjax._models.sums.dense import Dense
from rbfjax._models.sums.rounding import measure_rounding

# Queries are sorted out in blocks this many times larger than those that are summed at once.
_SUMS_IN_A_BLOCK = 128
# Reverse mode keeps a block's pairs, and pays for the whole table of patches once a block.
_PAIRS_IN_REVERSE = 2**24
# With more, it is less work to widen the patches that are read than all of them.
PATCHES_TO_A_QUERY = 4
# About how far a query is from the centres of its patches, in their radii.
_PATCH_REACH = 2.0
# Float32 places a query in its cell to this many steps, and so blends patches less exactly.
_MOST_CELLS_IN_FLOAT32 = 2**11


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
    epsilons: Array  # (levels,): for a scale-free kernel, each suits its level's size.
    depth: Array  # How many levels are in use.
    box: Array  # (2, d): the corners of the data's bounding box.
    # Records of the fit, with no effect on values. Smoothing given a point is kept as its mean.
    epsilon: Array
    smoothing: Array
    code: Array
    digits: Digits | None = None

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
            raise AttributeError(
                f"a local model has no {name}; fit with method='dense' or centers= for that"
            )

    @property
    def _cost(self) -> int:
        """The pairs that one query holds at one level."""
        return (self.dimension + 1) * math.prod(self.patches.weights.shape[-2:])

    def _as_placed(self, queries: Points) -> Points:
        """Rounded as the data were, a data point still falls exactly on its centre."""
        return Points(queries.summed()) if self.patches.anchor_residues is None else queries

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        in_block = partial(self._block_jet, order=order, reversible=reversible)
        if reversible:
            cost = self._cost * (1 + order)
            return map_blocks(in_block, self._as_placed(queries), cost, _PAIRS_IN_REVERSE)
        cost = max(1, self._cost * (1 + order) // _SUMS_IN_A_BLOCK)
        return map_blocks(in_block, self._as_placed(queries), cost)

    def _block_jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        def descend(index: Array, state: State) -> State:
            is_open = (state[1][0][:, 0] != 0) & (index < whole(self.depth))
            # Each pair also holds its gathered centre, and its terms for every order.
            cost = None if reversible else self._cost * 2 ** (1 + order)
            return update_rows(self._level(index).add, queries, state, is_open, cost)

        def add_top(queries: Points, state: State) -> State:
            top = precise_jet(self.top, queries, order, reversible)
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

    def _in_float32(self, is_far: bool | None = None) -> Self:
        patches = self.patches
        arrays = patches.keys, patches.centers, patches.weights, patches.tails
        (keys, centers, weights, tails, lattices, epsilons), digits = Digits.apart(
            (*arrays, self.lattices, self.epsilons), self._would_cancel(), has_slots=False
        )
        # A patch is far smaller than its distance from zero, so all places keep a residue.
        anchors = _with_residue(Points(patches.anchors, patches.anchor_residues))
        origin = _with_residue(Points(self.origin, self.origin_residue))
        patches = Patches(
            keys, *anchors, centers, weights, tails, patches.standalone.astype(FLOAT32)
        )
        table = cast((self.slots, self.seed), FLOAT32)
        records = cast((self.depth, self.box, self.epsilon, self.smoothing, self.code), FLOAT32)
        top = self.top._in_float32(is_far)
        parts: Any = top, patches, *table, *origin, lattices, epsilons, *records, digits
        return type(self)(*parts)

    @np.errstate(all="ignore")
    def _would_cancel(self) -> EitherArray:
        """Whether float32 would lose the sum of some patch, or a query's place among them."""
        if find_kernel(self.kernel).holds_tracers:
            return np.array(True)
        keys, weights = constant(self.patches.keys), constant(self.patches.weights)
        library, kernel = library_for(keys, weights, self.epsilons), find_kernel(self.kernel)
        reach = _PATCH_REACH * constant(self.epsilons) * simplex.radius_of(self.lattices)
        largest = library.maximum(abs(kernel(reach * reach)), abs(kernel(0 * reach)))
        largest = library.asarray(largest)[keys[:, 0].astype(np.int32) - 1, None]
        noise = float(np.finfo(FLOAT32).eps) * largest * library.sqrt((weights * weights).sum(-1))
        is_tame = noise.max(0) <= MOST_ROUNDING * measure_rounding(self.top, True).spread
        return ~is_tame.all() | (abs(keys).max() > _MOST_CELLS_IN_FLOAT32)

    def _in_float64(self, *, is_whole: bool = True) -> Self:
        """Unless it is to be whole, the patches' tables are joined only where they are read."""
        patches = self.patches
        arrays = patches.keys, patches.centers, patches.weights, patches.tails
        keys, *tables, lattices, epsilons = with_digits(
            (*arrays, self.lattices, self.epsilons), self.digits
        )
        anchors = patches.anchors, patches.anchor_residues
        parts: Any = keys, *anchors, *tables, patches.standalone
        patches = Patches(*parts)
        origin, residue = cast((self.origin, self.origin_residue), FLOAT64)
        return replace(
            self,
            top=self.top._in_float64(),
            patches=join_tree(patches) if is_whole else patches,
            origin=origin,
            origin_residue=residue,
            lattices=lattices.joined(),
            epsilons=epsilons.joined(),
            digits=None,
        )

    def _jet_in_float64(self, queries: Points, order: int, reversible: bool) -> Jet:
        is_whole = not has_fewer(queries, len(self.patches.keys) / PATCHES_TO_A_QUERY)
        return self._in_float64(is_whole=is_whole)._jet(
            self._widened(queries, order), order, reversible
        )

    def _widened(self, queries: Points, order: int) -> Points:
        return self.top._widened(queries, order)  # Patches allow for rounding themselves.

    def __repr__(self) -> str:
        if not hasattr(self.top.centers, "shape") or not hasattr(self.top.weights, "shape"):
            return f"Local(top={self.top!r}, ...)"
        return (
            f"Local({getattr(self.kernel, '__name__', self.kernel)}, dimension={self.dimension}, "
            f"degree={self.degree}, output_shape={self.output_shape}, {self.dtype})"
        )


def _with_residue(points: Points) -> Points:
    parts = Split.of(points.rounded)
    return Points(parts.high, parts.residue if points.residue is None else points.residue)
