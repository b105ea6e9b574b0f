"""Linear systems that couple only neighbours along a line or round a ring, in linear time."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.platform import by_platform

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
    parts: Sequence[Entries],
    right: EitherArray,
    places: np.ndarray | None = None,
    *,
    unpaired: int | None = None,
) -> EitherArray:
    """The solution (n, columns) of a system that is banded once sorted by `places` (n,).

    NumPy arrays are solved on the host, and `right` may be overwritten. If the unknowns come in
    pairs that determine each other, `unpaired` says how many go before the first pair.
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
        ranked = [Entries(ranks[rows], ranks[columns], values)]
        return solve(ranked, right[order], unpaired=unpaired)[ranks]
    reach, count = max(1, int(np.abs(rows - columns).max())), len(right)
    slots, shape = rows * (2 * reach + 1) + reach + columns - rows, (count, 2 * reach + 1)
    bands: EitherArray
    if numpy is np:
        bands = np.bincount(slots, values, shape[0] * shape[1]).reshape(shape)
    else:
        bands = jnp.zeros(shape[0] * shape[1], values.dtype).at[slots].add(values).reshape(shape)
    if library_for(bands, right) is np:
        return _on_host(bands, right)
    return _on_device(bands.astype(right.dtype), right, unpaired=unpaired)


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


@tuned_jit("unpaired", work="solves")
def _on_device(bands: Array, right: Array, unpaired: int | None) -> Array:
    return by_platform(bands, right, cpu=_eliminate, other=partial(_reduce, unpaired=unpaired))


def _reduce(bands: Array, right: Array, unpaired: int | None) -> Array:
    """Parallel cyclic reduction, in log n steps, since an accelerator pays for each launch.

    In blocks, the matrix has three diagonals. Each step couples a block to those twice as far off.
    """
    count, reach = len(bands), bands.shape[1] // 2
    # A block that parts a pair is nearly singular. On a folded ring, two pairs lie side by side.
    size = reach if unpaired is None else reach + -reach % 4
    before = (unpaired or 0) % 2
    blocks, after = -(-(before + count) // size), -(before + count) % size
    unit = np.eye(1, 2 * size + 1, size, bands.dtype)
    bands = jnp.pad(bands, ((0, 0), (size - reach,) * 2))
    rows = jnp.concatenate([unit.repeat(before, 0), bands, unit.repeat(after, 0)])
    rows = rows.reshape(blocks, size, -1)
    rows = jnp.stack([jnp.pad(rows[:, k], ((0, 0), (k, size - 1 - k))) for k in range(size)], 1)
    known = jnp.pad(right, ((before, after), (0, 0))).reshape(blocks, size, -1)
    Blocks = tuple[Array, Array, Array]

    def divided(lower: Array, middle: Array, upper: Array, known: Array) -> Blocks:
        inverse = _inverse(middle) if unpaired is None else jnp.linalg.inv(middle)
        return _times(inverse, lower), _times(inverse, upper), _times(inverse, known)

    def step(system: Blocks, distance: Array) -> tuple[Blocks, None]:
        lower, upper, known = system
        # A block with no neighbour that far off is coupled to it by zeros.
        behind, ahead = (
            [_times(coupling, jnp.roll(part, shift, 0)) for part in system]
            for coupling, shift in ((lower, distance), (upper, -distance))
        )
        middle = np.eye(size, dtype=bands.dtype) - behind[1] - ahead[0]
        return divided(-behind[0], middle, -ahead[1], known - behind[2] - ahead[2]), None

    distances = 2 ** np.arange((blocks - 1).bit_length(), dtype=np.int32)
    lower, middle, upper = jnp.split(rows, 3, 2)
    system, _ = lax.scan(
        step, divided(lower, middle, upper, known), jnp.asarray(distances), unroll=2
    )
    return system[2].reshape(blocks * size, -1)[before : before + count]


def _times(left: Array, right: Array) -> Array:
    return (left[..., None] * right[:, None]).sum(2)


def _inverse(blocks: Array) -> Array:
    """By Gauss-Jordan elimination with no pivoting, which fuses where a library's call cannot."""
    for is_pivot in np.eye(blocks.shape[1], dtype=bool):
        k = int(is_pivot.argmax())
        row = jnp.where(is_pivot, 1, blocks[:, k, None]) / blocks[:, k, k, None, None]
        rest = jnp.where(is_pivot, 0, blocks) - blocks[:, :, k, None] * row
        blocks = jnp.where(is_pivot[:, None], row, rest)
    return blocks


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
