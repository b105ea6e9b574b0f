"""The front door for the likelihood, covariances and samples."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._choosing.retreat import solved_with_care
from rbfjax._choosing.search import with_choices
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.rows import spread
from rbfjax._core.kernels.polynomial import count_terms
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.spacing import default_epsilon
from rbfjax._eager.patches.local_plan import why_not_local
from rbfjax._fitting.posteriors.base import Observations, Posterior
from rbfjax._fitting.posteriors.dense import DensePosterior
from rbfjax._fitting.posteriors.local import LocalPosterior
from rbfjax._fitting.solvers.checks import require_covariance, require_freedom, takes_local
from rbfjax._fitting.solvers.rows import Rows
from rbfjax._host.progress import progress_bar
from rbfjax._inputs.arrays import as_array, owned, require_finite
from rbfjax._inputs.labels import columns_of
from rbfjax._inputs.options import check_choice
from rbfjax._inputs.problem import Problem
from rbfjax._inputs.request import CommonOptions, Request, requested
from rbfjax._models.labelled import by_label

_MOST_POINTS_FOR_AUTO_DENSE = 10_000
_REFUSED = {
    "centers": "a posterior has a centre on every point",
    "lower": "values known only as bounds have no Gaussian posterior",
    "upper": "values known only as bounds have no Gaussian posterior",
}


@by_label
def posterior(
    x: ArrayLike,
    y: ArrayLike,
    *,
    variance: ArrayLike | None = None,
    method: str = "auto",
    **options: Unpack[CommonOptions],
) -> Posterior:
    """The fit of values y (n, *out) at points x (n, d) as a Gaussian process, or kriging.

    The data's covariance is `variance` times the kernel's matrix plus the smoothing, and the
    polynomial has a flat prior. All but "auto" works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        x: The points.
        y: The values. Outputs are independent, and each has its own variance.
        variance: One number or (*out), in the units of y squared. By default, the most likely.
        method: "dense" is exact. "local" works from near neighbours, in up to three dimensions at a
            cost linear in n, and gives nothing joint. "auto" is local above 10,000 points.
        **options: Those of `fit`, but for `centers` and bounds.

    Returns:
        A pytree with `mean`, `std`, `covariance`, `sample`, `draw`, `log_likelihood` and
        `variance`.

    >>> found = posterior([0.0, 1.0, 2.0], [0.0, 2.0, 0.0], kernel="linear")
    >>> print(f"{found.mean(0.5):.2f} {found.std(0.5):.2f} {found.log_likelihood:.2f}")
    1.00 1.00 -3.67
    """
    given: dict[str, Any] = dict(options)
    for name, reason in _REFUSED.items():
        if given.pop(name, None) is not None:
            raise ValueError(f"{reason}; leave out {name}=, or use rbfjax.fit")
    if unknown := given.keys() - CommonOptions.__annotations__.keys():
        raise TypeError(f"posterior() got an unexpected keyword argument {min(unknown)!r}")
    check_choice("method", method, ("auto", "dense", "local"))
    with progress_bar("fitting", show=given.pop("progress", False)):
        request = requested(x, y, method=method, **given)
        checked = None if variance is None else _check_variance(variance, request.problem)
        request = replace(request, method=_method_for(request))
        problem, epsilon = _chosen(request)
        dimension, is_local = problem.x.shape[1], request.method == "local"
        require_covariance(problem.kernel, problem.degree, dimension)
        data = Observations.of(problem.unmasked() if is_local else problem, checked)
        count = len(data.merged.x)
        if variance is None:
            require_freedom(count, dimension, problem.degree)
        epsilon = _default_epsilon(data.merged, is_local) if epsilon is None else epsilon
        rows = Rows(None, None, None, None, count, columns_of(x), None)
        if is_local and count > max(count_terms(dimension, problem.degree), 1):
            return LocalPosterior.of(data, epsilon, rows)
        return DensePosterior.of(data, epsilon, rows)


def _method_for(request: Request) -> str:
    problem, method, count = request.problem, request.method, len(request.problem.x)
    # The likelihood can do without seeing the scale.
    placed = replace(problem, scale=None)
    if method == "auto" and count > _MOST_POINTS_FOR_AUTO_DENSE and not why_not_local(placed):
        return "local"
    is_local = takes_local(
        placed, method, 3, f"a posterior of {count:,} points", "use fewer points"
    )
    return "local" if is_local else "dense"


def _chosen(request: Request) -> tuple[Problem, EitherArray | None]:
    """The options that `fit` would end with."""
    request = with_choices(request)
    problem, epsilon = request.problem, request.epsilon
    if request.automatic & {"epsilon", "smoothing"}:
        model = solved_with_care(request)
        if "smoothing" in request.automatic and not is_traced(model.smoothing):
            problem = replace(problem, smoothing=np.asarray(model.smoothing, float))
        if "epsilon" in request.automatic and epsilon is not None and not is_traced(model.epsilon):
            epsilon = np.asarray(model.epsilon, float)
    return problem, epsilon


def _default_epsilon(problem: Problem, is_local: bool) -> EitherArray:
    if find_kernel(problem.kernel).reach is None:
        return np.ones(())
    if is_local and is_traced(problem.scale) and len(problem.x) > _MOST_POINTS_FOR_AUTO_DENSE:
        raise ValueError(
            "the default epsilon follows the spacing of the scaled points, which takes all pairs "
            "while scale is traced; pass epsilon=1.0, so that scale alone sets the lengths"
        )
    return default_epsilon(problem.kernel, problem.places)


def _check_variance(variance: ArrayLike, problem: Problem) -> EitherArray:
    array, shape = owned(as_array("variance", variance)), problem.y.shape[1:]
    if array.shape not in ((), shape):
        raise ValueError(
            f"variance must be one number, or one an output with shape {shape}, not {array.shape}"
        )
    require_finite("variance", array, "give a finite number")
    if not is_traced(array) and (array <= 0).any():
        raise ValueError(
            f"variance must be positive, not {array.min():g}; None takes the likeliest"
        )
    return spread(array, shape)
