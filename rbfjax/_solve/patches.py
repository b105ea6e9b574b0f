"""Fitting many small patches at once."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.library import EitherArray, constant
from rbfjax._core.arrays.points import metric_of, stretch
from rbfjax._core.kernels.pairs import squared_lengths, stretch_axes
from rbfjax._core.kernels.polynomial import monomials, term_degrees
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.systems.many import Systems, solve_each


class PatchData(NamedTuple):
    centers: Array  # (p, d, k), as offsets from each patch's anchor.
    targets: Array  # (p, k, columns)
    smoothing: Array  # (p, k)
    is_used: Any  # (p, k)
    degrees: Any  # (p,): a patch's terms above its own degree are zero.


class PatchFits(NamedTuple):
    weights: Array  # (p, columns, k)
    tails: Array  # (p, terms, columns)
    misfits: Array  # (p, columns): the largest error that rounding left.


class Shared(NamedTuple):
    """What the patches of one level have in common."""

    epsilon: EitherArray
    radius: EitherArray
    scale: EitherArray | None


def solve_patches(kernel: KernelLike, degree: int, shared: Shared, data: PatchData) -> PatchFits:
    metric = metric_of(shared.scale)
    _, dimension, size = data.centers.shape
    phi, degrees = find_kernel(kernel), term_degrees(dimension, degree)
    axes = [data.centers[:, i, :, None] - data.centers[:, i, None] for i in range(dimension)]
    offsets = stretch_axes(axes, metric)
    pairs = phi(shared.epsilon**2 * squared_lengths(offsets))
    has_term = degrees <= data.degrees[:, None]
    terms = monomials(stretch(data.centers.mT, metric) / shared.radius, degree)
    terms *= data.is_used[..., None] & has_term[:, None]
    diagonal = data.smoothing + phi(jnp.zeros((1, 1), pairs.dtype))
    # Smoothing so great that a spare place has no say, which is cheaper than masking its pairs.
    diagonal = jnp.where(data.is_used, diagonal, float(np.finfo(pairs.dtype).max) ** 0.75)
    diagonal = jnp.concatenate([diagonal, ~has_term], axis=1)
    absent = jnp.zeros_like(data.targets, shape=(*has_term.shape, data.targets.shape[2]))
    right = jnp.concatenate([data.targets, absent], axis=1)
    kept = jnp.concatenate([data.is_used, has_term], axis=1)[..., None]
    solution, misses = solve_each(Systems(pairs, diagonal, terms, right, kept))
    tails = solution[:, size:] / shared.radius ** degrees.astype(pairs.dtype)[:, None]
    return PatchFits(solution[:, :size].mT, tails, abs(constant(misses[:, :size])).max(1))
