"""Scores for any amount of smoothing, from one eigendecomposition, on the host in float64.

Off the polynomials the system is V diag(values + smoothing) V', so smoothing only shifts the
eigenvalues. With H its inverse and w = H y, the fit without some rows S misses them by
(H[S, S])⁻¹ w[S], and the likelihood needs only y'w and the determinant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from rbfjax._core.systems.bordered import project, projected

# Float64 could go further, but beyond this the weights have few digits left.
_WORST_CONDITION = 1e13
# Rounding in a sum of weighted kernels may reach this share of what a fit is allowed to miss by.
_SHARE_OF_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Of n points, with m = n less the polynomial's terms. Results have an entry a smoothing."""

    values: np.ndarray  # (m,)
    vectors: np.ndarray  # (n, m)
    components: np.ndarray  # (m, columns): the data along each vector.
    trust: np.ndarray  # (n,): the square root of how many rows of the data each point stands for.
    size: float  # The largest entry of the matrix.
    eps: float  # Of the precision that the fit will be made in.

    @classmethod
    def of(
        cls,
        matrix: np.ndarray,
        basis: np.ndarray,
        columns: np.ndarray,
        trust: np.ndarray,
        eps: float,
    ) -> Self:
        """For an orthonormal `basis` of the polynomials times `trust`."""
        # A mean of several rows takes less smoothing; this scaling makes it the same for all again.
        matrix = trust[:, None] * matrix * trust
        size = float(abs(matrix).max())
        if not 0 < size < np.inf:
            # A kernel that overflows or vanishes explains nothing.
            matrix, size = np.zeros_like(matrix), 1.0
        free_part = projected(matrix / size, basis, 0.0)(0.0)
        # Lifted above all the others, the polynomials' vectors cannot mix with any.
        lift = 1 + 2 * np.linalg.norm(free_part)
        values, vectors = np.linalg.eigh(free_part + lift * basis @ basis.T)
        free = len(basis) - basis.shape[1]
        values, vectors = size * values[:free], vectors[:, :free]
        return cls(
            values, vectors, vectors.T @ project(basis, trust[:, None] * columns), trust, size, eps
        )

    @property
    def power(self) -> np.ndarray:
        return (self.components**2).mean(1)

    def inverses(self, smoothings: np.ndarray) -> np.ndarray:
        """The eigenvalues (m, smoothings) of H, as far as the fit's precision can tell them."""
        blur = self.size * self.eps * len(self.trust) ** 0.5 / 2
        shifted = self.values[:, None] + smoothings
        return 1 / np.where(abs(shifted) < blur, blur, shifted)

    def freedom(self, smoothings: np.ndarray) -> np.ndarray:
        """The effective number of parameters, without the polynomial."""
        return self.values @ self.inverses(smoothings)

    def weakness(self, smoothings: np.ndarray, excused: int = 0) -> np.ndarray:
        """Above 1 where more eigenvalues than are excused lie too near rounding to trust."""
        count, largest = len(self.trust), abs(self.values).max() / self.size
        floor = max(self.eps * (2 * count**0.5 + largest), count / _WORST_CONDITION)
        if excused >= len(self.values):
            return np.zeros(len(smoothings))
        shifted = np.partition(abs(self.values + smoothings[:, None]), excused)[:, excused]
        return floor / np.maximum(shifted / self.size, 1e-30)

    def left_out(self, smoothings: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
        """The mean square of the leave-one-out residuals, each counting by its share (n,)."""
        inverses, squared = self.inverses(smoothings), self.vectors**2
        # Without a point that alone settles a term of the polynomial there is no fit to speak of.
        is_spare = squared.sum(1) > 1e-5
        weights = sum((self.vectors @ (c[:, None] * inverses)) ** 2 for c in self.components.T)
        diagonal = (squared @ inverses * self.trust[:, None])[is_spare]
        squares = np.asarray(weights)[is_spare] / diagonal**2 / self.components.shape[1]
        return np.average(squares, 0, None if shares is None else shares[is_spare])

    def folds_left_out(self, smoothings: np.ndarray, folds: Sequence[np.ndarray]) -> np.ndarray:
        """The mean square of the residuals when each fold, a list of rows, is left out."""

        def of_fold(rows: np.ndarray, inverses: np.ndarray) -> float:
            weighted = self.vectors[rows] * inverses
            try:
                missed = np.linalg.solve(
                    weighted @ self.vectors[rows].T, weighted @ self.components
                )
            except np.linalg.LinAlgError:
                return np.inf
            return float(((missed / self.trust[rows, None]) ** 2).mean(1).sum())

        totals = [
            sum(of_fold(rows, each) for rows in folds) for each in self.inverses(smoothings).T
        ]
        return np.array(totals) / sum(map(len, folds))


def unlikelihood(spectra: Sequence[Spectrum], smoothings: np.ndarray) -> np.ndarray:
    """A variance that falls as the restricted likelihood of independent subsets rises."""
    precisions = np.concatenate([abs(each.inverses(smoothings)) for each in spectra])
    power = np.concatenate([each.power for each in spectra])
    return power @ precisions / len(power) * np.exp(-np.log(precisions).mean(0))


def rounding_noise(spectra: Sequence[Spectrum], smoothings: np.ndarray) -> np.ndarray:
    """Above 1 where the weights are so large that rounding shows in the fit."""
    # A fit's tolerance follows the range of the values, which is about four times their RMS.
    spread = 4 * np.mean([each.power.mean() for each in spectra]) ** 0.5 + 1e-300
    terms = [each.power @ (each.size * each.inverses(smoothings)) ** 2 for each in spectra]
    return spectra[0].eps ** (2 / 3) * np.max(terms, 0) ** 0.5 / (_SHARE_OF_TOLERANCE * spread)
