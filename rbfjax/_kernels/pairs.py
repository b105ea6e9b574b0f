"""Kernels between pairs of points, and each pair's share of a sum's derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._kernels.radial import Kernel
from rbfjax._numerics.jets import Jet
from rbfjax._numerics.points import HIGHEST, Points

# Offsets between pairs, an axis at a time: a list of arrays, or in high dimensions one array.
Offsets = Any
# For each order of derivative, an array for each entry; in high dimensions, one for them all.
Terms = list[list[Array]]

# Up to here axes are unrolled, which lets the compiler fuse them; beyond, compiling takes too long.
MOST_UNROLLED_AXES = 8


def offsets_between(queries: Points, centers: Points, metric: Array | None = None) -> Offsets:
    """Stretched offsets, d times (q, n), of queries (q, d) from centres (n, d).

    Subtracting comes first, so that a query on a centre gives exactly zero.
    """
    dimension = centers.rounded.shape[1]
    queries, centers = queries.at((slice(None), None)), centers.at(None)
    if dimension > MOST_UNROLLED_AXES:
        stacked = jnp.moveaxis(queries.minus(centers), -1, 0)
        if metric is not None and metric.ndim == 2:
            return jnp.tensordot(metric, stacked, 1, precision=HIGHEST)
        return stacked if metric is None else metric[:, None, None] * stacked
    offsets = [queries.at((..., i)).minus(centers.at((..., i))) for i in range(dimension)]
    return stretch_axes(offsets, metric)


def stretch_axes(offsets: list[Array], metric: Array | None) -> Offsets:
    axes = range(len(offsets))
    if metric is None:
        return offsets
    if metric.ndim == 2:
        return [sum(metric[i, j] * offsets[j] for j in axes) for i in axes]
    return [metric[i] * offsets[i] for i in axes]


def squared_lengths(offsets: Offsets) -> Array:
    if isinstance(offsets, list):
        return sum((offset * offset for offset in offsets[1:]), offsets[0] * offsets[0])
    return (offsets * offsets).sum(0)


def kernel_matrix(
    kernel: Kernel, queries: Points, centers: Points, epsilon: Array, metric: Array | None = None
) -> Array:
    """phi(epsilon |query - centre|), of shape (q, n)."""
    return kernel(_rate(epsilon) * squared_lengths(offsets_between(queries, centers, metric)))


def _rate(epsilon: Array) -> Array:
    """epsilon², shaped to multiply pairs (q, n) if there is one a centre."""
    return epsilon[None] ** 2 if jnp.ndim(epsilon) == 1 else epsilon**2


def radial_terms(kernel: Kernel, offsets: Offsets, epsilon: Array, order: int) -> Terms:
    """Each pair's share of the value, of the gradient's entries and of the Hessian's upper ones."""
    rate = _rate(epsilon)
    s2 = rate * squared_lengths(offsets)
    terms = [[kernel(s2)]]
    if order == 0:
        return terms
    slope = 2 * rate * kernel.profiles[1](s2)
    is_unrolled = isinstance(offsets, list)
    terms.append([slope * offset for offset in offsets] if is_unrolled else [slope[None] * offsets])
    if order == 1:
        return terms
    bend = 2 * rate * kernel.profiles[2](s2)
    rows, columns = np.triu_indices(len(offsets))
    if not is_unrolled:
        outer = (2 * rate * bend)[None] * offsets[rows] * offsets[columns]
        return [*terms, [outer + jnp.where((rows == columns)[:, None, None], slope[None], 0)]]

    def entry(i: int, j: int) -> Array:
        outer = bend * (2 * rate * offsets[i]) * offsets[j]
        return outer + slope if i == j else outer

    return [*terms, list(map(entry, rows, columns))]


def assemble(sums: Terms, dimension: int, is_stacked: bool = False) -> Jet:
    """The jet, from `radial_terms` that have each been summed to (q, columns)."""
    jet = [sums[0][0]]
    for entries in sums[1:]:
        jet.append(jnp.moveaxis(entries[0], 0, -1) if is_stacked else jnp.stack(entries, axis=-1))
    if len(jet) > 2:
        places = np.zeros((dimension, dimension), np.int32)
        places[np.triu_indices(dimension)] = np.arange(jet[2].shape[-1])
        jet[2] = jet[2][..., np.maximum(places, places.T)]
    return tuple(jet)


def radial_jet(
    kernel: Kernel, offsets: Offsets, epsilon: Array, order: int, weigh: Callable[[Array], Array]
) -> Jet:
    """The jet of a kernel sum, where `weigh` takes terms (..., q, n) to sums (..., q, columns)."""
    sums = jax.tree.map(weigh, radial_terms(kernel, offsets, epsilon, order))
    return assemble(sums, len(offsets), is_stacked=not isinstance(offsets, list))
