"""Which of the dense and the local solver serves, and what both ask of their arguments."""

import numpy as np

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.kernels.polynomial import count_terms
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._eager.patches.local_plan import why_not_local
from rbfjax._eager.running.room import has_room, require_room
from rbfjax._inputs.problem import Problem


def takes_local(problem: Problem, method: str, copies: int, what: str, way_out: str) -> bool:
    """Whether `what` is done locally: on request, or for want of room for the dense `copies`."""
    count, obstacle = len(problem.x), why_not_local(problem)
    if method == "local" and obstacle:
        raise ValueError(f"method='local' does not apply: {obstacle}; use method='dense'")
    if method == "local" or (
        method == "auto" and not obstacle and not has_room(count, problem.inner_dtype, copies)
    ):
        return True
    way_out = f"{way_out} (method='local' does not apply: {obstacle})"
    require_room(
        count, problem.inner_dtype, copies, what, way_out if obstacle else "use method='local'"
    )
    return False


def require_covariance(kernel: KernelLike, degree: int, dimension: int) -> None:
    if isinstance(kernel, str) and not find_kernel(kernel).is_definite(degree, dimension):
        raise ValueError(
            f"kernel {kernel!r} is no covariance with degree {degree} in "
            f"{dimension} dimensions; use its default degree, or another kernel"
        )


def require_freedom(count: int, dimension: int, degree: int) -> None:
    if count <= count_terms(dimension, degree):
        raise ValueError(
            "the polynomial alone fits y, which leaves no variance to estimate; "
            "add points, or lower degree"
        )


def added_noise(smoothing: EitherArray, noise: bool) -> EitherArray:
    """What `noise=` adds to a variance of 1."""
    if noise and smoothing.ndim:
        raise ValueError("the noise at a new point is unknown; give one smoothing for all")
    return smoothing if noise else np.zeros((), smoothing.dtype)
