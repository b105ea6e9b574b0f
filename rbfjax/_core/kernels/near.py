"""Sums of kernels that decay, over only the centres that reach each query."""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.jets import Jet
from rbfjax._core.arrays.library import EitherArray, library_for, matmul
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.rows import pad_rows, where_rows
from rbfjax._core.kernels.ellipsoids import (
    as_matrices,
    ellipsoid_terms,
    inverse_widths,
    turned_offsets,
    with_metric,
)
from rbfjax._core.kernels.hilbert import hilbert_order
from rbfjax._core.kernels.overlaps import Boxes, sum_overlaps
from rbfjax._core.kernels.pairs import assemble
from rbfjax._core.kernels.radial import Kernel
from rbfjax._core.programs.platform import by_platform

MOST_DIMENSIONS = 3
# Of all pairs. Where more are near, finding them costs more than it saves.
MOST_NEAR_SHARE = 0.1
# With fewer, the whole sum is over long before the search for near ones has compiled.
_LEAST_CENTRES, _LEAST_PAIRS = 2048, 2**24
# Each turn of the search's loops waits for the host, while a GPU could sum millions of pairs.
_LEAST_PAIRS_ON_AN_ACCELERATOR = 2**33
_QUERIES_IN_A_TILE = 32
_SURVEYED = 128
# In powers of e: how much more slowly than a kernel each of its derivatives may decay.
_LAG_OF_A_DERIVATIVE = 2.5


class Bumps(NamedTuple):
    """Centres with kernels that decay."""

    centers: Points  # (n, d)
    epsilon: EitherArray  # (n,) or (n, d, d), with any metric taken in.

    @classmethod
    def of(cls, centers: Points, epsilon: EitherArray, metric: EitherArray | None) -> "Bumps":
        count, dimension = centers.rounded.shape
        if metric is not None:
            epsilon = with_metric(as_matrices(epsilon, count, dimension), metric)
        if not epsilon.ndim:
            epsilon = library_for(epsilon).broadcast_to(epsilon, (count,))
        return cls(centers, epsilon)

    def extents(self, horizon: EitherArray | float) -> EitherArray:
        """Half the sides (n, d) of the boxes that hold each kernel out to a scaled distance."""
        library, dimension = library_for(self.epsilon), self.centers.rounded.shape[1]
        if self.epsilon.ndim == 1:
            return library.stack([horizon / abs(self.epsilon)] * dimension, axis=1)
        # The rows of the inverse, as cross products of the columns in three dimensions.
        rest = ((0, 0), *[(0, MOST_DIMENSIONS - dimension)] * 2)
        corner = np.diag(np.arange(MOST_DIMENSIONS) >= dimension).astype(self.epsilon.dtype)
        size = inverse_widths(self.epsilon)
        whole = library.pad(self.epsilon / size[:, None, None], rest) + corner[None]
        rows = [library.cross(whole[..., i - 2], whole[..., i - 1]) for i in range(dimension)]
        factor = horizon / (size * abs((rows[0] * whole[..., 0]).sum(1)))
        return library.stack([factor * library.sqrt((row * row).sum(1)) for row in rows], axis=1)


def can_skip(kernel: Kernel, dimension: int) -> bool:
    return kernel.horizon is not None and dimension <= MOST_DIMENSIONS


def may_repay(kernel: Kernel, queries: Any, centers: Points) -> bool:
    """Whether a sum of this size is quicker for skipping far centres, should they be narrow.

    `queries` is their number, which an exported program may leave open.
    """
    count, dimension = centers.rounded.shape
    is_large = (
        isinstance(queries, int) and count >= _LEAST_CENTRES and queries * count >= _LEAST_PAIRS
    )
    return is_large and can_skip(kernel, dimension)


def near_share(queries: Points, centers: Points, extents: EitherArray) -> EitherArray:
    """About what share of all pairs are near."""
    random = np.random.default_rng(0)
    rows, columns = (random.integers(len(p.rounded), size=_SURVEYED) for p in (queries, centers))
    offsets = queries.at(rows).at((slice(None), None)).minus(centers.at(columns).at(None))
    return 1 - (abs(offsets) > extents[columns][None]).any(2).mean(dtype=np.float32)


def near_or_whole(
    kernel: Kernel,
    whole: Callable[[], Jet],
    queries: Points,
    bumps: Bumps,
    weights: Array,
    order: int,
) -> Jet:
    """What `whole` gives, to rounding: from near centres alone if those are few."""

    def either() -> Jet:
        extents = _exact_extents(kernel, bumps, weights, order)
        near = partial(near_sums, kernel, queries, bumps, weights, extents, order)
        return lax.cond(near_share(queries, bumps.centers, extents) <= MOST_NEAR_SHARE, near, whole)

    if len(queries.rounded) * len(weights) >= _LEAST_PAIRS_ON_AN_ACCELERATOR:
        return either()
    return by_platform(cpu=either, other=whole)


