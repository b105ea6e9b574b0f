"""The solve that meets linear functionals, whose basis is the same functionals of the kernel.

That choice (symmetric collocation) gives a matrix as definite as the kernel is, so it is singular
only where the functionals depend on each other.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.points import Points, metric_of, stretch
from rbfjax._core.kernels.elementary import reciprocal
from rbfjax._core.kernels.functionals import (
    Functionals,
    axes_first,
    in_units,
    on_kernel,
    on_monomials,
    scaled_offsets,
)
from rbfjax._core.kernels.polynomial import term_degrees
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.blocks import map_blocks
from rbfjax._core.systems.bordered import factorized
from rbfjax._models.status import Status
from rbfjax._solve.dense import way_for
from rbfjax._solve.setting import Setting, tolerance


class Solution(NamedTuple):
    weights: Array  # (rows, columns): of each functional of the kernel.
    tail: Array  # (terms, columns)
    is_met: Array  # (columns,)
    drops_terms: Array  # Whether the functionals leave some of the polynomial free.

    def columns(self, index: slice) -> "Solution":
        weights, tail, is_met = (part[..., index] for part in self[:3])
        return Solution(weights, tail, is_met, self.drops_terms)

    def code(self, if_dropped: Status) -> Array:
        accuracy = jnp.where(self.is_met.all(), Status.OK.value, Status.INACCURATE.value)
        return jnp.maximum(accuracy, jnp.where(self.drops_terms, if_dropped.value, 0))


def collocate(
    setting: Setting, blocks: Sequence[Functionals], values: Array, smoothing: Array
) -> Solution:
    """Meet values (rows, columns) of functionals, which are by the setting's stretched axes.

    The setting's points are all the sites. A functional that is zero is left out.
    """
    dimension, kernel = len(setting.origin), find_kernel(setting.kernel)
    radius = radius_of(setting)
    length = radius if kernel.power else jnp.minimum(radius, 1 / lax.stop_gradient(setting.epsilon))
    # In units of the kernel's own length, rows of every order are alike in size.
    squares = jnp.concatenate([_squared_size(block, length) for block in blocks])
    shrink = reciprocal(jnp.sqrt(lax.stop_gradient(squares)))
    is_empty = squares == 0

    pairs: list[list[Array]] = []
    for i, first in enumerate(blocks):
        mirrored = [row[i].T for row in pairs]
        pairs.append(mirrored + [between(setting, first, second) for second in blocks[i:]])
    matrix = shrink[:, None] * jnp.block(pairs) * shrink[None]
    diagonal = jnp.where(is_empty, lax.stop_gradient(abs(matrix).max()), smoothing * shrink**2)
    matrix += jnp.diag(diagonal)

    design = jnp.concatenate([_on_polynomial(setting, block) for block in blocks]) * shrink[:, None]
    change = _orthonormalizer(design)
    system = factorized(matrix, matmul(design, change), way_for(setting))
    data = values * shrink[:, None]
    weights, coefficients = system.solve(data)

    misfit = lax.stop_gradient(system.misfit(data, weights, coefficients))
    is_met = (abs(misfit) <= tolerance(data, setting.degree)[None]).all(0)
    is_met &= ((values == 0) | ~is_empty[:, None]).all(0)
    change /= radius ** term_degrees(dimension, setting.degree).astype(radius.dtype)[:, None]
    tail = matmul(change, coefficients)
    return Solution(weights * shrink[:, None], tail, is_met, system.dropped.any())


def centred(setting: Setting, sites: Points) -> Array:
    """Stretched offsets from the origin."""
    return stretch(sites.minus(setting.origin), metric_of(setting.scale))


def radius_of(setting: Setting) -> Array:
    """How far the stretched sites reach from the origin."""
    radius = jnp.linalg.norm(lax.stop_gradient(centred(setting, setting.points)), axis=1).max()
    return jnp.where(radius > 0, radius, 1 / lax.stop_gradient(setting.epsilon))


def between(setting: Setting, left: Functionals, right: Functionals) -> Array:
    """Each of some functionals applied to one end of the kernel, and of others to the other end."""
    kernel, metric = find_kernel(setting.kernel), metric_of(setting.scale)

    def flat(functionals: Functionals, places: tuple[int, int]) -> Functionals:
        sites, tensors = functionals.by_site()
        return Functionals(sites, axes_first(in_units(tensors, 1 / setting.epsilon), 4, places))

    centers, by_center = flat(right, (3, 1))

    def of_block(left: Functionals) -> Array:
        sites, by_site = flat(left, (2, 0))
        offsets = scaled_offsets(sites, centers, metric, setting.epsilon)
        entries = on_kernel(kernel, offsets, by_site, by_center)
        (n, m, r), (others, their_m, their_r) = left.shape, right.shape
        entries = entries.reshape(r, their_r, n, m, others, their_m).sum((3, 5))
        return entries.transpose(2, 0, 3, 1).reshape(n, r, -1)

    cost = math.prod(left.shape[1:]) * math.prod(right.shape)
    cost *= len(setting.origin) ** max(left.order - 1, right.order - 1, 1)
    rows = map_blocks(of_block, left, cost)
    return rows.reshape(-1, rows.shape[-1])


def applied(
    setting: Setting, blocks: Sequence[Functionals], solution: Solution, functionals: Functionals
) -> Array:
    """Other functionals (rows, columns) of the function that meets those in `blocks`."""
    kernels = jnp.concatenate([between(setting, functionals, block) for block in blocks], axis=1)
    terms = on_monomials(functionals.tensors, centred(setting, functionals.sites), setting.degree)
    return matmul(kernels, solution.weights) + matmul(lax.collapse(terms, 0, 2), solution.tail)


def _on_polynomial(setting: Setting, functionals: Functionals) -> Array:
    """Functionals applied to the terms, in offsets that count in the radius."""
    radius = radius_of(setting)
    sites = centred(setting, functionals.sites) / radius
    terms = on_monomials(in_units(functionals.tensors, radius), sites, setting.degree)
    return lax.collapse(terms, 0, 2)


def _squared_size(functionals: Functionals, length: Array) -> Array:
    tensors = in_units(functionals.tensors, length)
    return jnp.stack([(t * t).sum((1, *range(3, t.ndim))) for t in tensors]).sum(0).ravel()


def _orthonormalizer(design: Array) -> Array:
    """Derivatives settle terms that the points alone would not, so this works on all the rows."""
    terms = design.shape[1]
    tall = jnp.pad(lax.stop_gradient(design), ((0, max(0, terms - len(design))), (0, 0)))
    _, sizes, turn = jnp.linalg.svd(tall, full_matrices=False)
    cutoff = jnp.finfo(design.dtype).eps ** (2 / 3) * sizes.max(initial=0)
    return turn.T * jnp.where(sizes > cutoff, 1 / sizes, 0)[None]
