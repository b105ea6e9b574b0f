"""Kernel sums at the centres themselves, where each pair is computed once and serves both ways."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.rows import into_blocks, out_of_blocks
from rbfjax._core.kernels.pairs import kernel_matrix
from rbfjax._core.kernels.radial import Kernel
from rbfjax._core.programs.blocks import with_budget
from rbfjax._core.programs.sharding import across_mesh, count_devices

_Operands = tuple[Points, Array, Array, Array | None]


def symmetric_sums(
    kernel: Kernel, points: Points, epsilon: Array, weights: Array, metric: Array | None
) -> Array:
    """The kernel matrix of points (n, d) times weights (n, columns), a tile at a time."""
    devices = count_devices()

    def on_device(operands: _Operands, rank: Array) -> Array:
        return with_budget(partial(_share_of_tiles, kernel, devices), rank[0], operands)[None]

    operands = points, epsilon, weights, metric
    return across_mesh(on_device)(operands, jnp.arange(devices, dtype=jnp.int32)).sum(0)


def _share_of_tiles(
    kernel: Kernel, devices: int, budget: int, rank: Array, operands: _Operands
) -> Array:
    points, epsilon, weights, metric = operands
    side = min(math.isqrt(budget), -(-len(weights) // devices))
    blocks, shares = into_blocks(points, side), into_blocks(weights, side, mode="constant")
    count = len(shares)
    tiles = count * (count + 1) // 2

    @partial(jax.checkpoint, prevent_cse=False)
    def add_tile(sums: Array, number: Array) -> tuple[Array, None]:
        # Diagonal after diagonal, wrapping round, reaches each pair of blocks once.
        row = number % count
        column = (row + number // count) % count
        tile = kernel_matrix(kernel, blocks.at(row), blocks.at(column), epsilon, metric)
        is_due = number < tiles
        along = matmul(tile, jnp.where(is_due, shares[column], 0))
        down = matmul(jnp.where(is_due & (row != column), shares[row], 0).T, tile).T
        return sums.at[row].add(along).at[column].add(down), None

    numbers = rank + jnp.arange(0, tiles, devices, dtype=jnp.int32)
    return out_of_blocks(lax.scan(add_tile, jnp.zeros_like(shares), numbers)[0], len(weights))
