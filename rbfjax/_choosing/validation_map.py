"""Validation error over a whole grid of widths and amounts of smoothing."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._choosing.places import Places
from rbfjax._choosing.search import require_concrete, require_enough
from rbfjax._choosing.spectrum import Spectrum, unlikelihood
from rbfjax._choosing.subsets import choose_subsets
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._eager.layout.spacing import default_epsilon
from rbfjax._host.progress import progress_bar, tracked
from rbfjax._inputs.arrays import as_array
from rbfjax._inputs.options import check_epsilon, require_smoothing
from rbfjax._inputs.problem import pose
from rbfjax._inputs.scores import MOST_POINTS_TO_VALIDATE_WHOLE, check_score
from rbfjax._models.labelled import by_label


class ValidationMap(NamedTuple):
    epsilon: np.ndarray  # (e,)
    smoothing: np.ndarray  # (s,)
    error: np.ndarray  # (e, s), in the units of y; NaN where the system is too ill-conditioned.

    @property
    def best(self) -> dict[str, float]:
        """The `epsilon` and `smoothing` of least error, as options for `fit`."""
        if np.isnan(self.error).all():
            raise ValueError("the whole map is ill-conditioned; try larger epsilon or smoothing")
        row, column = np.unravel_index(np.nanargmin(self.error), self.error.shape)
        return {"epsilon": float(self.epsilon[row]), "smoothing": float(self.smoothing[column])}


@by_label
def validation_map(
    x: EitherArray,
    y: ArrayLike,
    *,
    kernel: KernelLike = "thin_plate_spline",
    epsilon: ArrayLike | None = None,
    smoothing: ArrayLike | None = None,
    score: ArrayLike | str = "loo",
    degree: int | None = None,
    scale: ArrayLike | None = None,
    missing: str = "raise",
    progress: bool = False,
) -> ValidationMap:
    """The RMS validation error for each of `epsilon` (e,) with each of `smoothing` (s,).

    The result has `.epsilon`, `.smoothing`, `.error` (e, s) and `.best`. Either list defaults to a
    wide range. Each epsilon costs one eigendecomposition, and smoothing is swept from that.
    `score` and the other options are as in `fit`. Repeats of a point are left out together, and
    above 2,000 points the error is that within sample neighbourhoods. The error is NaN where the
    system is too ill-conditioned to make the fit.

    >>> x = np.linspace(0, 3, 12)
    >>> errors = validation_map(x, np.sin(x), kernel="gaussian", epsilon=[2, 9], smoothing=[0, 1])
    >>> errors.best
    {'epsilon': 2.0, 'smoothing': 0.0}
    """
    problem = pose(x, y, kernel=kernel, degree=degree, scale=scale, missing=missing)
    require_concrete("validation_map", problem, epsilon, smoothing)
    scoring, places = check_score(score, len(x)), Places.of(problem)
    require_enough(places.problem, problem.degree)
    if scoring.is_likelihood and not find_kernel(kernel).is_definite(
        problem.degree, problem.x.shape[1]
    ):
        raise ValueError("this kernel and degree have no likelihood; use score='loo'")
    folds = scoring.rows_of_folds(places.problem.rows)
    unit = float(np.abs(problem.y).max()) or 1.0
    subsets = choose_subsets(places, MOST_POINTS_TO_VALIDATE_WHOLE, problem.degree, np.array(unit))

    def spectra_at(epsilon: float) -> list[Spectrum]:
        return [each.spectrum(kernel, problem.degree, epsilon, problem.scale) for each in subsets]

    with progress_bar("validating", show=progress):
        usual = default_epsilon(kernel, problem.stretched(problem.x))
        if epsilon is None:
            has_shape = find_kernel(kernel).reach is not None
            epsilon = usual * 2 ** np.linspace(-5, 2, 22) if has_shape else usual
        epsilons = _as_list("epsilon", epsilon)
        check_epsilon(epsilons, len(epsilons))
        if smoothing is None:
            size = max(each.size for each in spectra_at(float(np.median(epsilons))))
            smoothing = size * np.logspace(-10, 2, 37)
        smoothings = _as_list("smoothing", smoothing)
        require_smoothing(smoothings)

        def errors(spectra: list[Spectrum]) -> np.ndarray:
            if scoring.is_likelihood:
                squares = unlikelihood(spectra, smoothings)
            elif folds is not None:
                squares = spectra[0].folds_left_out(smoothings, folds)
            else:
                squares = np.mean([each.left_out(smoothings) for each in spectra], 0)
            is_sound = np.all([each.weakness(smoothings) <= 1 for each in spectra], 0)
            return np.where(is_sound, unit * squares**0.5, np.nan)

        rows = [errors(spectra_at(each)) for each in tracked(epsilons)]
        return ValidationMap(epsilons, smoothings, np.stack(rows))


def _as_list(name: str, values: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(as_array(name, values)).astype(float)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{name} must list the values to try, not have shape {array.shape}")
    return array
