"""A jet is a function's values with its derivatives, up to some order, at many points.

Its entry k has shape (points, columns) + (d,) * k.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from rbfjax._core.arrays.library import EitherArray, library_for, with_rank
from rbfjax._core.arrays.points import stretch

Jet = tuple[EitherArray, ...]

_MOST_AXES_TO_WRITE_OUT = 8


def jet_by_autodiff(function: Callable[[Array], Array], points: Array, order: int) -> Jet:
    """The jet of `function`, which takes points (n, d) to (n, columns) and treats rows apart."""

    def jet_at(shift: Array, order: int) -> Jet:
        if order == 0:
            return (function(points + shift[None]),)

        def top(shift: Array) -> tuple[Array, Jet]:
            lower = jet_at(shift, order - 1)
            return lower[-1], lower

        highest, lower = jax.jacfwd(top, has_aux=True)(shift)
        return (*lower, highest)

    if order == 0:
        return (function(points),)
    return jet_at(jnp.zeros(points.shape[-1], points.dtype), order)


def add_jets(first: Jet, second: Jet) -> Jet:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def multiply_jets(first: Jet, second: Jet) -> Jet:
    """The jet of a product, up to second order."""
    terms = [first[0] * second[0]]
    if len(first) > 1:
        terms.append(first[1] * second[0][..., None] + first[0][..., None] * second[1])
    if len(first) > 2:
        cross = first[1][..., None] * second[1][..., None, :]
        pure = first[2] * second[0][..., None, None] + first[0][..., None, None] * second[2]
        terms.append(pure + cross + cross.mT)
    return tuple(terms)


def invert_jet(jet: Jet) -> Jet:
    """The jet of 1 / f, up to second order."""
    terms = [inverse := 1 / jet[0]]
    if len(jet) > 1:
        terms.append(-jet[1] * (inverse * inverse)[..., None])
    if len(jet) > 2:
        outer, inverse = jet[1][..., None] * jet[1][..., None, :], inverse[..., None, None]
        terms.append((2 * inverse * outer - jet[2]) * (inverse * inverse))
    return tuple(terms)


def _times(term: EitherArray, metric: EitherArray) -> EitherArray:
    """Written out for a small matrix, whose products in turn XLA can fail to compile for a GPU."""
    if metric.ndim == 1 or len(metric) > _MOST_AXES_TO_WRITE_OUT:
        return stretch(term, metric.T)
    return sum(term[..., i, None] * with_rank(row, term.ndim) for i, row in enumerate(metric))


def pull_back(jet: Jet, metric: EitherArray | None) -> Jet:
    """A jet taken in stretched coordinates, with its derivatives by the original ones."""
    if metric is None:
        return jet
    terms = []
    for order, term in enumerate(jet):
        for _ in range(order):
            term = _times(term, metric)
            term = library_for(term).moveaxis(term, -1, -order)
        terms.append(term)
    return tuple(terms)
