"""The ways to score a fit, and the folds that a user gives for one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.programs.tracing import is_traced

MOST_POINTS_TO_VALIDATE_WHOLE = 2000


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