def _exact_extents(kernel: Kernel, bumps: Bumps, weights: Array, order: int) -> Array:
    """Beyond these, a centre's term is lost in the rounding of a typical centre's.

    None is shorter for a small weight, since the derivative by that weight is not small.
    """
    assert kernel.horizon is not None
    bumps, weights = lax.stop_gradient((bumps, weights))
    is_zero = weights == 0
    sizes = jnp.log(abs(weights)) + order * jnp.log(abs(inverse_widths(bumps.epsilon)))[:, None]
    typical = jnp.where(is_zero, 0, sizes).sum(0) / (~is_zero).sum(0, dtype=weights.dtype)
    excess = jnp.where(is_zero, 0, sizes - typical[None]).max(1, initial=0)
    depth = order * _LAG_OF_A_DERIVATIVE - math.log(jnp.finfo(weights.dtype).eps)
    # A weight that is not finite spoils the whole sum.
    return bumps.extents(kernel.horizon(depth + excess) + 0 * weights.sum(1))


def near_sums(
    kernel: Kernel,
    queries: Points,
    bumps: Bumps,
    weights: Array,
    extents: Array,
    order: int,
    *,
    is_ordered: bool = False,
) -> Jet:
    """The jet of the sum, for weights (n, columns), of at least the centres within `extents`.

    `is_ordered` says that the queries are in `hilbert_order` already, which saves only time.
    """
    count, dimension = queries.rounded.shape
    origin = lax.stop_gradient(bumps.centers.rounded[0])
    if not is_ordered:
        usual = jnp.exp(jnp.nan_to_num(jnp.log(extents), posinf=0, neginf=0).mean(0))
        rows = hilbert_order(lax.stop_gradient(queries.minus(origin) / usual[None]))
        queries = queries.at(rows)
    size = -(-count // _QUERIES_IN_A_TILE) * _QUERIES_IN_A_TILE
    tiles = jax.tree.map(
        lambda part: part.reshape(-1, _QUERIES_IN_A_TILE, dimension).mT, pad_rows(queries, size)
    )
    places = tiles.minus(origin[None, :, None])
    is_finite = jnp.isfinite(places)
    low = places.min(2, where=is_finite, initial=np.inf)
    high = places.max(2, where=is_finite, initial=-np.inf)
    middles = bumps.centers.minus(origin)
    # For what rounding took from these offsets.
    extents += 4 * jnp.finfo(middles.dtype).eps * (abs(middles) + extents)

    matrices = as_matrices(bumps.epsilon, len(weights), dimension).reshape(len(weights), -1)
    table = jnp.concatenate([*jax.tree.leaves(bumps.centers), matrices, weights], axis=1)
    share = partial(_share, kernel, order, 1 if bumps.centers.residue is None else 2)
    boxes = Boxes(low.T, high.T), Boxes((middles - extents).T, (middles + extents).T)
    (sums,) = sum_overlaps(share, *boxes, jnp.stack(jax.tree.leaves(tiles), axis=1), table)

    sums = jnp.moveaxis(sums, -1, 1).reshape(size, *sums.shape[1:-1])[:count]
    sums = where_rows(~jnp.isnan(queries.rounded).any(1), sums, np.nan)
    if not is_ordered:
        sums = jnp.zeros_like(sums).at[rows].set(sums, unique_indices=True)
    entries = list(jnp.moveaxis(sums, 1, 0))
    terms = [entries[:1], entries[1 : 1 + dimension], entries[1 + dimension :]]
    return assemble(terms[: order + 1], dimension)


def _share(kernel: Kernel, order: int, parts: int, tiles: Array, table: Array) -> list[Array]:
    """Sums (tasks, entries, columns, queries) for tiles (tasks, 1 or 2, d, queries).

    A row of the table has a centre, in so many parts, its matrix and its weights.
    """
    dimension = tiles.shape[2]
    *fields, weights = jnp.split(table, dimension * np.arange(1, parts + dimension + 1), axis=2)
    queries, centers, rows = (
        Points(*jnp.unstack(tiles, axis=1)),
        Points(*fields[:parts]),
        fields[parts:],
    )
    terms = ellipsoid_terms(kernel, _turned(queries, centers, rows), _entries(rows), order)
    return [jnp.stack([matmul(weights.mT, term) for each in terms for term in each], axis=1)]


def _entries(rows: list[Array]) -> list[list[Array]]:
    return [jnp.split(row, len(rows), axis=2) for row in rows]


@jax.custom_jvp
def _turned(queries: Points, centers: Points, rows: list[Array]) -> list[Array]:
    """Each (tasks, slots, queries), for queries (tasks, d, queries) and (tasks, slots, d) else."""
    offsets = [
        queries.at((slice(None), axis, None)).minus(centers.at((..., axis, None)))
        for axis in range(len(rows))
    ]
    return turned_offsets(offsets, _entries(rows))


@_turned.defjvp
def _turned_jvp(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    """As matrix products, whose transposes are far quicker on a CPU than XLA's sums of pairs."""
    corner = lax.stop_gradient(jnp.nan_to_num(primals[0].rounded[..., :1], posinf=0, neginf=0))

    def by_products(queries: Points, centers: Points, rows: list[Array]) -> list[Array]:
        lifted = jnp.concatenate([queries.minus(corner), jnp.ones_like(queries.rounded[:, :1])], 1)
        places = centers.minus(corner.mT)
        shifts = [reduce(add, jnp.split(row * places, len(rows), axis=2)) for row in rows]
        return [
            matmul(jnp.concatenate([row, -shift], 2), lifted)
            for row, shift in zip(rows, shifts, strict=True)
        ]

    return _turned(*primals), jax.jvp(by_products, primals, tangents)[1]
