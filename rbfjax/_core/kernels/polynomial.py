"""The polynomial tail: terms run by degree, as 1, x, y, x², xy, y², ..."""

import math
from collections import Counter
from functools import cache
from itertools import combinations_with_replacement

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.jets import Jet, jet_by_autodiff
from rbfjax._core.arrays.library import EitherArray, add_at, constant, library_for, matmul
from rbfjax._core.arrays.rows import pad_rows
from rbfjax._core.kernels.elementary import reciprocal
from rbfjax._core.kernels.pairs import Terms
from rbfjax._core.programs.platform import by_platform

# CUDA takes a batch of taller matrices one by one, so they are first reduced to their triangles.
_MOST_ROWS_IN_A_BATCHED_SVD = 32


def count_terms(dimension: int, degree: int) -> int:
    return math.comb(dimension + degree, dimension) if degree >= 0 else 0


@cache
def degree_of(dimension: int, terms: int) -> int:
    """The lowest degree that has at least this many terms."""
    degree = -1
    while count_terms(dimension, degree) < terms:
        degree += 1
    return degree


def _terms(dimension: int, degree: int) -> list[tuple[int, ...]]:
    """Each term as the axes that it multiplies."""
    axes = range(dimension)
    return [term for k in range(degree + 1) for term in combinations_with_replacement(axes, k)]


def exponents(dimension: int, degree: int) -> np.ndarray:
    """The power of each axis in each term, (terms, dimension)."""
    powers = [[term.count(axis) for axis in range(dimension)] for term in _terms(dimension, degree)]
    return np.array(powers, np.int64).reshape(-1, dimension)


@cache
def term_degrees(dimension: int, degree: int) -> np.ndarray:
    return np.array([len(term) for term in _terms(dimension, degree)], np.int32)


def monomials(points: EitherArray, degree: int) -> EitherArray:
    """The terms (..., count) at points (..., d)."""
    library = library_for(points)
    ones = library.ones((*points.shape[:-1], 1), points.dtype)
    if degree <= 1:
        return library.concatenate([ones, points], -1) if degree == 1 else ones[..., : degree + 1]
    products: dict[tuple[int, ...], Array] = {(): ones[..., 0]}
    for term in _terms(points.shape[-1], degree)[1:]:
        products[term] = products[term[:-1]] * points[..., term[-1]]
    return library.stack(list(products.values()), axis=-1)


def polynomial_jet(coefficients: EitherArray, points: EitherArray, order: int) -> Jet:
    """The jet at points (n, d) of coefficients (terms, columns)."""
    if order == 0 and len(coefficients) == points.shape[-1] + 1:
        return (coefficients[:1] + matmul(points, coefficients[1:]),)
    degree = degree_of(points.shape[-1], len(coefficients))

    def values(points: Array) -> Array:
        return matmul(monomials(points, degree), coefficients)

    if degree > 1:
        return jet_by_autodiff(values, points, order)
    # Autodiff would make every term once for each axis, which in many dimensions is most of a call.
    jet = [values(points)]
    for _ in range(order):
        jet.append(library_for(jet[0]).zeros_like(jet[0], shape=jet[-1].shape + points.shape[-1:]))
    if degree == 1 and order:
        jet[1] += coefficients[1:].T[None]
    return tuple(jet)


def polynomial_terms(coefficients: Array, axes: list[Array], order: int) -> Terms:
    """A jet's entries for a set of coefficients a point (n, terms, columns), at d times (n, 1).

    Every term is written out, which suits few dimensions.
    """
    dimension = len(axes)
    terms = _terms(dimension, degree_of(dimension, coefficients.shape[1]))
    factors = [coefficients[:, i] for i in range(len(terms))]

    def derivative(by: tuple[int, ...]) -> Array:
        total = jnp.zeros_like(coefficients, shape=coefficients.shape[::2])
        for term, factor in zip(terms, factors, strict=True):
            if times := math.prod(math.perm(term.count(i), by.count(i)) for i in set(by)):
                left = (axes[i] for i in (Counter(term) - Counter(by)).elements())
                total += math.prod(left, start=factor if times == 1 else times * factor)
        return total

    orders = (combinations_with_replacement(range(dimension), k) for k in range(order + 1))
    return [list(map(derivative, entries)) for entries in orders]


