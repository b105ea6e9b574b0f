"""The front door for fitting: checks the input, picks a method and reports the outcome."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rbfjax._arrays import as_points, require_finite
from rbfjax._dense import Dense
from rbfjax._fitting.exact import fit_exact
from rbfjax._fitting.least_squares import fit_least_squares
from rbfjax._fitting.limits import require_room
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.repeats import merge_repeats
from rbfjax._fitting.spacing import default_epsilon, dense_epsilon
from rbfjax._kernels import KernelLike
from rbfjax._local import fit_local, why_not_local
from rbfjax._options import check_epsilon, check_method, check_one_epsilon
from rbfjax._points import is_traced
from rbfjax._select.search import automatic, fit_with_care, settle
from rbfjax._sharding import mesh_of
from rbfjax._status import Status, nan_if_failed, warn

MOST_POINTS_FOR_AUTO_DENSE = 2000


def fit(
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernel: KernelLike = "thin_plate_spline",
    epsilon: ArrayLike | str | None = None,
    degree: int | None = None,
    smoothing: ArrayLike | str = 0.0,
    centers: ArrayLike | None = None,
    method: str = "auto",
    scale: ArrayLike | str | None = None,
    missing: str = "raise",
    score: ArrayLike | str = "likelihood",
) -> Any:
    """Fit a smooth function to values y (n, *out) at points x (n, d), or (n,) in one dimension.

    Args:
        x: The points. Give map coordinates as float64 NumPy arrays, even when JAX is in float32.
        y: The values, real or complex.
        kernel: A kernel's name, or a JAX function of the distance times `epsilon`.
        epsilon: The inverse width. By default it follows from the spacing of the points, or is 1
            for kernels with no shape. With `centers`, it may be one a centre.
        degree: Of the polynomial added to the sum; -1 for none. By default, the kernel's own.
        smoothing: Added to the diagonal: one number, or one a point. 0 passes through the data.
        centers: Other centres (m, d) than the points, fitted by least squares.
        method: "dense" for the exact global solve, "lstsq" for its pseudo-inverse, "local" for
            smoothly blended local fits at a cost linear in n. "auto" is dense up to 2,000 points
            and local above, where local applies.
        scale: Divides each axis before distances are taken: (d,), or a (d, d) matrix.
        missing: "drop" leaves out rows that hold NaN. Masked rows are always left out.
        score: Any of `kernel`, `epsilon`, `smoothing` and `scale` may be "auto", outside `jax.jit`.
            It is then chosen by restricted "likelihood", by leave-one-out error ("loo"), or by
            the error over folds from `make_folds`, and can be read from the model.

    Returns:
        A model: an immutable pytree, called with points (..., d). Under `jax.jit` a failed fit
        cannot raise, so it gives NaN, and `model.status` says why.

    >>> model = fit([[0, 0], [1, 0], [0, 1], [1, 1]], [0.0, 1.0, 1.0, 3.0])
    >>> print(f"{model([0.5, 0.5]):.2f}")
    1.25
    """
    fit_with = partial(fit_problem, centers=centers, method=check_method(method))
    options = {"kernel": kernel, "epsilon": epsilon, "smoothing": smoothing, "scale": scale}
    problem, epsilon = settle(
        x, y, score, degree=degree, centers=centers, missing=missing, **options
    )
    with mesh_of(x, y):
        return reported(fit_with_care(fit_with, problem, epsilon, automatic(options)))


def fit_problem(problem: Problem, epsilon: Any, centers: Any, method: str) -> Any:
    """The model for a checked problem, with its status set but not yet acted on."""
    if centers is not None:
        return _fit_centers(problem, epsilon, centers, method)
    if epsilon is not None:
        epsilon = check_one_epsilon(epsilon)

    method = _choose_method(problem, method)
    merged = problem if method == "lstsq" else merge_repeats(problem, by_values=True)
    model: Any
    if method == "local":
        model = fit_local(merged, epsilon)
    else:
        epsilon = dense_epsilon(merged) if epsilon is None else epsilon
        model = fit_exact(merged, epsilon, "pseudo-inverse" if method == "lstsq" else None)
    if merged is problem or problem.smoothing.ndim:
        return model
    # Merging divides the smoothing among a place's rows; the record is of what was asked for.
    return replace(model, smoothing=jnp.asarray(problem.smoothing, problem.dtype))


def _choose_method(problem: Problem, method: str) -> str:
    """Settle "auto", and refuse at once a method that cannot do this problem."""
    count, obstacle = len(problem.x), why_not_local(problem)
    if method == "auto":
        method = "dense" if obstacle or count <= MOST_POINTS_FOR_AUTO_DENSE else "local"
    if method == "local":
        if obstacle:
            raise ValueError(
                f"method='local' does not apply: {obstacle}; use method='dense', which needs about "
                f"{3 * count**2 * problem.dtype.itemsize / 1e9:,.2g} GB, or centers="
            )
        return method
    way_out = "use method='local', or fewer centres with centers="
    if obstacle:
        way_out = f"use fewer centres with centers= (the local fit does not apply: {obstacle})"
    copies = 6 if method == "lstsq" else 3
    require_room(count, problem.dtype, copies, f"a dense fit of {count:,} points", way_out)
    return method


def _fit_centers(problem: Problem, epsilon: Any, centers: Any, method: str) -> Dense:
    if method == "local":
        raise ValueError("centers= makes a least-squares fit, not a local one; leave out method=")
    points = as_points("centers", centers, problem.x.shape[1])
    require_finite("centers", points)
    count = len(points)
    require_room(count, problem.dtype, 16, f"a fit of {count:,} centers", "use fewer centers")
    if epsilon is None:
        spaced = points if count > 1 else problem.x
        epsilon = default_epsilon(problem.kernel, problem.stretched(spaced))
    return fit_least_squares(problem, points, check_epsilon(epsilon, count))


def reported(model: Any) -> Any:
    """Act on a new model's status: warn or raise if it can be seen, and else let failure be NaN."""

    def is_weights(path: Any) -> bool:
        return getattr(path[-1], "name", None) == "weights"

    if is_traced(model):
        return jax.tree.map_with_path(
            lambda path, leaf: nan_if_failed(leaf, model.code) if is_weights(path) else leaf, model
        )
    weights = (leaf for path, leaf in jax.tree.leaves_with_path(model) if is_weights(path))
    if model.status >= Status.INACCURATE and not all(np.isfinite(w).all() for w in weights):
        raise np.linalg.LinAlgError(
            "the system is singular or overflows; add smoothing, use the kernel's default degree, "
            "bring the distances nearer to 1 with scale=, or try method='lstsq'"
        )
    if model.status != Status.OK:
        warn(model.status)
    return model
