"""Distances by any of the norms that `Rbf` takes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.kernels.elementary import reciprocal, root
from rbfjax._core.programs.tracing import is_traced

Norm = Callable[[Array, Array], Array]

EUCLIDEAN = ("euclidean", "euclid", "eu", "e", "minkowski")


def _cosine(u: Array, v: Array) -> Array:
    return 1 - (u * v).sum() / jnp.sqrt((u * u).sum() * (v * v).sum())


_NORMS: dict[str, Norm] = {
    **dict.fromkeys(EUCLIDEAN, lambda u, v: root(((u - v) ** 2).sum())),
    "sqeuclidean": lambda u, v: ((u - v) ** 2).sum(),
    "cityblock": lambda u, v: abs(u - v).sum(),
    "chebyshev": lambda u, v: abs(u - v).max(),
    "canberra": lambda u, v: (abs(u - v) * reciprocal(abs(u) + abs(v))).sum(),
    "braycurtis": lambda u, v: abs(u - v).sum() / abs(u + v).sum(),
    "cosine": _cosine,
    "correlation": lambda u, v: _cosine(u - u.mean(), v - v.mean()),
}


def distances(norm: str | Norm, queries: EitherArray, points: EitherArray) -> EitherArray:
    """(q, n), for queries (q, d) and points (n, d)."""
    if not is_traced(queries, points):
        from scipy.spatial.distance import cdist

        return cdist(queries, points, norm)
    if isinstance(norm, str) and norm.lower() not in _NORMS:
        raise ValueError(
            f"norm {norm!r} cannot be traced by JAX; give a JAX function of two points, "
            f"or one of euclidean, {', '.join(list(_NORMS)[len(EUCLIDEAN) :])}"
        )
    function = _NORMS[norm.lower()] if isinstance(norm, str) else norm
    return jax.vmap(jax.vmap(function, (None, 0)), (0, None))(queries, points)


def distances_within(norm: str | Norm, points: EitherArray) -> EitherArray:
    """(n, n): symmetric and with a diagonal of zeros, whatever the norm gives."""
    if not is_traced(points):
        from scipy.spatial.distance import pdist, squareform

        return squareform(pdist(points, norm))
    upper = jnp.triu(distances(norm, points, points), 1)
    return upper + upper.T
