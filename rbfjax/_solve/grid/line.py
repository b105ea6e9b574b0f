"""The fit along one axis, for many lines of values at once.

Knots run `power` beyond the nodes at each end. On a ring the last node is the first one again,
and has no value of its own.
"""

import math

import numpy as np

from rbfjax._core.arrays.library import EitherArray, constant, library_for
from rbfjax._models.grids.basis import shares_at_nodes, spline_shares
from rbfjax._solve.grid.banded import Entries, folded, solve

# Smoothing in cells times the rounding, at which a fit is off by about a thousandth of its range.
_MOST_STIFFNESS = 1e3


def fit_lines(
    knots: EitherArray,
    values: EitherArray,
    power: int,
    is_ring: bool,
    smoothing: EitherArray | None,
) -> EitherArray:
    """Values (nodes, ...) as the weights of B-splines along their first axis."""
    # Counted in cells, the systems are alike in any unit. A power of two rounds no knot.
    library = library_for(knots)
    step = library.ldexp(
        library.ones((), knots.dtype), library.frexp(constant(_step(knots)))[1] - 1
    )
    knots = knots / step
    lines = values.reshape(len(values), math.prod(values.shape[1:]))
    if smoothing is not None:
        dtype = float if library_for(knots, smoothing) is np else values.dtype
        amount = smoothing.astype(dtype) / step.astype(dtype) ** power
        lines = _smoothed((knots - knots[0]).astype(dtype), lines, power, is_ring, amount)
    weights = _weights(knots, lines, power, is_ring)
    return weights.reshape(len(weights), *values.shape[1:])


def is_too_stiff(
    knots: EitherArray, power: int, smoothing: EitherArray, dtype: np.dtype
) -> EitherArray:
    """Whether elimination in `dtype` would lose this much smoothing to rounding."""
    # Smoothing that reaches further than the line is long adds nothing to the loss.
    most = _MOST_STIFFNESS / float(np.finfo(dtype).eps)
    step = _step(knots).astype(dtype)
    return float(len(knots)) ** (power + 1) > most and smoothing.astype(dtype) > most * step**power


def _step(knots: EitherArray) -> EitherArray:
    return (knots[-1] - knots[0]) / (len(knots) - 1)


def _weights(knots: EitherArray, values: EitherArray, power: int, is_ring: bool) -> EitherArray:
    """The weights of the B-splines that pass through `values` (nodes, lines)."""
    count, half = len(values), power // 2
    nodes, taps = np.arange(count)[:, None], np.arange(power)[None]
    numpy = library_for(knots, values)
    if is_ring:
        shares = shares_at_nodes(knots, power, nodes[:, 0], 0)
        system = [Entries(nodes, (nodes + taps - half) % count, shares)]
        weights = solve(system, values, folded(nodes[:, 0], count)) if half else values
        return weights[(np.arange(count + power) - half) % count]
    if not half:
        return values
    system = [Entries(nodes + half, nodes + taps, shares_at_nodes(knots, power, nodes[:, 0], 0))]
    # The kernel's interpolant is the natural spline: its high derivatives vanish at both ends.
    for k in range(half):
        ends = np.array([0, count - 1])
        shares = shares_at_nodes(knots, power, ends, power - 1 - k)
        shares = shares / abs(shares).max(axis=1, keepdims=True)
        system.append(
            Entries(np.array([[k], [count + power - 2 - k]]), ends[:, None] + taps, shares)
        )
    return solve(system, numpy.pad(values, ((half, half), (0, 0))))


def _smoothed(
    knots: EitherArray, values: EitherArray, power: int, is_ring: bool, smoothing: EitherArray
) -> EitherArray:
    """The values (nodes, lines) of the fit that has `smoothing` on its kernel matrix's diagonal.

    That fit trades its misfit against the square of its m-th derivative, which is a spline too.
    Solving for both together keeps the digits that Reinsch's normal equations would lose.
    """
    numpy, count, m = library_for(knots, values, smoothing), len(values), (power + 1) // 2
    splines = count if is_ring else count - m
    if not splines:
        return values
    first, nodes = np.arange(splines)[:, None], np.arange(count)
    spanned = (first + np.arange(m + 1)[None]) % count
    differences = _differences(knots[power + first + np.arange(m + 1)[None]])
    stiffness = smoothing / (2 * math.factorial(power))
    balance = (1 + stiffness) ** 0.5
    system = [
        Entries(nodes, nodes, np.ones(count, knots.dtype)),
        Entries(spanned, count + first, differences * (stiffness / balance)),
        Entries(count + first, spanned, differences * balance),
    ]
    for rows, columns, products in _overlaps(knots, power):
        if is_ring:
            rows, columns = rows % count, columns % count
        kept = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < splines)
        system.append(Entries(count + rows[kept], count + columns[kept], -products[kept]))
    places = np.concatenate([nodes, first[:, 0] + m - 0.5])
    level = values.mean(axis=0, keepdims=True)
    right = numpy.pad(values - level, ((0, splines), (0, 0)))
    # Each spline of the derivative pairs with the node at its middle.
    places, unpaired = (folded(places, count), 0) if is_ring else (places, m - 1)
    return solve(system, right, places, unpaired=unpaired)[:count] + level


def _differences(nodes: EitherArray) -> EitherArray:
    """From values at m + 1 nodes to the integral of their B-spline times the m-th derivative."""
    m = nodes.shape[1] - 1
    gaps = nodes[:, :, None] - nodes[:, None, :] + np.eye(m + 1, dtype=nodes.dtype)[None]
    return math.factorial(m - 1) * (nodes[:, -1:] - nodes[:, :1]) / gaps.prod(axis=2)


def _overlaps(knots: EitherArray, power: int) -> list[Entries]:
    """Cell by cell, the integrals of products of B-splines that span m cells."""
    degree = power // 2
    cells = np.arange(len(knots) - 2 * power - 1)
    left = knots[power + cells]
    width = knots[power + cells + 1] - left
    if not degree:
        return [Entries(cells, cells, width)]
    products: EitherArray = 0
    for place, weight in np.transpose(np.polynomial.legendre.leggauss(degree + 1)).tolist():
        gaps = [
            knots[power + cells + k] - left - width * (place + 1) / 2
            for k in range(1 - degree, 1 + degree)
        ]
        shares = library_for(knots).stack(spline_shares(gaps, 0), axis=1)
        products += weight / 2 * width[:, None, None] * shares[:, :, None] * shares[:, None, :]
    pairs = np.ndindex(degree + 1, degree + 1)
    return [Entries(cells + i - degree, cells + j - degree, products[:, i, j]) for i, j in pairs]
