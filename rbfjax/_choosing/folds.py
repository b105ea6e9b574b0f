"""Splitting points into folds, and the ways to score a fit."""

import operator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._fitting.repeats import label_rows
from rbfjax._numerics.arrays import as_array, as_points, require_finite
from rbfjax._numerics.points import is_traced

MOST_POINTS_TO_VALIDATE_WHOLE = 2000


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


def check_folds(name: str, folds: ArrayLike, count: int) -> np.ndarray:
    """Labels (repeats, count), from any that are (count,) or of that shape."""
    if is_traced(folds):
        raise ValueError(f"{name} must be known when compiling; close over it, outside jit")
    labels = np.asarray(folds)
    if labels.ndim not in (1, 2) or labels.shape[-1] != count or not labels.size:
        raise ValueError(
            f"{name} must hold a fold's label for each point, with shape ({count},) or "
            f"(repeats, {count}), not {labels.shape}; rbfjax.make_folds makes them"
        )
    return np.unique(labels.ravel(), return_inverse=True)[1].reshape(-1, count)


def members(labels: np.ndarray) -> list[np.ndarray]:
    """The rows of each fold, for labels (n,)."""
    folds = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    if len(folds) < 2:
        raise ValueError("all the points are in one fold, which leaves none to fit; use more folds")
    return folds


class Score(NamedTuple):
    is_likelihood: bool
    labels: np.ndarray | None = None

    @property
    def most_points(self) -> int | None:
        """The size up to which a user who names a kind of validation gets it on all the points."""
        return None if self.is_likelihood else MOST_POINTS_TO_VALIDATE_WHOLE

    def rows_of_folds(self, rows: np.ndarray) -> list[np.ndarray] | None:
        """The members of each fold, among points that stood in these rows of the data."""
        if self.labels is None:
            return None
        if len(rows) > MOST_POINTS_TO_VALIDATE_WHOLE:
            raise ValueError(
                f"folds can score {MOST_POINTS_TO_VALIDATE_WHOLE:,} points at most, not "
                f"{len(rows):,}; use score='loo' or 'likelihood', or compare kfold_residuals"
            )
        return [fold for labels in self.labels[:, rows] for fold in members(labels)]


def check_score(score: ArrayLike | str, count: int) -> Score:
    if not isinstance(score, str):
        return Score(False, check_folds("score", score, count))
    if score not in ("likelihood", "loo"):
        raise ValueError(f"score must be 'likelihood', 'loo' or folds, not {score!r}")
    return Score(score == "likelihood")
