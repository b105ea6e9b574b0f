"""Linear functionals, which weigh a function's derivatives at some sites, applied to the basis.

Kernels take them in closed form. The part of g(|z + u - v|²) that is of order k in u and of order
k' in v holds the kernel's derivatives by its two ends, and expands into powers of 2 z·u, u·u,
-2 z·v, v·v and -2 u·v, each of which brings one more derivative of g.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.library import HIGHEST, EitherArray, constant, library_for, with_rank
from rbfjax._core.arrays.points import Points, stretch
from rbfjax._core.kernels.pairs import Offsets, offsets_between, squared_lengths
from rbfjax._core.kernels.polynomial import exponents, monomials
from rbfjax._core.kernels.radial import KERNELS, Kernel, KernelLike, Profile, find_kernel, slope_of

# Entry k weighs the derivatives of order k. It is symmetric in its k axes of length d.
Tensors = Sequence[EitherArray]
# By the axes left to share and by the derivatives of g that they bring.
_Terms = dict[tuple[int, int], EitherArray]

# Up to here sums over axes are written out, which lets the compiler fuse them.
_MOST_UNROLLED_AXES = 4


class Functionals(NamedTuple):
    """r functionals at each of n places, each a sum over that place's m sites."""

    sites: Points  # (n, m, d)
    tensors: Tensors  # (n, m, r) + (d,) * k

    @property
    def order(self) -> int:
        return len(self.tensors) - 1

    @property
    def shape(self) -> tuple[int, ...]:
        """(n, m, r)."""
        return self.tensors[0].shape

    def by_site(self) -> "Functionals":
        """With one axis in front that runs over all the sites."""
        return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), self)


def symmetric(tensor: EitherArray, order: int) -> EitherArray:
    """The mean over the ways to arrange its last `order` axes."""
    for last in range(2, order + 1):
        tensor = sum(tensor.swapaxes(-last, -axis) for axis in range(1, last + 1)) / last
    return tensor


def stretched(tensors: Tensors, metric: Array | None) -> Tensors:
    """The same functionals, by the derivatives along stretched axes."""
    results = []
    for order, tensor in enumerate(tensors):
        for _ in range(order):
            tensor = library_for(tensor).moveaxis(stretch(tensor, metric), -1, -order)
        results.append(tensor)
    return results


def in_units(tensors: Tensors, length: Array) -> Tensors:
    """The same functionals, by coordinates that count in `length`: one number, or one a place."""
    return [
        tensor / (length**order).reshape(-1, *(1,) * (tensor.ndim - 1))
        for order, tensor in enumerate(tensors)
    ]


def on_monomials(tensors: Tensors, sites: Array, degree: int) -> Array:
    """Functionals with sites (n, m, d), applied to each term of the polynomial: (n, r, terms)."""
    powers = exponents(sites.shape[-1], degree)
    place = {tuple(power): i for i, power in enumerate(powers)}
    lowered = [
        [place.get(tuple(power - unit), 0) for power in powers]
        for unit in np.eye(sites.shape[-1], dtype=int)
    ]
    derivatives = monomials(sites, degree)
    total = (tensors[0][..., None] * derivatives[:, :, None]).sum(1)
    for tensor in tensors[1 : degree + 1]:
        factors = with_rank(powers.T.astype(sites.dtype), derivatives.ndim + 1)
        derivatives = derivatives[..., np.array(lowered)] * factors
        flat = derivatives.reshape(*sites.shape[:2], -1, len(powers))
        total += _einsum("nmri,nmit->nrt", tensor.reshape(*tensor.shape[:3], -1), flat)
    return total


def axes_first(tensors: Tensors, rank: int, places: Sequence[int]) -> Tensors:
    """For `on_kernel`: the axes of length d in front, and the others at `places` among `rank`."""
    results = []
    for order, tensor in enumerate(tensors):
        tensor = tensor.reshape(tensor.shape + (1,) * (rank - len(places)))
        moved = [order + place for place in places]
        results.append(library_for(tensor).moveaxis(tensor, range(len(places)), moved))
    return results


def scaled_offsets(
    queries: Points, centers: Points, metric: Array | None, epsilon: Array
) -> Offsets:
    """For `on_kernel`: offsets (q, n) that count in the kernel's width."""
    return jax.tree.map(lambda offset: epsilon * offset, offsets_between(queries, centers, metric))


