"""What fits miss by on the folds that were kept from them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rbfjax._choosing.folds import check_folds, members
from rbfjax._choosing.leave_one_out import in_given_rows
from rbfjax._choosing.search import settle
from rbfjax._fitting.methods import fit_problem, method_for, reported
from rbfjax._fitting.spacing import default_epsilon
from rbfjax._numerics.arrays import in_precision


def kfold_residuals(x: Any, y: ArrayLike, folds: ArrayLike, **options: Any) -> Array:
    """y[i] minus the fit without the fold of point i, of shape folds.shape + out.

    `folds` labels each point's fold, (n,) or (repeats, n): from `make_folds`, or your own, such as
    the name of a track. `options` are those of `fit`, with any method; a default or "auto" option
    is settled once, on all the points. Rows that `fit` leaves out give NaN.

    >>> x, y = [0.0, 1.0, 2.0, 3.0], [0.0, 5.0, 2.0, 3.0]
    >>> print(kfold_residuals(x, y, ["a", "b", "a", "b"], kernel="linear").round(2))
    [-5.  4. -2.  1.]
    """
    method = method_for(options.pop("method", "auto"), options.get("where"))
    problem, epsilon = settle(x, y, **options)
    count, centers = len(x), options.get("centers")
    if epsilon is None and centers is None:
        epsilon = default_epsilon(problem.kernel, problem.places)

    def missed(fold: np.ndarray) -> Array:
        others = problem.take(np.delete(np.arange(len(problem.x)), fold))
        model = reported(fit_problem(others, epsilon, centers, method))
        return in_precision(problem.y[fold], problem.dtype) - model(problem.x[fold])

    def of_one_dealing(labels: np.ndarray) -> Array:
        parts = members(labels[problem.rows])
        residuals = jnp.concatenate([missed(fold) for fold in parts])
        return in_given_rows(residuals[np.argsort(np.concatenate(parts))], problem, count)

    residuals = [of_one_dealing(labels) for labels in check_folds("folds", folds, count)]
    return jnp.stack(residuals) if np.ndim(folds) == 2 else residuals[0]
