"""The iterative fit: what it can take, and who takes its steps."""

import math
from collections.abc import Callable, Hashable
from typing import Any

from jax import Array

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.platform import default_platform
from rbfjax._core.programs.sharding import count_devices
from rbfjax._core.programs.tracing import is_transforming
from rbfjax._core.systems.cardinal import POINTS_ON_A_CPU
from rbfjax._eager.running.batches import compiled_in_batches
from rbfjax._host.progress import part, reached
from rbfjax._inputs.problem import Problem
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.iterative import Equations, IterativeSolver, solve_iteratively
from rbfjax._solve.setting import Setting

# On one device. Time grows as n², and on two cores this many take over half an hour.
_MOST_POINTS_ON_A_CPU = 200_000
_MOST_POINTS_ON_AN_ACCELERATOR = 1_000_000
_SHARE_OF_PREPARING = 0.1


def why_not_iterative(problem: Problem) -> str | None:
    """What stands in the way of an iterative fit, if anything."""
    kernel, (count, dimension) = find_kernel(problem.kernel), problem.x.shape
    if dimension > kernel.most_dimensions:
        return f"{problem.kernel} is definite only in up to {kernel.most_dimensions} dimensions"
    if kernel.least_degree is not None and problem.degree < kernel.least_degree:
        return f"{problem.kernel} is definite only from degree {kernel.least_degree} up"
    is_cpu = default_platform() == "cpu"
    most = _MOST_POINTS_ON_A_CPU if is_cpu else _MOST_POINTS_ON_AN_ACCELERATOR
    if count > (most := int(most * math.sqrt(count_devices()))):
        return f"its time grows as n², so its limit here is {most:,} points, and x has {count:,}"
    return None


def fit_iterative(problem: Problem, epsilon: EitherArray) -> Dense:
    """The dense fit's model, for distinct points, where `why_not_iterative` allows."""
    setting, values = Setting.of(problem, epsilon), problem.inner(problem.y)
    if is_transforming():
        return solve_iteratively(setting, values, compiled_in_batches)
    with part(0, _SHARE_OF_PREPARING):
        equations = Equations.of(setting)
        solver = IterativeSolver.of(equations, _in_plain_batches)
    if callable(problem.kernel) and not solver.preconditioner.is_definite:
        raise ValueError(
            f"kernel is not positive definite at degree {problem.degree}, as the iterative "
            "fit needs; change its sign, raise degree, or use method='dense' or centers="
        )
    with part(_SHARE_OF_PREPARING, 1):
        return equations.model(values, *solver.solve(equations.right_side(values), _watched_loop))


def _in_plain_batches(
    function: Callable[..., Any], static: tuple[Hashable, ...], shared: Any, rows: Any, size: int
) -> Any:
    """A CPU takes small ones, a thread to a core."""
    size = min(size, POINTS_ON_A_CPU) if default_platform() == "cpu" else size
    return compiled_in_batches(function, static, shared, rows, size)


def _watched_loop(share_of: Callable[[Any], Array], step: Callable[[Any], Any], state: Any) -> Any:
    """The host takes the steps, so that they show progress and can be interrupted."""
    while (share := float(share_of(state))) < 1:
        reached(share)
        state = step(state)
    return state
