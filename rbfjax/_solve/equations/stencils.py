"""The small system behind each stencil, for a block of stencils in NumPy or in JAX."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.library import EitherArray, constant, library_for, matmul
from rbfjax._core.arrays.points import stretch
from rbfjax._core.kernels.functionals import (
    Tensors,
    axes_first,
    in_units,
    on_kernel,
    on_monomials,
    stretched,
    symmetric,
)
from rbfjax._core.kernels.pairs import squared_lengths
from rbfjax._core.kernels.polynomial import monomials
from rbfjax._core.kernels.radial import Kernel, KernelLike, find_kernel
from rbfjax._core.systems.many import Systems, count_in_a_block, solve_each
from rbfjax._models.status import Status

# Takes real tensors (n, m, r, ...) to weights (n, r, size) and statuses (n,).
Solve = Callable[[Tensors], tuple[Array, Array]]

# Gaps between nodes, and widths of a whole stencil, that its solve cannot tell from none.
_LEAST_SHARE_OF_RADIUS = {np.dtype("float64"): 1e-8, np.dtype("float32"): 1e-6}


class Neighbourhoods(NamedTuple):
    """Positions count from each stencil's nearest node."""

    nodes: Array  # (n, size, d)
    sites: Array  # (n, m, d)
    tensors: Tensors  # (n, m, r) + (d,) * k, real.
    blur: Array  # (n,): how far rounding may have moved the nodes.


def neighbourhoods(
    near: EitherArray, sites: EitherArray, tensors: Tensors, metric: EitherArray, rounding: float
) -> Neighbourhoods:
    """By stretched axes, for nodes (n, size, d) that were given with this relative error."""
    first = near[:, :1]
    blur = stretch(abs(first[:, 0]), None if metric is None else abs(metric)).max(1) * rounding
    offsets = (stretch(places - first, metric) for places in (near, sites))
    return Neighbourhoods(next(offsets), next(offsets), stretched(tensors, metric), blur)


def by_parts(solve: Solve, tensors: Tensors) -> tuple[Array, Array]:
    """Weights (n, size) and statuses, with a real and an imaginary part apart."""
    if not jnp.iscomplexobj(tensors[0]):
        weights, codes = solve(tensors)
        return weights[:, 0], codes
    weights, codes = solve([library_for(t).concatenate([t.real, t.imag], 2) for t in tensors])
    weights = weights.astype(np.result_type(weights.dtype, np.complex64))
    return weights[:, 0] + 1j * weights[:, 1], codes


def by_derivatives(solve: Solve, tensors: Tensors) -> tuple[Array, Array]:
    """The same from each derivative's weights. If only an operator's coefficients are traced, as
    in an inverse problem, those are constants, and the compiled program holds no solve."""
    count = len(tensors[0])
    flat = jnp.concatenate([tensor.reshape(count, -1) for tensor in tensors], axis=1)
    ends = np.cumsum([math.prod(tensor.shape[1:]) for tensor in tensors])
    units = []
    for rows, tensor in zip(np.split(np.eye(ends[-1]), ends[:-1]), tensors, strict=True):
        unit = rows.T.reshape(ends[-1], *tensor.shape[1:2], *tensor.shape[3:]).swapaxes(0, 1)
        units.append(np.broadcast_to(symmetric(unit, tensor.ndim - 3), (count, *unit.shape)))
    weights, codes = solve(units)
    return (flat[..., None] * weights.astype(flat.dtype)).sum(1), codes


