"""Choosing the options that are "auto"."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from rbfjax._choosing.folds import Score, check_score
from rbfjax._choosing.line_search import Merit, line_search
from rbfjax._choosing.places import Places
from rbfjax._choosing.spectrum import Spectrum, rounding_noise, unlikelihood
from rbfjax._choosing.subsets import Subset, choose_subsets
from rbfjax._fitting.problem import Problem, pose
from rbfjax._fitting.spacing import default_epsilon
from rbfjax._host.progress import stage, tracked
from rbfjax._kernels.polynomial import count_terms
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._models.status import Status
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.options import automatic, check_one_epsilon
from rbfjax._numerics.points import is_traced

# What stands in for each option until it is chosen.
_BLANKS = {"kernel": "multiquadric", "epsilon": None, "smoothing": 0.0, "scale": None}
# With its width, the multiquadric runs from rough to very smooth, and the exponential from pure
# noise to rough; the others have none to get wrong. Errors are multiplied by these numbers, for
# faults that validation does not see: "linear" and "cubic" stray further in gaps.
_KERNELS = {
    "multiquadric": 1.0,
    "exponential": 1.0,
    "thin_plate_spline": 1.0,
    "linear": 1.02,
    "cubic": 1.1,
}
_KERNELS_FOR_NO_POLYNOMIAL = {"inverse_multiquadric": 1.0, "matern32": 1.0, "exponential": 1.0}

_OCTAVE = 8  # Steps of the search in a factor of two.
# Smoothing is swept coarsely and then finely.
_DECADES = 10.0 ** np.arange(1, -15, -1)
_EIGHTHS_OF_A_DECADE = 10.0 ** np.linspace(1, -1, 17)
_MOST_POINTS_AT_ONCE = 500
# Subsets that are smoothed down to fewer parameters than this are too small to show the signal.
_LEAST_FREEDOM = 12
# What stretching an axis must gain in -2 ln likelihood: Akaike's price for a parameter.
_PRICE_OF_AN_AXIS = 2
# In float32 a few close pairs lose their eigenvalues at any useful width, and do the fit no harm.
_SHARE_LOST_IN_FLOAT32 = 0.25
_MOST_RETREATS = 5


def settle(
    x: Any, y: Any, score: Any = "likelihood", weights: np.ndarray | None = None, **options: Any
) -> tuple[Problem, Any]:
    """The problem for `fit`'s options, and its epsilon (None for the default), all chosen.

    Row i counts as `weights[i]` repeats, and a chosen smoothing is that of a row of weight 1.
    """
    asked = automatic(options)
    if options.pop("centers", None) is not None and asked:
        raise ValueError(
            f"{max(asked)}='auto' validates fits with a centre on every point, so it cannot go "
            "with centers=; give it yourself, comparing candidates by loo_residuals"
        )
    options |= {name: _BLANKS[name] for name in asked}
    epsilon = options.pop("epsilon", None)
    problem = pose(x, y, takes_mask=True, **options)
    scoring = check_score(score, len(x))
    if not asked:
        return problem, epsilon
    require_concrete(f"{max(asked)}='auto'", problem, epsilon)
    if epsilon is not None:
        epsilon = check_one_epsilon(epsilon)

    degree = None if options.get("degree") is None else problem.degree
    # Data that a jitted function closes over can be seen, so the search runs at once.
    with jax.core.eval_context(), stage("choosing"):
        best = _choose(problem, weights, asked, epsilon, degree, scoring)
    smoothing = np.asarray(best.smoothing) if "smoothing" in asked else problem.smoothing
    chosen = replace(
        problem, kernel=best.kernel, degree=best.degree, smoothing=smoothing, scale=best.scale
    )
    return chosen, epsilon if find_kernel(best.kernel).reach is None else np.asarray(best.epsilon)


def require_concrete(what: str, problem: Problem, *others: Any) -> None:
    if is_traced(problem.x, problem.y, problem.smoothing, problem.scale, others):
        raise ValueError(
            f"{what} must see the data, which jit, grad and vmap hide; fit once outside them, "
            "and pass that model's kernel, epsilon, smoothing and scale inside"
        )


def fit_with_care(
    fit: Callable[[Problem, Any], Any], problem: Problem, epsilon: Any, asked: set[str]
) -> Any:
    """`fit(problem, epsilon)`, backing off where the whole set is harder than its subsets were."""
    model = fit(problem, epsilon)
    has_width = "epsilon" in asked and find_kernel(problem.kernel).reach is not None
    for _ in range(_MOST_RETREATS if has_width or "smoothing" in asked else 0):
        if is_traced(model) or model.status not in (Status.INACCURATE, Status.UNCONVERGED):
            break
        if has_width:
            epsilon = epsilon * 1.5
        if "smoothing" in asked:
            # Four such steps reach the smoothing at which even pure noise is solved accurately.
            growth = float(np.finfo(problem.dtype).eps) ** (-1 / 12)
            smoothing = growth * max(problem.smoothing, _rounding_of_matrix(problem, model.epsilon))
            problem = replace(problem, smoothing=np.asarray(smoothing))
        model = fit(problem, epsilon)
    return model


def _rounding_of_matrix(problem: Problem, epsilon: Any) -> float:
    extent = np.linalg.norm(np.ptp(problem.stretched(problem.x), axis=0))
    squares = ((float(epsilon) * extent * np.array([0, 0.5, 1])) ** 2).astype(problem.dtype)
    return float(abs(find_kernel(problem.kernel)(squares)).max() * np.finfo(problem.dtype).eps)


class Trial(NamedTuple):
    merit: Merit
    kernel: KernelLike
    degree: int
    epsilon: float
    smoothing: float
    scale: Any
    freedom: float
    spectra: Sequence[Spectrum]


def _choose(
    problem: Problem,
    weights: np.ndarray | None,
    asked: set[str],
    epsilon: Any,
    degree: int | None,
    score: Score,
) -> Trial:
    weights = None if weights is None else weights[problem.rows]
    if "scale" in asked:
        spread = _spread(problem.x, weights)
        problem = replace(problem, scale=np.where(np.ptp(problem.x, axis=0) > 0, spread, 1))
    places = Places.of(problem, weights)
    kernels = _candidates(places.problem, "kernel" in asked, degree)
    columns = to_columns(problem.y)
    spread = _spread(columns, weights)
    units = np.where(np.ptp(columns, axis=0) > 0, spread, np.maximum(abs(columns[0]), 1))
    most_points = score.most_points or _MOST_POINTS_AT_ONCE
    highest = max(_degree(kernel, degree) for kernel in kernels)
    while True:
        search = _Search(
            subsets=choose_subsets(places, most_points, highest, units),
            problem=places.problem,
            asked=asked,
            epsilon=epsilon,
            degree=degree,
            score=score,
            folds=score.rows_of_folds(places.problem.rows),
            may_be_exact=len(places.counts) == len(problem.x),
        )
        best = search.best_of(kernels)
        is_whole = len(places.counts) <= most_points
        if is_whole or "smoothing" not in asked or best.freedom >= _LEAST_FREEDOM:
            return best
        places = places.coarser()


def _spread(columns: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    columns = columns.astype(float)
    return np.average((columns - np.average(columns, 0, weights)) ** 2, 0, weights) ** 0.5


def _candidates(problem: Problem, is_free: bool, degree: int | None) -> dict[Any, float]:
    count, dimension = problem.x.shape
    kernels: dict[Any, float] = {problem.kernel: 1.0}
    if is_free:
        named = _KERNELS_FOR_NO_POLYNOMIAL if degree == -1 else _KERNELS
        kernels = {
            name: handicap
            for name, handicap in named.items()
            if degree is None or find_kernel(name).is_definite(degree, dimension)
        }
    require_enough(problem, min(_degree(kernel, degree) for kernel in kernels))
    return {
        kernel: handicap
        for kernel, handicap in kernels.items()
        if count >= _least_points(dimension, _degree(kernel, degree))
    }


def _least_points(dimension: int, degree: int) -> int:
    return count_terms(dimension, degree) + 2


def require_enough(problem: Problem, degree: int) -> None:
    count, dimension = problem.x.shape
    if count < (least := _least_points(dimension, degree)):
        raise ValueError(
            f"validation needs at least {least} distinct points, and x has {count}; "
            "add points, or give the options yourself"
        )


def _degree(kernel: KernelLike, given: int | None) -> int:
    return find_kernel(kernel).default_degree if given is None else given


@dataclass(frozen=True, eq=False)
class _Search:
    subsets: Sequence[Subset]
    problem: Problem
    asked: set[str]
    epsilon: Any  # As given, or None.
    degree: int | None  # As given.
    score: Score
    folds: Sequence[np.ndarray] | None
    # Repeats may disagree, and an exact fit would then tell the user to add smoothing.
    may_be_exact: bool

    def best_of(self, kernels: dict[Any, float]) -> Trial:
        best = self._best_kernel(kernels, self.problem.scale)
        if "scale" not in self.asked:
            return best
        best = self._best_scale(best)
        return self._best_kernel(kernels, best.scale) if len(kernels) > 1 else best

    def _best_kernel(self, kernels: dict[Any, float], scale: Any) -> Trial:
        trials = [
            self._best_width(kernel, self._usual(kernel, scale), scale)
            for kernel in tracked(kernels)
        ]
        if len(trials) == 1:
            return trials[0]

        def validated(trial: Trial) -> Merit:
            # Likelihoods of kernels with different polynomials cannot be compared.
            square = self._validated(trial.spectra, np.array([trial.smoothing]))[0]
            return trial.merit[0], float(np.fmin(square, np.inf)) ** 0.5 * kernels[trial.kernel]

        return min(trials, key=validated)

    def _usual(self, kernel: KernelLike, scale: Any) -> float:
        if self.epsilon is not None or find_kernel(kernel).reach is None:
            return 1.0 if self.epsilon is None else float(self.epsilon)
        stretched = replace(self.problem, scale=scale).stretched
        usual = [default_epsilon(kernel, stretched(subset.points)) for subset in self.subsets]
        return float(np.median(usual))

    def _best_width(self, kernel: KernelLike, epsilon: float, scale: Any) -> Trial:
        @cache
        def trial(steps: int) -> Trial:
            return self._trial(kernel, epsilon * 2 ** (steps / _OCTAVE), scale)

        if "epsilon" not in self.asked or find_kernel(kernel).reach is None:
            return trial(0)
        # Validation error, unlike the likelihood, often has several dips.
        octaves = (0, -1) if self._by_likelihood(kernel) else (0, -1, 1, -2, 2, -3, -4, -5)
        starts = [octave * _OCTAVE for octave in octaves]
        return trial(line_search(lambda s: trial(s).merit, starts, -12 * _OCTAVE, 16 * _OCTAVE))

    def _best_scale(self, best: Trial) -> Trial:
        """Stretch an axis at a time, keeping the volume, and go round again while that helps."""
        dimension = len(best.scale)
        for _ in range(3):
            before = best
            # With two axes, to stretch one is to squeeze the other.
            for axis in range(dimension if dimension > 2 else dimension - 1):
                best = self._stretched(best, np.eye(dimension)[axis] - 1 / dimension)
            if best is before:
                break
            best = self._best_width(best.kernel, best.epsilon, best.scale)
        return best

    def _stretched(self, start: Trial, direction: np.ndarray) -> Trial:
        @cache
        def trial(steps: int) -> Trial:
            scale = start.scale * 2 ** (direction * steps / _OCTAVE)
            return self._trial(start.kernel, start.epsilon, scale) if steps else start

        limit = 4 * _OCTAVE
        best = trial(line_search(lambda s: trial(s).merit, (0, -_OCTAVE, _OCTAVE), -limit, limit))
        excess, deviance = best.merit
        return best if (excess, deviance + _PRICE_OF_AN_AXIS) < start.merit else start

    def _trial(self, kernel: KernelLike, epsilon: float, scale: Any) -> Trial:
        """These options, with the smoothing that suits them best if that is to be chosen."""
        degree = _degree(kernel, self.degree)
        spectra = [subset.spectrum(kernel, degree, epsilon, scale) for subset in self.subsets]
        is_swept = "smoothing" in self.asked
        score = unlikelihood if self._by_likelihood(kernel) else self._validated
        count = sum(len(subset.points) for subset in self.subsets)

        def best_among(smoothings: np.ndarray) -> Trial:
            squares = score(spectra, smoothings)
            excess = np.maximum(rounding_noise(spectra, smoothings), 1) - 1
            # With neither a width nor smoothing to choose, the conditioning is the points' own.
            if is_swept or find_kernel(kernel).reach is not None:
                excess = np.maximum(excess, self._weakness(spectra, smoothings) - 1)
            excess[np.isnan(excess + squares)] = np.inf
            deviance = count * np.log(np.fmax(np.fmin(squares, 1e60), 1e-60))
            i = np.lexsort((deviance, excess))[0]
            merit = float(excess[i]), float(deviance[i])
            freedom = float(np.mean([each.freedom(smoothings[[i]]) for each in spectra]))
            return Trial(merit, kernel, degree, epsilon, smoothings[i], scale, freedom, spectra)

        if not is_swept:
            return best_among(np.zeros(1))
        values = abs(np.concatenate([each.values for each in spectra]))
        # Far below the least eigenvalue, smoothing changes nothing but the rounding.
        least, most = 1e-3 * values.min(), values.max()

        def allowed(smoothings: np.ndarray) -> np.ndarray:
            return np.where(smoothings < least, 0 if self.may_be_exact else least, smoothings)

        coarse = best_among(allowed(np.append(most * _DECADES, 0)))
        if coarse.smoothing == 0:
            return coarse
        return best_among(allowed(max(coarse.smoothing, least) * _EIGHTHS_OF_A_DECADE))

    def _by_likelihood(self, kernel: KernelLike) -> bool:
        degree, dimension = _degree(kernel, self.degree), self.problem.x.shape[1]
        return self.score.is_likelihood and find_kernel(kernel).is_definite(degree, dimension)

    def _validated(self, spectra: Sequence[Spectrum], smoothings: np.ndarray) -> np.ndarray:
        """The mean square of the residuals, over the folds or else leaving one out."""
        if self.folds is not None:
            return spectra[0].folds_left_out(smoothings, self.folds)
        pairs = zip(self.subsets, spectra, strict=True)
        return np.mean([each.left_out(smoothings, subset.shares) for subset, each in pairs], 0)

    def _weakness(self, spectra: Sequence[Spectrum], smoothings: np.ndarray) -> np.ndarray:
        """A width that spans the gaps cannot tell a crowd's points apart, and need not."""
        share = _SHARE_LOST_IN_FLOAT32 if self.problem.dtype == np.float32 else 0
        weaknesses = [
            each.weakness(
                smoothings, subset.surplus + int(share * (len(subset.points) - subset.surplus))
            )
            for subset, each in zip(self.subsets, spectra, strict=True)
        ]
        return np.max(weaknesses, 0)
