"""Which of the dense and the local solver serves, and what both ask of their arguments."""

from dataclasses import replace

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._fitting.local.fit import why_not_local
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.repeats import merge_repeats
from rbfjax._fitting.room import has_room, require_room
from rbfjax._kernels.polynomial import count_terms
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._numerics.arrays import as_array, require_finite
from rbfjax._numerics.points import is_traced
from rbfjax._numerics.rows import where_rows


def takes_local(problem: Problem, method: str, copies: int, what: str, way_out: str) -> bool:
    """Whether `what` is done locally: on request, or for want of room for the dense `copies`."""
    count, obstacle = len(problem.x), why_not_local(problem)
    if method == "local" and obstacle:
        raise ValueError(f"method='local' does not apply: {obstacle}; use method='dense'")
    if method == "local" or (
        method == "auto" and not obstacle and not has_room(count, problem.dtype, copies)
    ):
        return True
    way_out = f"{way_out} (method='local' does not apply: {obstacle})"
    require_room(count, problem.dtype, copies, what, way_out if obstacle else "use method='local'")
    return False


def checked_values(
    y: ArrayLike, count: int, given: Problem | None, kept: Array | None = None
) -> Array:
    """Values for the user's `count` rows, masked and merged as the points of `given` were.

    `kept` is a mask that was traced when the solver was made; then no rows were merged.
    """
    values = as_array("y", y, allow_complex=True)
    if values.shape[:1] != (count,) or values.size == 0:
        raise ValueError(
            f"y must have values for each of the {count} points, not shape {values.shape}"
        )
    rows = np.arange(count) if given is None else given.rows
    if not is_traced(values, kept):
        is_used = np.zeros(count, bool)
        is_used[rows] = True if kept is None else np.asarray(kept)[: len(rows)]
        cure = "mend the data, or factorize the other points"
        require_finite("y", where_rows(is_used, values, 0), cure)
    if given is None:
        return values
    return merge_repeats(replace(given, y=values[rows])).y if kept is None else values[rows]


def require_covariance(
    kernel: KernelLike, degree: int, shape: tuple[int, int], smoothing: Array, *, noise: bool
) -> None:
    """Raise unless a standard deviation means something, for points of this shape."""
    count, dimension = shape
    if isinstance(kernel, str) and not find_kernel(kernel).is_definite(degree, dimension):
        raise ValueError(
            f"kernel {kernel!r} is no covariance with degree {degree} in "
            f"{dimension} dimensions; use its default degree, or another kernel"
        )
    if noise and smoothing.ndim:
        raise ValueError("the noise at a new point is unknown; give one smoothing for all")
    if count <= count_terms(dimension, degree):
        raise ValueError("the polynomial alone fits y, which leaves no variance to estimate")
