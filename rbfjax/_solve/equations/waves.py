"""Whether conditions pin a solution down: those of a known function should give it back.

A matrix that is not singular proves nothing here, since of all the functions that meet too few
conditions the solve quietly picks the smoothest.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.library import matmul, with_rank
from rbfjax._core.kernels.functionals import Functionals
from rbfjax._solve.equations.collocation import Solution, applied, centred, radius_of
from rbfjax._solve.setting import Setting

WAVES = 4
# From the middle of the domain to its edge.
_RADIANS = 2.0
_SITES_TO_CHECK = 64


def on_waves(setting: Setting, block: Functionals) -> Array:
    """Functionals with r = 1, applied to long plane waves of height 1: (n, waves)."""
    dtype = setting.origin.dtype
    directions = np.random.default_rng(0).standard_normal((len(setting.origin), WAVES))
    directions *= _RADIANS / np.linalg.norm(directions, axis=0)
    numbers = directions.astype(dtype) / radius_of(setting)
    starts = np.linspace(0, np.pi, WAVES, endpoint=False, dtype=dtype)
    phases = matmul(centred(setting, block.sites), numbers) + starts[None, None]

    def share(order: int, tensor: Array) -> Array:
        along = tensor[:, :, 0, ..., None]
        for _ in range(order):
            along = (along * with_rank(numbers, along.ndim)).sum(-2)
        return along * jnp.cos(phases + order * np.pi / 2)

    return jnp.stack([share(*pair) for pair in enumerate(block.tensors)]).sum((0, 2))


def miss_of_waves(setting: Setting, blocks: list[Functionals], solution: Solution) -> Array:
    """How far the solution for the values of `on_waves` is from the waves, at some of the sites."""
    index = np.linspace(0, len(setting.points.rounded) - 1, _SITES_TO_CHECK).astype(int)
    ones = jnp.ones((len(index), 1, 1), setting.origin.dtype)
    check = Functionals(setting.points.at(index[:, None]), [ones])
    return abs(applied(setting, blocks, solution, check) - on_waves(setting, check)).max()
