"""The restricted likelihood: that of the values once their polynomials are taken out."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.library import EitherArray, add_at, constant, library_for, matmul
from rbfjax._core.systems.inverse import log_determinant
from rbfjax._solve.dense import Factorization


class Evidence(NamedTuple):
    """All that the likelihood needs, for a covariance C. That of independent parts adds up."""

    energy: EitherArray  # (columns,): y' C⁻¹ y for each real column of the values.
    log_determinant: EitherArray
    freedom: EitherArray  # The size of C.

    def plus(self, other: "Evidence") -> "Evidence":
        return Evidence(*(own + more for own, more in zip(self, other, strict=True)))

    def likeliest(self, outputs: int) -> EitherArray:
        """The variance (outputs,), in which real and imaginary parts add up."""
        library = library_for(*self)
        energy = library.maximum(self.energy.reshape(-1, outputs).sum(0), 0)
        return energy / library.where(self.freedom > 0, self.freedom, np.nan)

    def log_likelihood(self, variance: EitherArray) -> EitherArray:
        library, energy = library_for(*self, variance), self.energy.reshape(-1, len(variance))
        # Values that the polynomial fits by itself have a variance of zero.
        each = library.maximum(variance / len(energy), float(np.finfo(energy.dtype).tiny) ** 0.5)
        spread = self.freedom * library.log(2 * math.pi * each) + self.log_determinant
        return -(spread[None] + energy / each[None]).sum() / 2


def dense_evidence(
    factorization: Factorization, columns: Array, weights: Array, counts: Array | None = None
) -> Evidence:
    """For values (n, columns) and their weights. Row i stands for `counts[i]` of the data."""
    setting, system = factorization.setting, factorization.system
    # The weights are orthogonal to the polynomials; taking those out first avoids cancellation.
    energy = (system.project(setting.masked(columns)) * weights).sum(0)
    kept = setting.masked(jnp.ones(len(columns), energy.dtype))
    apart = jnp.log(jnp.where(kept > 0, 1, constant(system.matrix).diagonal())).sum()
    volume = log_volume(system.basis, kept if counts is None else counts)
    freedom = kept.sum() - (~system.dropped).sum().astype(energy.dtype)
    return Evidence(energy, log_determinant(system) - apart - volume, freedom)


def log_volume(basis: EitherArray, counts: EitherArray) -> EitherArray:
    """log det Q' Q, with row i of Q there `counts[i]` times, and without its zero columns."""
    library = library_for(basis, counts)
    if not basis.size:
        return library.zeros((), basis.dtype)
    spare = library.diag((basis == 0).all(0).astype(basis.dtype))
    gram = matmul(basis.T, counts[:, None] * basis) + spare
    return 2 * library.log(library.linalg.cholesky(gram).diagonal()).sum()


def evidence_of_repeats(
    offsets: EitherArray, smoothing: EitherArray, kept: EitherArray, groups: np.ndarray
) -> tuple[Evidence, EitherArray]:
    """What merging loses of rows that lie `offsets` (n, columns) from their group's mean.

    Also how many rows each group stands for. Its exact ones can only count as one.
    """
    library, size = library_for(offsets, smoothing, kept), groups.max() + 1

    def total(array: EitherArray) -> EitherArray:
        return add_at(np.zeros(size, offsets.dtype), groups, array.astype(offsets.dtype))

    is_noisy = kept & (smoothing > 0)
    noise = library.where(is_noisy, smoothing, 1)
    trust = library.where(is_noisy, 1 / noise, 0)
    has_exact = total(kept & ~is_noisy) > 0
    is_mean_noisy = ~has_exact & (total(is_noisy) > 0)
    of_means = library.log(library.where(is_mean_noisy, total(trust), 1)).sum()
    energy = (trust[:, None] * library.where(is_noisy[:, None], offsets, 0) ** 2).sum(0)
    freedom = (is_noisy.sum() - is_mean_noisy.sum()).astype(offsets.dtype)
    counts = total(is_noisy) + has_exact.astype(offsets.dtype)
    return Evidence(energy, library.log(noise).sum() + of_means, freedom), counts
