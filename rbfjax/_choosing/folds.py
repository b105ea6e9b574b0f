"""Splitting points into folds."""

import operator

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.repeats import label_rows
from rbfjax._inputs.arrays import as_array, as_points, require_finite


def make_folds(
    key: Array, x: ArrayLike, count: int = 5, *, repeats: int = 1, block: ArrayLike | None = None
) -> np.ndarray:
    """Deal points x (n, d) at random into `count` folds: a fold number for each, (repeats, n).

    Points at one place stay together. So do those in one box of side `block`, which is one length
    or one an axis, in the units of x: validation then measures how well gaps are bridged.

    >>> folds = make_folds(jax.random.key(0), np.arange(6.0), 3, repeats=2)
    >>> print(np.sort(folds))
    [[0 0 1 1 2 2]
     [0 0 1 1 2 2]]
    """
    if is_traced(key, x, block):
        raise ValueError("the sizes of folds must be known when compiling; make them outside jit")
    for name, number, least in (("count", count, 2), ("repeats", repeats, 1)):
        if not hasattr(number, "__index__") or operator.index(number) < least:
            raise ValueError(f"{name} must be a whole number, at least {least}, not {number!r}")
    points = as_points("x", x).astype(float)
    if block is not None:
        side = as_array("block", block)
        require_finite("block", side, "give a length")
        if side.shape not in ((), points.shape[1:]) or (side <= 0).any():
            raise ValueError(f"block must be a positive length, or one an axis, not {block}")
        corner = np.min(points, axis=0, where=np.isfinite(points), initial=np.finfo(float).max)
        points = np.floor((points - corner) / side)
    groups = label_rows(points)
    total = int(groups.max()) + 1
    if total < count:
        what, cure = ("places", "") if block is None else ("blocks", " or a smaller block")
        raise ValueError(f"x has {total} {what}, too few for {count} folds; use fewer folds{cure}")
    with jax.core.eval_context():
        keys = jax.random.split(key, repeats)
        return np.stack(
            [np.asarray(jax.random.permutation(k, total))[groups] % count for k in keys]
        )
