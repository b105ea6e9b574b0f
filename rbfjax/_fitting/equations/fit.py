"""One model that meets a list of linear conditions."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.points import lies_far
from rbfjax._core.arrays.precision import cast
from rbfjax._core.arrays.rows import joined
from rbfjax._core.kernels.functionals import (
    require_smooth,
)
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.programs.float64 import in_float64, inner_dtype
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.spacing import default_epsilon, gentlest_epsilon, is_scale_free
from rbfjax._eager.running.placing import on_device, on_host
from rbfjax._eager.running.reporting import reported
from rbfjax._eager.running.room import require_room
from rbfjax._fitting.equations.conditions import Condition, in_blocks, read_conditions
from rbfjax._fitting.precision import in_dtype
from rbfjax._host.warnings import warn
from rbfjax._inputs.labels import in_order
from rbfjax._inputs.options import check_one_epsilon, refuse_automatic
from rbfjax._inputs.problem import Problem, pose
from rbfjax._models.labelled import with_columns
from rbfjax._models.status import Status
from rbfjax._models.sums.collocation import Collocation
from rbfjax._solve.equations.conditions import solve_conditions
from rbfjax._solve.setting import Setting

# Derivatives need a flatter kernel than values do: this many times its usual width. A Gaussian,
# which a user's own kernel may be, loses its digits soonest.
_WIDENING, _GAUSSIAN_WIDENING = 7.0, 3.0
_NARROWINGS = (1.0, 1.5, 2.25)
_MOST_MISS_OF_WAVES = 0.15


def fit_equations(
    conditions: Iterable[Condition],
    *,
    kernel: KernelLike = "multiquadric",
    epsilon: ArrayLike | None = None,
    degree: int | None = None,
    smoothing: ArrayLike = 0.0,
    scale: ArrayLike | None = None,
) -> Collocation:
    """The model that meets each condition `(operator, points, values)`, by a dense solve.

    `operator(f, p)` gives one number from a function f and a point p (d,), and is linear in f. It
    must come to `values`, (n, *out) or one number, at `points` (n, d). The options are those of
    `fit`, but `smoothing` is one number or one a condition, and the default width is greater. The
    kernel needs twice as many derivatives at its centre as the operators take.

    >>> import jax
    >>> bend, value = lambda f, p: jax.hessian(f)(p)[0, 0], lambda f, p: f(p)
    >>> inside, ends = np.linspace(0, 1, 9), np.array([0.0, 1.0])
    >>> sag = fit_equations([(bend, inside, 2.0), (value, ends, 0.0)])
    >>> print(f"{sag(0.5):.2f}")
    -0.25
    """
    refuse_automatic(
        "fit_equations cannot choose",
        kernel=kernel,
        epsilon=epsilon,
        smoothing=smoothing,
        scale=scale,
    )
    find_kernel(kernel)
    rows, dtype, is_sound, columns = read_conditions(conditions, smoothing)
    scale = in_order("scale", scale, columns)
    order = max(each.functionals.order for each in rows)
    is_sound &= require_smooth(kernel, 2 * order, f"to meet an operator of order {order}")
    count = sum(len(each.values) for each in rows)
    require_room(
        count, inner_dtype(dtype), 5, f"a fit of {count:,} conditions", "use rbfjax.stencils"
    )

    blocks = in_blocks(rows)
    sites = joined(block.functionals.by_site().sites.rounded for block in blocks)
    problem = pose(sites, np.zeros(len(sites)), kernel=kernel, degree=degree, scale=scale)
    problem = replace(problem, dtype=dtype)
    is_exact = not is_traced(smoothing) and not np.any(smoothing)
    given = [(block.functionals.tensors, block.values, block.smoothing) for block in blocks]
    is_far = lies_far(problem.x)

    def solve(problem: Problem, epsilon: Array, given: Any, is_sound: Any) -> tuple[Any, Array]:
        setting = Setting.of(problem, epsilon)
        model, miss = solve_conditions(setting, cast(given, problem.inner_dtype), is_sound)
        return in_dtype(model, dtype, is_far), on_host(miss).astype(dtype)

    for tried in _epsilons(problem, epsilon, order, is_exact):
        model, miss = on_device(in_float64(solve, problem, tried, given, is_sound))
        if is_traced(model) or model.status != Status.INACCURATE:
            break
    model = with_columns(model, columns)
    if is_traced(model) or model.status != Status.OK:
        return reported(model)
    if is_exact and float(miss) > _MOST_MISS_OF_WAVES:
        warn(
            "the conditions leave the solution undetermined, or are too sparse to settle it: those "
            f"of a smooth test function gave it back {float(miss):.0%} wrong; give every part of "
            "the boundary a condition, add points, or lower epsilon"
        )
    return model


def _epsilons(
    problem: Problem, epsilon: ArrayLike | None, order: int, is_exact: bool
) -> Iterator[Array]:
    """What to try until a solve keeps its accuracy, which rough values can take from a flat one."""
    kernel = find_kernel(problem.kernel)
    if epsilon is not None:
        yield check_one_epsilon(epsilon)
    elif is_exact and is_scale_free(problem):
        yield gentlest_epsilon(problem.places)
    elif kernel.power or order == 0:
        yield default_epsilon(problem.kernel, problem.places)
    else:
        usual = default_epsilon(problem.kernel, problem.places)
        is_gaussian = callable(problem.kernel) or problem.kernel == "gaussian"
        widest = usual / (_GAUSSIAN_WIDENING if is_gaussian else _WIDENING)
        yield from (widest * narrowing for narrowing in _NARROWINGS)
