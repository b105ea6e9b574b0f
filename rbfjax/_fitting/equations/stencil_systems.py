"""The small system behind each stencil, for a block of stencils in NumPy or in JAX."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._kernels.functionals import Tensors, axes_first, in_units, on_kernel, on_monomials
from rbfjax._kernels.pairs import squared_lengths
from rbfjax._kernels.polynomial import monomials
from rbfjax._kernels.radial import Kernel, KernelLike, find_kernel
from rbfjax._models.status import Status
from rbfjax._numerics.batches import map_solves
from rbfjax._numerics.blocks import CPU_BLOCK
from rbfjax._numerics.points import constant, library_for, matmul

# Gaps between nodes, and widths of a whole stencil, that its solve cannot tell from none.
_LEAST_SHARE_OF_RADIUS = {np.dtype("float64"): 1e-8, np.dtype("float32"): 1e-6}


class Neighbourhoods(NamedTuple):
    """Positions count from each stencil's nearest node."""

    nodes: Array  # (n, size, d)
    sites: Array  # (n, m, d)
    tensors: Tensors  # (n, m, r) + (d,) * k, real.
    blur: Array  # (n,): how far rounding may have moved the nodes.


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


def count_in_a_block(rows: int) -> int:
    """How many systems with this many rows to hold at once."""
    return max(1, 2 * CPU_BLOCK // rows**2)


def _weights_and_gaps(
    kernel: Kernel, nodes: Array, terms: Array, right: Array
) -> tuple[Array, Array]:
    """The weights for nodes (d, size, n), and the least squared distance in each stencil."""
    library, (count, size, extra) = library_for(nodes), terms.shape
    first, second, places = _layout(size, extra)
    s2 = squared_lengths([z[first] - z[second] for z in nodes])
    # A corner that is not quite zero keeps a degenerate stencil from being exactly singular.
    fixed = np.array([[0, -(np.finfo(s2.dtype).eps ** 2)]], s2.dtype).repeat(count, 0)
    diagonal = kernel(library.zeros((count, 1), s2.dtype))
    entries = [fixed, diagonal, kernel(s2).T, terms.reshape(count, size * extra)]
    systems = library.take(library.concatenate(entries, axis=1), places, axis=1, mode="clip")
    return _solve(systems, right.mT).mT[..., :size], s2.min(0, initial=np.inf)


@lru_cache(maxsize=8)
def _layout(size: int, extra: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of nodes, and where among a system's distinct entries each of its entries is."""
    first, second = np.array(np.triu_indices(size, 1), np.int32)
    places = np.diag([2] * size + [1] * extra).astype(np.int32)
    places[first, second] = 3 + np.arange(len(first))
    places[:size, size:] = 3 + len(first) + np.arange(size * extra).reshape(size, extra)
    return first, second, np.maximum(places, places.T)


def _solve(systems: Array, right: Array) -> Array:
    if isinstance(systems, jax.Array):
        return map_solves(lambda pair: jnp.linalg.solve(*pair), (systems, right))
    try:
        return np.linalg.solve(systems.mT, right)
    except np.linalg.LinAlgError:
        is_singular = np.linalg.slogdet(systems.mT)[0] == 0
        systems[is_singular] = np.nan
        return np.linalg.solve(systems.mT, right)
