"""Trying kernels, widths, scales and amounts of smoothing on given subsets of the points."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbfjax._choosing.lengths import Descent, Lengths
from rbfjax._choosing.line_search import Merit, line_search
from rbfjax._choosing.spectrum import Spectrum, rounding_noise, unlikelihood
from rbfjax._choosing.subsets import Subset
from rbfjax._choosing.survey import Survey
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._eager.layout.spacing import default_epsilon
from rbfjax._eager.running.threads import on_threads
from rbfjax._host.progress import part, tracked
from rbfjax._inputs.problem import Problem
from rbfjax._inputs.scores import Score

_OCTAVE = 8  # Steps of the search in a factor of two.
# Smoothing is swept coarsely and then finely.
_DECADES = 10.0 ** np.arange(1, -15, -1)
_EIGHTHS_OF_A_DECADE = 10.0 ** np.linspace(1, -1, 17)
# What stretching an axis must gain in -2 ln likelihood: Akaike's price for a parameter.
_PRICE_OF_AN_AXIS = 2
# In float32 a few close pairs lose their eigenvalues at any useful width, and do the fit no harm.
_SHARE_LOST_IN_FLOAT32 = 0.25
# A gain in -2 ln likelihood is negligible below half a standard error, or this much a point.
_NEGLIGIBLE, _NEGLIGIBLE_FOR_A_POINT = 0.25, 0.002
# The exponential is as rough as the linear kernel, so is not tried where that trails by this much.
_HOPELESS = 1.15
# A kernel's lengths are not sought if one between it and the first trails by this much.
_BETWEEN: dict[KernelLike, str] = {"gaussian": "multiquadric", "exponential": "matern32"}
_TRAILING = 15
# How much of a line search is taken to be left after each trial, since its length is unknown.
_LEFT_AFTER_A_TRIAL = 0.75


class Trial(NamedTuple):
    merit: Merit
    kernel: KernelLike
    degree: int
    epsilon: float
    smoothing: float
    scale: np.ndarray | None
    freedom: float
    spectra: Sequence[Spectrum]


def degree_for(kernel: KernelLike, given: int | None) -> int:
    return find_kernel(kernel).default_degree if given is None else given


@dataclass(frozen=True, eq=False)
class Search:
    subsets: Sequence[Subset]
    problem: Problem
    asked: frozenset[str]
    epsilon: float | None  # As given.
    degree: int | None  # As given.
    score: Score
    folds: Sequence[np.ndarray] | None
    # Repeats may disagree, and an exact fit would then tell the user to add smoothing.
    may_be_exact: bool
    # For a scale, where the subsets are a small part of the data and the local method applies.
    survey: Callable[[np.ndarray | None], Survey] | None

    def best_of(self, kernels: dict[KernelLike, float]) -> Trial:
        if "scale" not in self.asked:
            return self._best_kernel(kernels, self.problem.scale)
        with part(0, 0.25):
            best = self._best_kernel(kernels, self.problem.scale)
        with part(0.25, 0.75):
            best = self._best_scale(best)
        with part(0.75, 1):
            return self._best_kernel(kernels, best.scale) if len(kernels) > 1 else best

    def best_lengths(self, kernels: dict[KernelLike, float]) -> Trial:
        """For kernels of one degree, each with its price. The first shows the others the way."""
        epsilon, is_noisy = self.epsilon or 1.0, "smoothing" in self.asked
        found: dict[KernelLike, Lengths] = {}
        first = next(iter(kernels))
        for kernel in tracked(kernels):
            between = _BETWEEN.get(kernel)
            if between in found and found[between].deviance > found[first].deviance + _TRAILING:
                continue
            profile, degree = find_kernel(kernel), degree_for(kernel, self.degree)
            spreads = self.problem.scale / (1 if profile.reach else epsilon)
            descent = Descent(self.subsets, profile, degree, spreads, is_noisy)
            found[kernel] = descent.run(found.get(first))
        trials = []
        for kernel in sorted(found, key=lambda each: found[each].deviance + kernels[each]):
            scale = found[kernel].scale * epsilon
            trials.append(self._conditioned(kernel, epsilon, scale))
            # Only one that had to be held back can lose to those after it.
            if trials[-1].scale is scale:
                break
        return min(trials, key=lambda each: (each.merit[0], each.merit[1] + kernels[each.kernel]))

    def _conditioned(self, kernel: KernelLike, epsilon: float, scale: np.ndarray) -> Trial:
        """With all the lengths shortened, if rounding asks for that."""
        start = self._trial(kernel, epsilon, scale)

        def trial(steps: int) -> Trial:
            return self._trial(kernel, epsilon, scale / 2 ** (steps / _OCTAVE)) if steps else start

        return self._along(trial, (0, 1), 0, 16) if start.merit[0] else start

    def _best_kernel(self, kernels: dict[KernelLike, float], scale: np.ndarray | None) -> Trial:
        trials: dict[KernelLike, Trial] = {}
        merits: dict[KernelLike, Merit] = {}
        survey = self.survey(scale) if self.survey else None
        for kernel in tracked(kernels):
            if kernel == "exponential" and "linear" in merits:
                excess, error = min(merits.values())
                if not excess and merits["linear"][1] > _HOPELESS * error:
                    continue
            trial = trials[kernel] = self._best_width(kernel, self._usual(kernel, scale), scale)
            if len(kernels) == 1:
                return trial
            # Likelihoods of kernels with different polynomials cannot be compared.
            if survey:
                square = survey.square(kernel, trial.degree, trial.epsilon, trial.smoothing)
            else:
                square = self._validated(trial.spectra, np.array([trial.smoothing]))[0]
            merits[kernel] = trial.merit[0], float(np.fmin(square, np.inf)) ** 0.5 * kernels[kernel]
        return trials[min(merits, key=merits.__getitem__)]

    def _along(
        self, trial: Callable[[int], Trial], octaves: Iterable[int], low: int, high: int
    ) -> Trial:
        """The best trial at any number of steps, starting from and keeping within these octaves."""
        trials: dict[int, Trial] = {}

        def merit(steps: int) -> Merit:
            left = _LEFT_AFTER_A_TRIAL ** len(trials)
            with part(1 - left, 1 - left * _LEFT_AFTER_A_TRIAL):
                trials[steps] = trial(steps)
            return trials[steps].merit

        starts = [octave * _OCTAVE for octave in octaves]
        negligible = max(_NEGLIGIBLE, _NEGLIGIBLE_FOR_A_POINT * self._count)
        return trials[line_search(merit, starts, low * _OCTAVE, high * _OCTAVE, negligible)]

    @property
    def _count(self) -> int:
        return sum(len(subset.points) for subset in self.subsets)

    def _usual(self, kernel: KernelLike, scale: np.ndarray | None) -> float:
        if self.epsilon is not None or find_kernel(kernel).reach is None:
            return 1.0 if self.epsilon is None else self.epsilon
        stretched = replace(self.problem, scale=scale).stretched
        usual = [default_epsilon(kernel, stretched(subset.points)) for subset in self.subsets]
        return float(np.median(usual))

    def _best_width(self, kernel: KernelLike, epsilon: float, scale: np.ndarray | None) -> Trial:
        def trial(steps: int) -> Trial:
            return self._trial(kernel, epsilon * 2 ** (steps / _OCTAVE), scale)

        if "epsilon" not in self.asked or find_kernel(kernel).reach is None:
            return trial(0)
        # Validation error, unlike the likelihood, often has several dips.
        octaves = (0, -1) if self._by_likelihood(kernel) else (0, -1, 1, -2, 2, -3, -4, -5)
        return self._along(trial, octaves, -12, 16)

    def _best_scale(self, best: Trial) -> Trial:
        """Stretch an axis at a time, keeping the volume, and go round again while that helps."""
        dimension = self.problem.x.shape[1]
        for _ in tracked(range(3)):
            before = best
            # With two axes, to stretch one is to squeeze the other.
            for axis in tracked(range(dimension if dimension > 2 else dimension - 1)):
                best = self._stretched(best, np.eye(dimension)[axis] - 1 / dimension)
            if best is before:
                break
            best = self._best_width(best.kernel, best.epsilon, best.scale)
        return best

    def _stretched(self, start: Trial, direction: np.ndarray) -> Trial:
        def trial(steps: int) -> Trial:
            scale = start.scale * 2 ** (direction * steps / _OCTAVE)
            return self._trial(start.kernel, start.epsilon, scale) if steps else start

        best = self._along(trial, (0, -1, 1), -4, 4)
        excess, deviance = best.merit
        return best if (excess, deviance + _PRICE_OF_AN_AXIS) < start.merit else start

    def _trial(self, kernel: KernelLike, epsilon: float, scale: np.ndarray | None) -> Trial:
        """These options, with the smoothing that suits them best if that is to be chosen."""
        degree = degree_for(kernel, self.degree)
        spectra = on_threads(
            lambda each: each.spectrum(kernel, degree, epsilon, scale), self.subsets
        )
        is_swept = "smoothing" in self.asked
        score = unlikelihood if self._by_likelihood(kernel) else self._validated

        def best_among(smoothings: np.ndarray) -> Trial:
            squares = score(spectra, smoothings)
            excess = np.maximum(rounding_noise(spectra, smoothings), 1) - 1
            # With neither a width nor smoothing to choose, the conditioning is the points' own.
            if is_swept or find_kernel(kernel).reach is not None:
                excess = np.maximum(excess, self._weakness(spectra, smoothings) - 1)
            excess[np.isnan(excess + squares)] = np.inf
            deviance = self._count * np.log(np.fmax(np.fmin(squares, 1e60), 1e-60))
            freedom = np.mean([each.freedom(smoothings) for each in spectra], 0)
            if is_swept and score is unlikelihood:
                # A weak prior, without which few points are too often taken for nothing but noise.
                deviance -= np.log(np.fmax(freedom, 1e-3))
            i = np.lexsort((deviance, excess))[0]
            merit = float(excess[i]), float(deviance[i])
            return Trial(merit, kernel, degree, epsilon, smoothings[i], scale, freedom[i], spectra)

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
        degree, dimension = degree_for(kernel, self.degree), self.problem.x.shape[1]
        return self.score.is_likelihood and find_kernel(kernel).is_definite(degree, dimension)

    def _validated(self, spectra: Sequence[Spectrum], smoothings: np.ndarray) -> np.ndarray:
        """The mean square of the residuals, over the folds or else leaving one out."""
        if self.folds is not None:
            return spectra[0].folds_left_out(smoothings, self.folds)
        pairs = zip(self.subsets, spectra, strict=True)
        return np.mean([each.left_out(smoothings, subset.shares) for subset, each in pairs], 0)

    def _weakness(self, spectra: Sequence[Spectrum], smoothings: np.ndarray) -> np.ndarray:
        """A width that spans the gaps cannot tell a cluster's points apart, and need not."""
        share = _SHARE_LOST_IN_FLOAT32 if self.problem.inner_dtype == np.float32 else 0
        weaknesses = [
            each.weakness(
                smoothings, subset.surplus + int(share * (len(subset.points) - subset.surplus))
            )
            for subset, each in zip(self.subsets, spectra, strict=True)
        ]
        return np.max(weaknesses, 0)
