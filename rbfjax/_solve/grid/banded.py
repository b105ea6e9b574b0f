"""Linear systems that couple only neighbours along a line or round a ring, in linear time."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.programs.compile import tuned_jit

_MANY_COLUMNS = 200


class Entries(NamedTuple):
    """Part of a matrix, as three arrays that broadcast. Entries in one place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: EitherArray


def folded(places: np.ndarray, length: int) -> np.ndarray:
    """Places on a ring as places on a line, laid double so that neighbours stay near."""
    return np.minimum(places % length, length - 0.25 - places % length)


def solve(
    parts: Sequence[Entries], right: EitherArray, places: np.ndarray | None = None
) -> EitherArray:
    """The solution (n, columns) of a system that is banded once sorted by `places` (n,).

    NumPy arrays are solved on the host, and `right` may be overwritten.
    """
    numpy = library_for(*(part.values for part in parts))
    rows, columns, values = (
        library.concatenate(
            [
                library.broadcast_to(p[k], np.broadcast_shapes(*map(np.shape, p))).ravel()
                for p in parts
            ]
        )
        for k, library in enumerate((np, np, numpy))
    )
    if places is not None:
        order = np.argsort(places, kind="stable")
        ranks = np.argsort(order)
        return solve([Entries(ranks[rows], ranks[columns], values)], right[order])[ranks]
    reach, count = max(1, int(np.abs(rows - columns).max())), len(right)
    slots, shape = rows * (2 * reach + 1) + reach + columns - rows, (count, 2 * reach + 1)
    bands: EitherArray
    if numpy is np:
        bands = np.bincount(slots, values, shape[0] * shape[1]).reshape(shape)
    else:
        bands = jnp.zeros(shape[0] * shape[1], values.dtype).at[slots].add(values).reshape(shape)
    if library_for(bands, right) is np:
        return _on_host(bands, right)
    return _eliminate(bands.astype(right.dtype), right)


def _on_host(bands: np.ndarray, right: np.ndarray) -> np.ndarray:
    from scipy.linalg import blas, lapack

    count, reach = len(bands), bands.shape[1] // 2
    diagonals = np.zeros((3 * reach + 1, count), order="F")
    for k in range(-reach, reach + 1):
        diagonals[2 * reach - k] = np.roll(bands[:, reach + k], k)
    factors, swaps, _ = lapack.dgbtrf(diagonals, reach, reach, overwrite_ab=True)
    if right.shape[1] < _MANY_COLUMNS:
        return lapack.dgbtrs(factors, reach, reach, right, swaps)[0]
    # LAPACK takes one column at a time. Whole rows are several times as fast.
    right = np.ascontiguousarray(right)
    rows, columns = list(right), factors.T.tolist()
    for k, (column, swap) in enumerate(zip(columns, swaps.tolist(), strict=True)):
        if swap != k:
            blas.dswap(rows[k], rows[swap])
        for below, factor in enumerate(column[2 * reach + 1 :][: count - k - 1], k + 1):
            if factor:
                blas.daxpy(rows[k], rows[below], a=-factor)
    for k in reversed(range(count)):
        rows[k] /= columns[k][2 * reach]
        for above, factor in enumerate(columns[k][: 2 * reach], k - 2 * reach):
            if factor and above >= 0:
                blas.daxpy(rows[k], rows[above], a=-factor)
    return right


@tuned_jit(work="solves")
def _eliminate(bands: Array, right: Array) -> Array:
    """Gaussian elimination, for which a spline's systems need no pivoting."""
    reach = bands.shape[1] // 2
    Rows = tuple[Array, ...]

    def down(above: tuple[Rows, ...], given: Rows) -> tuple[tuple[Rows, ...], Rows]:
        row, value = given
        for upper, known in above:
            value = value - row[0] * known
            row = row[1:] - row[0] * jnp.pad(upper, (0, len(row) - 1 - reach))
        done = row[1:] / row[0], value / row[0]
        return (*above[1:], done), done

    def up(below: Rows, given: Rows) -> tuple[Rows, Array]:
        upper, value = given
        for k, known in enumerate(below):
            value = value - upper[k] * known
        return (value, *below[:-1]), value

    zeros: Rows = jnp.zeros_like(bands[0, :reach]), jnp.zeros_like(right[0] * bands[0, 0])
    _, triangle = lax.scan(down, (zeros,) * reach, (bands, right))
    return lax.scan(up, (zeros[1],) * reach, triangle, reverse=True)[1]