def on_kernel(
    kernel: Kernel, offsets: Offsets, left: Tensors | None, right: Tensors | None
) -> EitherArray:
    """Functionals applied to g(|x - y|²) by x and by y, where None takes the value.

    The offsets are x - y. After its axes of length d, each tensor broadcasts against an offset.
    """
    s2 = squared_lengths(offsets)
    # High derivatives overflow so near a centre, before the offsets can take them back to zero.
    s2 -= constant(library_for(s2).where(s2 < np.finfo(s2.dtype).eps ** 2, s2, 0))
    if len(offsets) > _MOST_UNROLLED_AXES:
        offsets = library_for(s2).asarray(offsets)
    by_x, by_y = _expand(left, offsets, 2), _expand(right, offsets, -2)
    factors: dict[int, EitherArray] = defaultdict(float)
    for (shared, taken), first in by_x.items():
        for (rank, more), second in by_y.items():
            if rank == shared:
                product = _contract(first, second, shared) if shared else first * second
                factors[shared + taken + more] += (-2) ** shared / math.factorial(shared) * product
    return sum(
        with_rank(_profile(kernel, order)(s2), factor.ndim) * factor
        for order, factor in factors.items()
    )


def _expand(tensors: Tensors | None, offsets: Offsets, step: int) -> _Terms:
    """One end's terms, where `step` is the factor of z·u."""
    if tensors is None:
        return {(0, 0): np.ones((), offsets[0].dtype)}
    terms: _Terms = defaultdict(float)
    for order, traced in enumerate(tensors):
        for traces in range(order // 2 + 1):
            term = traced = traced.trace() if traces else traced
            for along in range(order - 2 * traces + 1):
                term = _along(term, offsets) if along else term
                ways = math.factorial(order) // (math.factorial(along) * math.factorial(traces))
                terms[order - 2 * traces - along, along + traces] += ways * step**along * term
    return terms


def _along(tensor: EitherArray, offsets: Offsets) -> EitherArray:
    """The first axis of a tensor, summed against the offsets."""
    if len(offsets) > _MOST_UNROLLED_AXES:
        return _einsum("i...,i...->...", tensor, offsets)
    return sum(part * with_rank(z, part.ndim) for part, z in zip(tensor, offsets, strict=True))


def _contract(first: Array, second: Array, rank: int) -> Array:
    first, second = (part.reshape(-1, *part.shape[rank:]) for part in (first, second))
    return _along(first, second)


def _einsum(formula: str, first: Array, second: Array) -> Array:
    if library_for(first, second) is np:
        return np.einsum(formula, first, second)
    if "..." in formula:
        second = jnp.expand_dims(second, range(1, 1 + first.ndim - second.ndim))
    return jnp.einsum(formula, first, second, precision=HIGHEST)


def _profile(kernel: Kernel, order: int) -> Profile:
    if order < len(kernel.profiles):
        return kernel.profiles[order]
    return slope_of(_profile(kernel, order - 1))


def require_smooth(kernel: KernelLike, order: int, purpose: str) -> Array | bool:
    """Refuse a kernel without continuous derivatives of this order, or else give a traced test."""
    if callable(kernel):
        if find_kernel(kernel).holds_tracers:
            return _is_smooth(kernel, order)
        with jax.core.eval_context():
            is_smooth = order == 0 or bool(_is_smooth(kernel, order))
    else:
        is_smooth = find_kernel(kernel).smoothness >= order
    if is_smooth:
        return True
    fit = [name for name, found in KERNELS.items() if found.smoothness >= order]
    raise ValueError(
        f"kernel {kernel!r} is too rough at its centre {purpose}, which takes {order} continuous "
        f"derivative{'s' * (order > 1)} there; use one of {', '.join(map(repr, fit))}"
    )


def _is_smooth(phi: Profile, order: int) -> Array:
    """Towards zero, odd derivatives must vanish and even ones must settle."""
    # A user's kernel has its limits at zero only up to the fourth derivative.
    checks = [jnp.asarray(order <= 4)]
    distances = jnp.array([1e-5, 1e-4, 0.25, 0.5])
    for k in range(1, min(order, 4) + 1):
        phi = slope_of(phi)
        nearest, near, *far = phi(distances)
        jump = nearest if k % 2 else nearest - near
        checks.append(abs(jump) <= 0.01 * (abs(nearest) + abs(far[0]) + abs(far[1])))
    return jnp.stack(checks).all()
