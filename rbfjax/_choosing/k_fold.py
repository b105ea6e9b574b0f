"""What fits miss by on the folds that were kept from them."""

from collections.abc import Callable
from functools import partial
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._choosing.folds import check_folds, members
from rbfjax._choosing.leave_one_out import in_given_rows
from rbfjax._choosing.search import settle
from rbfjax._fitting.methods import FitOptions, fit_problem, method_for, reported
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.spacing import default_epsilon
from rbfjax._host.progress import progress_bar, tracked
from rbfjax._models.labelled import by_label
from rbfjax._models.model import Model
from rbfjax._numerics.arrays import as_array, in_precision


@by_label
def kfold_residuals(
    x: ArrayLike, y: ArrayLike, folds: ArrayLike, **options: Unpack[FitOptions]
) -> Array:
    """y[i] minus the fit without the fold of point i, of shape folds.shape + out.

    `folds` labels each point's fold, (n,) or (repeats, n): from `make_folds`, or your own, such as
    the name of a track. `options` are those of `fit`, with any method; a default or "auto" option
    is settled once, on all the points. Rows that `fit` leaves out give NaN.

    >>> x, y = [0.0, 1.0, 2.0, 3.0], [0.0, 5.0, 2.0, 3.0]
    >>> print(kfold_residuals(x, y, ["a", "b", "a", "b"], kernel="linear").round(2))
    [-5.  4. -2.  1.]
    """
    method = method_for(options.pop("method", "auto"), options.get("where"))
    with progress_bar("validating", show=options.pop("progress", False)):
        problem, epsilon = settle(x, y, **options)
        centers, dealings = (
            options.get("centers"),
            check_folds("folds", folds, len(as_array("x", x))),
        )
        if epsilon is None and centers is None:
            epsilon = default_epsilon(problem.kernel, problem.places)
        fit = partial(fit_problem, epsilon=epsilon, centers=centers, method=method)
        residuals = [
            in_given_rows(_missed(fit, problem, labels), problem, len(as_array("x", x)))
            for labels in tracked(dealings)
        ]
    return jnp.stack(residuals) if np.ndim(folds) == 2 else residuals[0]


def _missed(fit: Callable[[Problem], Model], problem: Problem, labels: np.ndarray) -> Array:
    def of_fold(fold: np.ndarray) -> Array:
        model = reported(fit(problem.take(np.delete(np.arange(len(problem.x)), fold))))
        return in_precision(problem.y[fold], problem.dtype) - model(problem.x[fold])

    parts = members(labels[problem.rows])
    residuals = jnp.concatenate([of_fold(fold) for fold in tracked(parts)])
    return residuals[np.argsort(np.concatenate(parts))]
