"""How much of a fit rounding to float32 has cost."""

import numpy as np

from rbfjax._fitting.problem import Problem
from rbfjax._kernels.numpy_sums import squares_between
from rbfjax._kernels.radial import find_kernel
from rbfjax._models.dense import Dense
from rbfjax._models.model import Model
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.points import metric_of

# Of the values' range. Between the points, the largest miss is somewhat larger.
MOST_SHARE_MISSED = 2e-4
_SAMPLES = 64


def may_round_badly(model: Dense, problem: Problem) -> bool:
    """A generous guess from the size of the sum's terms, which compiles nothing."""
    places = problem.coordinates
    squares = squares_between(places[:: len(places) // _SAMPLES], places, metric_of(problem.scale))
    kernels = np.asarray(find_kernel(problem.kernel)(squares * float(model.epsilon) ** 2), float)
    sizes = np.sqrt(kernels**2 @ to_columns(np.asarray(model.weights)).astype(float) ** 2)
    return (
        not _share(np.finfo(np.float32).eps * sizes * len(places) ** 0.5, problem)
        <= MOST_SHARE_MISSED
    )


def share_missed(model: Model, problem: Problem) -> float:
    """The largest miss at the points, beyond what smoothing means a dense model to miss by."""
    misses = to_columns(problem.y - np.asarray(model(problem.x)))
    if isinstance(model, Dense):
        misses = misses - problem.smoothing.reshape(-1, 1) * to_columns(np.asarray(model.weights))
    return float(np.nan_to_num(_share(abs(misses), problem), nan=np.inf))


def _share(errors: np.ndarray, problem: Problem) -> float:
    """Beyond the rounding of the values themselves, which no method escapes."""
    values = to_columns(problem.y)
    floor = np.finfo(np.float32).eps * abs(values).max(0) * 16 / MOST_SHARE_MISSED
    return float((errors / np.maximum(np.ptp(values, axis=0) + floor, 1e-30)).max())
