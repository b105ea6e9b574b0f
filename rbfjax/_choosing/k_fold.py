"""What fits miss by on the folds that were kept from them."""

from dataclasses import replace
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._choosing.leave_one_out import in_given_rows
from rbfjax._choosing.search import with_choices
from rbfjax._core.arrays.precision import in_precision
from rbfjax._eager.layout.spacing import default_epsilon
from rbfjax._eager.running.reporting import reported
from rbfjax._fitting.methods import solved
from rbfjax._host.progress import progress_bar, tracked
from rbfjax._inputs.request import FitOptions, Request, requested
from rbfjax._inputs.scores import check_folds, members
from rbfjax._models.labelled import by_label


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
    with progress_bar("validating", show=options.pop("progress", False)):
        request = with_choices(requested(x, y, **options))
        problem, dealings = request.problem, check_folds("folds", folds, request.count)
        if request.epsilon is None and request.centers is None:
            request = replace(request, epsilon=default_epsilon(problem.kernel, problem.places))
        residuals = [
            in_given_rows(_missed(request, labels), request) for labels in tracked(dealings)
        ]
    return jnp.stack(residuals) if np.ndim(folds) == 2 else residuals[0]


def _missed(request: Request, labels: np.ndarray) -> Array:
    problem = request.problem

    def of_fold(fold: np.ndarray) -> Array:
        others = problem.take(np.delete(np.arange(len(problem.x)), fold))
        model = reported(solved(replace(request, problem=others)))
        return in_precision(problem.y[fold], problem.dtype) - model(problem.x[fold])

    parts = members(labels[problem.rows])
    residuals = jnp.concatenate([of_fold(fold) for fold in tracked(parts)])
    return residuals[np.argsort(np.concatenate(parts))]
