"""The data and all the options of a fit, checked and posed."""

from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.kernels.radial import KernelLike
from rbfjax._core.programs.tracing import is_traced
from rbfjax._inputs.arrays import as_points, require_finite
from rbfjax._inputs.options import automatic, check_epsilon, check_method, check_one_epsilon
from rbfjax._inputs.problem import Problem, pose
from rbfjax._inputs.scores import Score, check_score

# What stands in for each option until it is chosen.
_BLANKS = {"kernel": "multiquadric", "epsilon": None, "smoothing": 0.0, "scale": None}
MASKING_METHODS = ("dense", "lstsq")


class CommonOptions(TypedDict, total=False):
    """The options of `fit` that do not decide the kind of model."""

    kernel: KernelLike
    epsilon: ArrayLike | str | None
    degree: int | None
    smoothing: ArrayLike | str
    scale: ArrayLike | str | None
    missing: str
    where: ArrayLike | None
    score: ArrayLike | str
    progress: bool


class FitOptions(CommonOptions, total=False):
    centers: ArrayLike | None
    method: str


class BoundedOptions(FitOptions, total=False):
    lower: ArrayLike | None
    upper: ArrayLike | None


@dataclass(frozen=True, eq=False)
class Request:
    problem: Problem
    epsilon: EitherArray | None  # None for the default.
    centers: EitherArray | None
    method: str
    automatic: frozenset[str]  # The options that are "auto", for which blanks stand until chosen.
    score: Score
    degree: int | None  # As given, since a chosen kernel may bring its own.
    count: int  # Of the user's rows.
    # (n, 2): the least and the most in each row that has no value, and infinite in the others.
    bounds: EitherArray | None = None

    @property
    def data(self) -> Problem:
        """The rows that have values."""
        if self.bounds is None or is_traced(self.bounds):
            return self.problem
        if not len(rows := np.flatnonzero(np.isinf(self.bounds).all(1))):
            raise ValueError("'auto' chooses by the rows that have values, and all are bounds")
        return self.problem.take(rows)


def requested(
    x: EitherArray,
    y: ArrayLike,
    *,
    centers: ArrayLike | None = None,
    method: str = "auto",
    score: ArrayLike | str = "likelihood",
    **options: Any,
) -> Request:
    """For the arguments of `fit`."""
    method, asked = method_for(method, options.get("where")), frozenset(automatic(options))
    if centers is not None and asked:
        raise ValueError(
            f"{max(asked)}='auto' validates fits with a centre on every point, so it cannot go "
            "with centers=; give it yourself, comparing candidates by loo_residuals"
        )
    options |= {name: _BLANKS[name] for name in asked}
    epsilon = options.pop("epsilon", None)
    problem = pose(x, y, takes_mask=True, **options)
    if centers is not None:
        if method in ("local", "iterative"):
            raise ValueError(
                f"centers= makes a least-squares fit, not the {method} one; leave out method="
            )
        centers = as_points("centers", centers, problem.x.shape[1])
        require_finite("centers", centers)
    if epsilon is not None:
        epsilon = (
            check_one_epsilon(epsilon) if centers is None else check_epsilon(epsilon, len(centers))
        )
    degree = None if options.get("degree") is None else problem.degree
    return Request(
        problem, epsilon, centers, method, asked, check_score(score, len(x)), degree, len(x)
    )


def method_for(method: object, where: object) -> str:
    """The checked method. A mask that is traced needs one whose shapes do not depend on it."""
    method = check_method(method)
    if method in MASKING_METHODS or where is None or not is_traced(where):
        return method
    if method != "auto":
        raise ValueError(
            f"method={method!r} must see where= to lay out its work, and here it is traced; "
            "use method='dense', or give the mask as a NumPy array"
        )
    return "dense"
