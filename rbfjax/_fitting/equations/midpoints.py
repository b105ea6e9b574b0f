"""The places between an equation's points where its residual is measured."""

import jax
import numpy as np

from rbfjax._core.arrays.points import Points
from rbfjax._core.kernels.functionals import Functionals
from rbfjax._eager.layout.neighbours import search_tree
from rbfjax._fitting.equations.conditions import Rows
from rbfjax._solve.equations.residual import Midpoints

_PAIRS = 96
# A pair this many times longer than is usual may span a hole.
_LONGEST = 2.0
# Coefficients that differ by more than this share belong to different equations.
_MOST_CHANGE = 0.3


def find_midpoints(conditions: list[Rows]) -> tuple[int, Midpoints] | None:
    """The number of the equation among conditions that can be seen, and its midpoints.

    The equation is the condition of the highest order that has the most points.
    """
    number = max(
        range(len(conditions)),
        key=lambda i: (conditions[i].functionals.order, len(conditions[i].values)),
    )
    (sites, tensors), values, smoothing = conditions[number]
    count, sites_each, dimension = sites.rounded.shape
    if len(tensors) == 1 or sites_each > 1 or count <= 4 * dimension or smoothing.any():
        return None
    # In units of the extents, pairs lie along every axis, however unlike those are.
    points = sites.rounded[:, 0].astype(float)
    extents = np.ptp(points, axis=0)
    places = (points - points[0]) / np.where(extents > 0, extents, 1)
    rng = np.random.default_rng(0)
    first, ranks = rng.integers(count, size=_PAIRS), rng.integers(2 * dimension, size=_PAIRS) + 1
    found = search_tree(places).query(places[first], 2 * dimension + 1)
    lengths, second = (part[np.arange(_PAIRS), ranks] for part in found)
    is_good = lengths <= _LONGEST * np.median(lengths)
    for tensor in tensors:
        one, other = (tensor[end].reshape(_PAIRS, -1) for end in (first, second))
        change, size = abs(one - other).sum(1), (abs(one) + abs(other)).sum(1) / 2
        is_good &= change <= _MOST_CHANGE * size
    if not is_good.any():
        return None
    first, second = (np.resize(end[is_good], _PAIRS) for end in (first, second))
    whole = Functionals(Points(points[:, None]), tensors), values
    functionals, means = jax.tree.map(lambda part: (part[first] + part[second]) / 2, whole)
    return number, Midpoints(functionals, means, (values[first] - values[second]) / 2)
