"""Sums over the pairs of a tile and a centre whose boxes overlap, found as the program runs.

How many there are depends on the numbers, so the loops have no fixed length, and reverse mode could
not follow them. But the derivative of such a sum is another over the same pairs, and so is its
transpose. It is therefore one primitive, whose rules bind it again with another function.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rbfjax._core.arrays.rows import pad_rows
from rbfjax._core.programs.compile import as_when_bound, once_stored
from rbfjax._core.programs.platform import by_platform
from rbfjax._core.programs.sharding import varying_alike

# Whether each of some arrays has a row a centre, and not a row a tile.
Sides = tuple[bool, ...]
# From arrays for some tiles (tiles, ...) and for their centres (tiles, slots, ...), to more such.
Share = Callable[..., Sequence[Array]]

_WORD = 32
_MOST_TO_COMPARE = 64


class Boxes(NamedTuple):
    low: Array  # (d, ...)
    high: Array

    def meet(self, other: "Boxes") -> Array:
        """A box with a NaN in it meets every other, so that the NaN is not lost."""
        apart = (self.low > other.high) | (self.high < other.low)
        return ~reduce(or_, list(apart))

    def at(self, *index: Any) -> "Boxes":
        return Boxes(self.low[:, *index], self.high[:, *index])


class _Sizes(NamedTuple):
    region: int  # Tiles that share one look at all the centres.
    candidates: int  # Of the centres that meet a region, how many are tried on its tiles at once.
    tasks: int  # Done at once. Each is a tile with some of the centres that meet it,
    slots: int  # which are this many.


_ON_A_CPU, _ON_AN_ACCELERATOR = _Sizes(32, 1024, 32, 32), _Sizes(1024, 8192, 4096, 64)

_sums = Primitive("rbfjax_overlaps")
_sums.multiple_results = True


def sum_overlaps(
    share: Share, tiles: Boxes, centres: Boxes, by_tile: Array, by_centre: Array
) -> list[Array]:
    """For each tile, the sums of `share(its row, rows of centres)` over the centres that it meets.

    Neighbouring tiles should follow each other. A row of zeros stands in for a centre in an empty
    slot, and must add nothing.
    """
    arrays = varying_alike([*lax.stop_gradient([*tiles, *centres]), by_tile, by_centre])
    count = len(_shares(share, (False, True), arrays[4:]))
    return _sums.bind(*arrays, share=share, takes=(False, True), gives=(False,) * count)


def _shares(share: Share, takes: Sides, arrays: Sequence[Any]) -> Sequence[Any]:
    """The shapes that `share` gives for one tile with one slot."""
    rows = [
        jax.ShapeDtypeStruct((1,) * (1 + side) + array.shape[1:], array.dtype)
        for array, side in zip(arrays, takes, strict=True)
    ]
    with as_when_bound(arrays[0]):
        return jax.eval_shape(share, *rows)


def _shapes(*arrays: Any, share: Share, takes: Sides, gives: Sides) -> list[Any]:
    counts, like = (arrays[0].shape[1], arrays[2].shape[1]), arrays[4]
    whole = like.sharding.update(spec=jax.P())
    return [
        like.update(shape=(counts[side], *row.shape[1 + side :]), sharding=whole, weak_type=False)
        for row, side in zip(_shares(share, takes, arrays[4:]), gives, strict=True)
    ]


class _Lists(NamedTuple):
    """The places of the set entries in each row of a mask, found by counting the bits of words.

    That is many times quicker than a running sum and a scatter.
    """

    words: Array  # (rows, words)
    ends: Array  # How many bits are set up to the end of each.

    @classmethod
    def of(cls, mask: Array) -> "_Lists":
        bits = mask.reshape(len(mask), -1, _WORD).astype(jnp.uint32)
        words = (bits << np.arange(_WORD, dtype=np.uint32)[None, None]).sum(2, dtype=jnp.uint32)
        return cls(words, _running_sums(lax.population_count(words).astype(jnp.int32)))

    def places(self, rows: Array, ranks: Array) -> Array:
        """For each of these rows (r,), where its set entries of these ranks (r, k) are."""
        words, ends = _take(self.words, rows), _take(self.ends, rows)
        found = jnp.minimum(jax.vmap(_count_up_to)(ends, ranks), words.shape[1] - 1)
        word, end = _entries(words, found), _entries(ends, found)
        later, bit = (end - ranks).astype(jnp.uint32), jnp.zeros_like(word)
        for step in np.array([16, 8, 4, 2, 1], np.uint32):
            bit += step * (lax.population_count(word >> (bit + step)) >= later).astype(bit.dtype)
        return _WORD * found + bit.astype(jnp.int32)


def _running_sums(counts: Array) -> Array:
    """Along rows. Short ones take one loop, where `cumsum` compiles five."""
    if (width := counts.shape[1]) > _MOST_TO_COMPARE:
        return jnp.cumsum(counts, axis=1, dtype=counts.dtype)
    return (counts[:, None] * np.tri(width, dtype=counts.dtype)[None]).sum(2, dtype=counts.dtype)


def _entries(rows: Array, places: Array) -> Array:
    """Of each row. A gather would keep the loop that it is fused into from vectorising."""
    if (width := rows.shape[1]) > _MOST_TO_COMPARE:
        return jax.vmap(_take)(rows, places)
    is_wanted = places[..., None] == np.arange(width, dtype=places.dtype)[None, None]
    return jnp.where(is_wanted, rows[:, None], 0).sum(2, dtype=rows.dtype)


def _count_up_to(ascending: Array, values: Array) -> Array:
    method = "compare_all" if len(ascending) <= _MOST_TO_COMPARE else "scan"
    return jnp.searchsorted(ascending, values, "right", method=method).astype(jnp.int32)


def _take(array: Array, rows: Array) -> Array:
    return array.at[rows].get(mode="clip", wrap_negative_indices=False)


def _over_overlaps(
    sizes: _Sizes, tiles: Boxes, centres: Boxes, work: Callable[..., Any], state: Any
) -> Any:
    """Apply `work(state, tiles (tasks,), centres (tasks, slots))` until every pair has had a turn.

    An empty slot, and the tile of an empty task, have the number after the last.
    """
    tile_count, count = tiles.low.shape[1], centres.low.shape[1]
    padded = -(-count // _WORD) * _WORD
    centres = Boxes(*(pad_rows(part.T, padded).T for part in centres))
    width, first_row = min(sizes.candidates, padded), jnp.zeros(1, jnp.int32)

    def over_region(state: Any, numbers: Array) -> tuple[Any, None]:
        own = Boxes(*(_take(part.T, numbers).T for part in tiles))
        whole = Boxes(own.low.min(1), own.high.max(1)).at(None)
        near = _Lists.of((whole.meet(centres) & (np.arange(padded) < count))[None])
        rounds = -(-near.ends[0, -1] // width)

        def over_candidates(turn: Array, state: Any) -> Any:
            ranks = turn * width + np.arange(width, dtype=np.int32)
            candidates = near.places(first_row, ranks[None])[0]
            is_met = own.at(..., None).meet(
                Boxes(*(_take(p.T, candidates).T[:, None] for p in centres))
            )
            lists = _Lists.of(is_met & (ranks < near.ends[0, -1])[None])
            totals = jnp.where(numbers < tile_count, lists.ends[:, -1], 0)
            # A tile has as many tasks as it needs, so that a crowded one holds up no other.
            needs = -(-totals // sizes.slots)
            ends = _running_sums(needs[None])[0]

            def tasks_of(step: Array) -> tuple[Array, Array, Array]:
                tasks = step * sizes.tasks + np.arange(sizes.tasks, dtype=np.int32)
                rows = _count_up_to(ends, tasks)
                firsts = (tasks - _take(ends - needs, rows)) * sizes.slots
                ranks = firsts[:, None] + np.arange(sizes.slots, dtype=np.int32)[None]
                is_filled = ranks < _take(totals, rows)[:, None]
                tile = jnp.where(tasks < ends[-1], _take(numbers, rows), tile_count)
                return tile, lists.places(rows, ranks), is_filled

            def do(step: Array, state: Any) -> Any:
                # Fused into the gather that follows, the search would take twice as long.
                tile, slots, is_filled = once_stored(step < steps, tasks_of, step)
                return work(state, tile, jnp.where(is_filled, _take(candidates, slots), count))

            steps = -(-ends[-1] // sizes.tasks)
            return lax.fori_loop(jnp.zeros_like(steps), steps, do, state)

        return lax.fori_loop(jnp.zeros_like(rounds), rounds, over_candidates, state), None

    size = min(sizes.region, tile_count)
    regions = jnp.arange(-(-tile_count // size) * size, dtype=jnp.int32).reshape(-1, size)
    return lax.scan(over_region, state, regions)[0]


def _compute(sizes: _Sizes, *arrays: Array, share: Share, takes: Sides, gives: Sides) -> list:
    tables = [pad_rows(array, len(array) + 1, "constant") for array in arrays[4:]]

    def work(sums: list[Array], *index: Array) -> list[Array]:
        shares = share(
            *(_take(table, index[side]) for table, side in zip(tables, takes, strict=True))
        )
        return [
            old.at[index[side]].add(new, mode="drop", wrap_negative_indices=False)
            for old, new, side in zip(sums, shares, gives, strict=True)
        ]

    kinds = _shapes(*map(jax.typeof, arrays), share=share, takes=takes, gives=gives)
    zeros = varying_alike([jnp.zeros(kind.shape, kind.dtype) for kind in kinds], arrays)
    return _over_overlaps(sizes, Boxes(*arrays[:2]), Boxes(*arrays[2:4]), work, zeros)


def _side(items: Sequence[Any], sides: Sides, wanted: bool) -> list[Any]:
    return [item for item, side in zip(items, sides, strict=True) if side == wanted]


def _merged(first: Sequence[Any], second: Sequence[Any], sides: Sides) -> list[Any]:
    """The inverse of taking both sides."""
    sources = iter(first), iter(second)
    return [next(sources[side]) for side in sides]


def _run(*arrays: Array, **settings: Any) -> list[Array]:
    ways = [partial(_compute, sizes, **settings) for sizes in (_ON_A_CPU, _ON_AN_ACCELERATOR)]
    return by_platform(*arrays, cpu=ways[0], other=ways[1])


def _lower(context: Any, *arrays: Any, **settings: Any) -> Any:
    with as_when_bound(context.avals_in[-1]):
        return mlir.lower_fun(_run, multiple_results=True)(context, *arrays, **settings)


def _jvp(primals: Any, tangents: Any, *, share: Share, takes: Sides, gives: Sides) -> Any:
    moves = tuple(type(tangent) is not ad.Zero for tangent in tangents[4:])

    def change(*rows: Array) -> Sequence[Array]:
        rows, steps = rows[: len(takes)], rows[len(takes) :]
        held, moving = (_side(rows, moves, side) for side in (False, True))
        return jax.jvp(lambda *new: list(share(*_merged(held, new, moves))), moving, list(steps))[1]

    steps, sides = _side(tangents[4:], moves, True), takes + tuple(_side(takes, moves, True))
    return (
        _sums.bind(*primals, share=share, takes=takes, gives=gives),
        _sums.bind(*primals, *steps, share=change, takes=sides, gives=gives),
    )


def _transpose(cotangents: Any, *arrays: Any, share: Share, takes: Sides, gives: Sides) -> Any:
    is_open = tuple(map(ad.is_undefined_primal, arrays[4:]))
    known, wanted = _side(arrays[4:], is_open, False), _side(arrays[4:], is_open, True)
    sides, kinds = tuple(_side(takes, is_open, True)), [each.aval for each in wanted]
    count = len(known)

    def pulled(*rows: Array) -> Sequence[Array]:
        blanks = [
            jnp.zeros(rows[1].shape[: 1 + side] + kind.shape[1:], kind.dtype)
            for kind, side in zip(kinds, sides, strict=True)
        ]
        blanks = varying_alike(blanks, rows)
        pull = jax.vjp(lambda *new: list(share(*_merged(rows[:count], new, is_open))), *blanks)[1]
        return pull(list(rows[count:]))

    with as_when_bound(known[0]):
        given = [*arrays[:4], *known, *map(ad.instantiate_zeros, cotangents)]
    held = tuple(_side(takes, is_open, False))
    results = _sums.bind(*given, share=pulled, takes=held + gives, gives=sides)
    return [None] * 4 + _merged([None] * count, results, is_open)


def _batch(arrays: Any, axes: Any, **settings: Any) -> Any:
    """One after another, since each has pairs of its own."""
    is_mapped = tuple(axis is not None for axis in axes)
    mapped = [jnp.moveaxis(a, i, 0) for a, i in zip(arrays, axes, strict=True) if i is not None]

    def of_one(own: list[Array]) -> list[Array]:
        return _sums.bind(*_merged(_side(arrays, is_mapped, False), own, is_mapped), **settings)

    with as_when_bound(arrays[-1]):
        return lax.map(of_one, mapped), [0] * len(settings["gives"])


_sums.def_impl(_run)
_sums.def_abstract_eval(_shapes)
mlir.register_lowering(_sums, _lower)
ad.primitive_jvps[_sums] = _jvp
ad.primitive_transposes[_sums] = _transpose
batching.primitive_batchers[_sums] = _batch