def substitute(
    coefficients: EitherArray, linear: EitherArray, constant: EitherArray
) -> EitherArray:
    """Coefficients (terms, ...) by q of a polynomial given by u = linear @ q + constant."""
    dimension, library = len(constant), library_for(coefficients, linear, constant)
    degree = degree_of(dimension, len(coefficients))
    if degree <= 0:
        return coefficients
    if degree == 1:
        first = np.eye(dimension + 1, 1, dtype=constant.dtype)
        change = library.hstack([first, library.vstack([constant, linear.T])])
    else:
        terms = _terms(dimension, degree)
        place = {term: i for i, term in enumerate(terms)}
        lower = terms[: count_terms(dimension, degree - 1)]
        raised = np.array(
            [[place[tuple(sorted((*t, i)))] for t in lower] for i in range(dimension)]
        )
        expanded = {terms[0]: library.eye(1, len(terms), dtype=constant.dtype)[0]}
        for term in terms[1:]:
            factor, axis = expanded[term[:-1]], term[-1]
            times_q = linear[axis][:, None] * factor[None, : len(lower)]
            expanded[term] = add_at(constant[axis] * factor, raised, times_q)
        change = library.stack(list(expanded.values()), axis=1)
    columns = library.asarray(coefficients).reshape(len(change), -1)
    return matmul(change.astype(columns.dtype), columns).reshape(coefficients.shape)


def orthonormalizer(
    points: EitherArray,
    degree: int,
    blur: EitherArray | float = 0.0,
    kept: EitherArray | None = None,
) -> EitherArray:
    """A matrix T such that `monomials(points) @ T` has orthonormal columns, for centred points.

    Its column is zero for each term that the points do not determine, as on a line or a conic.
    Going up a degree at a time makes the highest terms the ones to go, and weighting them by
    multinomials makes the choice the same however the points are turned. `blur` is how far
    rounding may have moved a point. `kept` is 0 for rows that do not count, and else 1.
    """
    points, library = constant(points), library_for(points)
    (rows, dimension), dtype = points.shape, points.dtype
    norm = math.sqrt(rows) if kept is None else library.sqrt(kept.sum())
    radius = library.sqrt((points * points).sum(1).max())
    radius = library.where(radius > 0, radius, 1)
    cutoff = ((1e-7 if dtype == np.float64 else 1e-5) + constant(blur) / radius) * norm
    terms = _terms(dimension, degree)
    design = monomials(points / radius, degree) * (1 if kept is None else kept[:, None])
    change = library.eye(len(terms), min(len(terms), 1), dtype=dtype) / norm
    for k in range(1, degree + 1):
        start, stop = count_terms(dimension, k - 1), count_terms(dimension, k)
        block = np.diag([_multinomial(t) ** 0.5 for t in terms])[:, start:stop].astype(dtype)
        basis = matmul(design, change)
        for _ in range(2):  # Once leaves too much behind when the terms are nearly dependent.
            block = block - matmul(change, matmul(basis.T, matmul(design, block)))
        tall = pad_rows(matmul(design, block), max(rows, stop - start), "constant")
        sizes, turn = _singular_axes(tall)
        block = matmul(block, turn.T) * reciprocal(library.where(sizes > cutoff, sizes, 0))[None]
        change = library.concatenate([change, block], axis=1)
    return change / radius ** term_degrees(dimension, degree).astype(dtype)[:, None]


def _singular_axes(tall: EitherArray) -> tuple[EitherArray, EitherArray]:
    """The singular values and right singular vectors."""

    def of(matrix: EitherArray) -> tuple[EitherArray, EitherArray]:
        return tuple(library_for(matrix).linalg.svd(matrix, full_matrices=False)[1:])

    if library_for(tall) is np or len(tall) <= _MOST_ROWS_IN_A_BATCHED_SVD:
        return of(tall)
    return by_platform(tall, cpu=of, other=lambda tall: of(jnp.linalg.qr(tall, mode="r")))


def _multinomial(term: tuple[int, ...]) -> int:
    return math.factorial(len(term)) // math.prod(map(math.factorial, Counter(term).values()))