def solve_stencils(
    kernel: KernelLike, degree: int, epsilon: Array | None, near: Neighbourhoods
) -> tuple[Array, Array]:
    """Weights (n, r, size) and statuses (n,). Without `epsilon`, each stencil takes its own."""
    library, found = library_for(near.nodes), find_kernel(kernel)
    (count, size, dimension), dtype = near.nodes.shape, near.nodes.dtype
    # With stencils on the last axis, loops are long.
    nodes = library.stack(list(near.nodes.T))
    middle = constant(nodes.mean(1))
    centred = nodes - middle[:, None]
    radius = library.sqrt(constant(squared_lengths(list(centred))).max(0))
    width = radius = library.where(radius > 0, radius, 1)
    if epsilon is not None:
        width = library.broadcast_to(1 / epsilon, radius.shape)
    elif found.reach is not None:
        width = 2 * found.reach * radius
    terms = monomials((centred / radius[None, None]).T, degree)
    scaled = nodes / width[None, None]

    def on_basis(sites: Array, tensors: Tensors) -> Array:
        """Functionals of each node's kernel and of each term: (n, r, size + terms)."""
        at = sites.T / width[None, None]
        offsets = [a[None, :, None] - z[None, None] for a, z in zip(at, scaled, strict=True)]
        images = on_kernel(found, offsets, axes_first(in_units(tensors, width), 4, (3, 1, 0)), None)
        at = (sites - middle.T[:, None]) / radius[:, None, None]
        moments = on_monomials(in_units(tensors, radius), at, degree)
        return library.concatenate([images.sum(1).transpose(2, 0, 1), moments], axis=2)

    # A polynomial that vanishes on all the nodes makes the weights for a value off them huge.
    aside = np.sin(np.arange(1, dimension + 1) ** 2) * (0.5 / dimension**0.5)
    aside = middle.T + radius[:, None] * aside.astype(dtype)[None]
    probe = constant(on_basis(aside[:, None], [library.ones((count, 1, 1), dtype)]))
    right = library.concatenate([on_basis(near.sites, near.tensors), probe], axis=1)
    # NumPy's matrices stay in the cache a few at a time; the steps before are best taken whole.
    step = count_in_a_block(right.shape[-1]) if library is np else count
    parts = [
        _weights_and_gaps(found, scaled[..., some], terms[some], right[some])
        for some in (slice(start, start + step) for start in range(0, count, step))
    ]
    weights, gaps = map(library.concatenate, zip(*parts, strict=True))

    least = near.blur / radius + _LEAST_SHARE_OF_RADIUS[dtype]
    is_repeated = gaps <= (4 * least * radius / width) ** 2
    missed = abs(matmul(weights[:, -1:], terms) - probe[..., size:]).sum((1, 2))
    is_firm = (missed < 1e-3) & (least * abs(weights[:, -1]).sum(1) < 0.02)
    is_firm &= library.isfinite(weights).all((1, 2))
    codes = library.where(is_firm, Status.OK.value, Status.INACCURATE.value)
    return weights[:, :-1], library.where(is_repeated, Status.REPEATED.value, codes)


def _weights_and_gaps(
    kernel: Kernel, nodes: Array, terms: Array, right: Array
) -> tuple[Array, Array]:
    """The weights for nodes (d, size, n), and the least squared distance in each stencil."""
    library, (count, size, extra) = library_for(nodes), terms.shape
    first, second, places = _pairs(size)
    s2 = squared_lengths([axis[first] - axis[second] for axis in nodes])
    kernels = kernel(s2).T.take(places, axis=1)
    # A corner that is not quite zero keeps a degenerate stencil from being exactly singular.
    corner = np.full((count, extra), -(np.finfo(s2.dtype).eps ** 2), s2.dtype)
    diagonal = library.concatenate([kernel(library.zeros((count, size), s2.dtype)), corner], 1)
    solutions, _ = solve_each(Systems(kernels, diagonal, terms, right.mT))
    return solutions.mT[..., :size], s2.min(0) + (np.inf if size == 1 else 0)


@lru_cache(maxsize=8)
def _pairs(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two nodes of each pair, and the pair of each entry of a matrix. Kernels are dear."""
    first, second = np.array(np.triu_indices(size, min(1, size - 1)), np.int32)
    places = np.zeros((size, size), np.int32)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places
