"""A length for every axis at once, and the smoothing, by descent on the restricted likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbfjax._choosing.subsets import Subset
from rbfjax._core.kernels.polynomial import count_terms
from rbfjax._core.kernels.radial import Kernel
from rbfjax._core.systems.algebra import shifted
from rbfjax._core.systems.bordered import factorized, projected
from rbfjax._eager.host.sums import squares_between

# How far a length may go from the spread of its axis. At the far end the axis does nothing.
_SHORTEST, _LONGEST = 1e-2, 1e5
# The most that it may shrink a polynomial's term by, which a fit would otherwise drop.
_MOST_SHRINKING = 1e3
# Smoothing, beside a kernel's size. The least keeps the system well enough conditioned.
_LEAST_NOISE, _FIRST_NOISE, _MOST_NOISE = 1e-11, 1e-3, 10.0
_MOST_STEPS = 80
# A step that gains less than this in -2 ln likelihood ends the descent.
_NEGLIGIBLE = 0.01


class Lengths(NamedTuple):
    deviance: float  # -2 ln likelihood, but for a constant of the data and the degree.
    scale: np.ndarray  # (d,), for an epsilon of 1.
    smoothing: float


@dataclass(frozen=True, eq=False)
class Descent:
    """Its unknowns are the logarithms of each length over `spreads`, and of the smoothing."""

    subsets: Sequence[Subset]
    kernel: Kernel
    degree: int
    spreads: np.ndarray
    is_noisy: bool  # Whether smoothing is to be chosen.

    def run(self, start: Lengths | None = None) -> Lengths:
        from scipy.optimize import minimize

        dimension = len(self.spreads)
        noises = np.log([_LEAST_NOISE, _MOST_NOISE if self.is_noisy else _LEAST_NOISE])
        longest = _MOST_SHRINKING ** (1 / self.degree) if self.degree > 0 else _LONGEST
        limits = np.array([*[np.log([_SHORTEST, longest])] * dimension, noises])
        # A typical pair of points starts about one length apart.
        first = np.append(np.full(dimension, (2 * dimension) ** 0.5), _FIRST_NOISE)
        if start is not None:
            first = np.append(start.scale / self.spreads, start.smoothing)
        count = sum(len(subset.points) for subset in self.subsets)

        def per_point(logs: np.ndarray) -> tuple[float, np.ndarray]:
            deviance, slopes = self._deviance(logs)
            return deviance / count, slopes / count

        found = minimize(
            per_point,
            np.log(first).clip(*limits.T),
            jac=True,
            method="L-BFGS-B",
            bounds=limits,
            options={
                "maxfun": _MOST_STEPS,
                "maxcor": 30,
                "ftol": _NEGLIGIBLE / count / 10,
                "gtol": 0.05 / count,
            },
        )
        return Lengths(count * found.fun, self._scale(found.x), float(np.exp(found.x[-1])))

    def _scale(self, logs: np.ndarray) -> np.ndarray:
        lengths = np.exp(logs[:-1])
        # A scale-free kernel has no width to find, and a given smoothing must keep its meaning.
        return self.spreads * lengths * (1 if self.kernel.reach else np.mean(lengths**-2) ** 0.5)

    @np.errstate(all="ignore")
    def _deviance(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        parts = [
            self._of_subset(each, self._scale(logs), np.exp(logs[-1])) for each in self.subsets
        ]
        freedom, values, both = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        (energy, determinant), (by_energy, by_determinant) = values, both
        deviance = freedom * np.log(energy / freedom) + determinant
        slopes = freedom * by_energy / energy + by_determinant
        if not self.kernel.reach:
            rates = np.exp(-2 * logs[:-1])
            slopes[:-1] -= slopes[:-1].sum() * rates / rates.sum()
        if not np.isfinite(deviance + slopes.sum()):
            return 1e3 * freedom, np.zeros_like(logs)
        return deviance, slopes

    def _of_subset(
        self, subset: Subset, scale: np.ndarray, smoothing: float
    ) -> tuple[int, np.ndarray, np.ndarray]:
        """The freedom; the energy and the log-determinant; and the slopes (2, d + 1) of those."""
        from scipy.linalg import lapack

        points, trust = subset.points / scale, subset.trust[:, None] * subset.trust
        squares = squares_between(points, points)
        noise = subset.trust**2 * subset.smoothing + smoothing
        matrix = shifted(trust * self.kernel(squares), noise)
        basis = subset.basis[:, : subset.is_settled[: count_terms(len(scale), self.degree)].sum()]
        system = factorized(matrix, basis, "cholesky")
        lower = lapack.dpotri(system.factors, lower=True)[0]
        inverse = projected(lower + np.tril(lower, -1).T, basis, 0.0)(0.0)
        columns = system.project(subset.trust[:, None] * subset.columns)
        weights, changes = system.weights(columns), trust * self.kernel.profiles[1](squares)
        np.fill_diagonal(changes, 0)

        def slopes(by_matrix: np.ndarray) -> np.ndarray:
            pairs = by_matrix * changes
            by_axis = pairs.sum(0) @ points**2 - (points * (pairs @ points)).sum(0)
            return np.append(-4 * by_axis, smoothing * by_matrix.trace())

        outputs = columns.shape[1]
        values = (columns * weights).sum() / outputs, system.log_determinant
        both = slopes(-weights @ weights.T / outputs), slopes(inverse)
        return len(basis) - basis.shape[1], np.array(values), np.array(both)
