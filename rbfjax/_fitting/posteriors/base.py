"""What the dense and the local posterior share."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.rows import spread
from rbfjax._core.kernels.elementary import root
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.merging import merge_groups
from rbfjax._eager.layout.repeats import find_repeats, warn_of_conflicts
from rbfjax._inputs.problem import Problem
from rbfjax._models.model import Model
from rbfjax._models.status import Status
from rbfjax._solve.likelihood import Evidence, evidence_of_repeats


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What the data say of a function, with the kernel read as a covariance: a pytree."""

    log_likelihood: Array
    """The restricted log-likelihood of the data: one number, summed over the outputs."""

    # The square root of the variance, which float32 can hold wherever it can hold the values.
    _amplitude: Array

    @property
    def variance(self) -> Array:
        """What multiplies the kernel and the smoothing, (*out): as given, or the likeliest."""
        return self._amplitude**2

    @property
    def mean(self) -> Model:
        """The model that `fit` gives."""
        raise NotImplementedError

    def std(self, points: ArrayLike, *, noise: bool = False) -> Array:
        """The standard deviation (..., *out) at points (..., d).

        With `noise`, it is that of a new measurement, and not of the function under it.
        """
        raise NotImplementedError

    def covariance(self, points: ArrayLike, *, noise: bool = False) -> Array:
        """The covariance (m, m, *out) between points (m, d). The outputs are independent."""
        raise _needs_dense("covariance")

    def sample(self, key: Array, points: ArrayLike, count: int) -> Array:
        """Joint samples (count, m, *out) of the function at points (m, d), in m³ steps."""
        raise _needs_dense("sample")

    def draw(self, key: Array) -> Model:
        """One whole function, as a model, for a named kernel that decays."""
        raise _needs_dense("draw")

    def __repr__(self) -> str:
        return f"Posterior(log_likelihood={self.log_likelihood})"


class Observations(NamedTuple):
    given: Problem
    merged: Problem  # With one point for each place.
    groups: np.ndarray | None  # Which of those each given point went into, if any were merged.
    variance: EitherArray | None  # (*out), as given.

    @classmethod
    def of(cls, given: Problem, variance: EitherArray | None) -> Self:
        if is_traced(given.x):
            return cls(given, given, None, variance)
        groups = find_repeats(given, by_values=not is_traced(given.y))
        if groups.max() + 1 == len(groups):
            return cls(given, given, None, variance)
        if given.kept is None:
            warn_of_conflicts(given.y, given.smoothing, given.rows, groups)
        return cls(given, merge_groups(given, groups), groups, variance)

    def repeats(self) -> tuple[Evidence | None, EitherArray]:
        """What merging lost of the evidence, and how many rows each place stands for."""
        given = self.given
        if self.groups is None:
            return None, np.ones(len(given.x), given.inner_dtype)
        offsets = to_columns(given.inner(given.y) - given.inner(self.merged.y)[self.groups])
        kept = np.ones(len(given.x), bool) if given.kept is None else given.kept
        smoothing = spread(given.inner(given.smoothing), kept.shape)
        return evidence_of_repeats(offsets, smoothing, kept, self.groups)

    def summary(self, evidence: Evidence, code: EitherArray) -> tuple[EitherArray, EitherArray]:
        """The log-likelihood and the amplitude, in the user's precision; NaN after a failure."""
        given, shape = self.given, self.given.y.shape[1:]
        is_sound = code < Status.INACCURATE.value
        if self.variance is None:
            variance = evidence.likeliest(math.prod(shape))
        else:
            variance = given.inner(self.variance).reshape(-1)
            is_sound &= (variance > 0).all()
        library = library_for(is_sound, variance, *evidence)
        # A product, unlike a selection, takes the NaN into derivatives too.
        factor = library.where(is_sound, 1, np.nan).astype(variance.dtype)
        likelihood, amplitude = evidence.log_likelihood(variance), root(variance).reshape(shape)
        return (factor * likelihood).astype(given.dtype), (factor * amplitude).astype(given.dtype)


def no_covariance(problem: Problem) -> ValueError:
    return ValueError(
        f"the kernel is no covariance with degree {problem.degree} at these points, since its "
        "matrix is not positive definite; check its sign, raise degree, add smoothing or use a "
        "named kernel"
    )


def _needs_dense(name: str) -> ValueError:
    return ValueError(
        f"{name} needs the joint distribution, and a local posterior knows only each place's own; "
        "use method='dense', on the points around if they are too many"
    )
