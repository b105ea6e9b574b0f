"""One model that meets a list of linear conditions."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import lies_far
from rbfjax._core.arrays.precision import cast
from rbfjax._core.arrays.rows import joined
from rbfjax._core.kernels.functionals import require_smooth
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.programs.float64 import has_float64, in_float64, inner_dtype
from rbfjax._core.programs.tracing import is_compiling, is_traced
from rbfjax._eager.layout.spacing import default_epsilon, gentlest_epsilon, is_scale_free
from rbfjax._eager.layout.units import unlike_units
from rbfjax._eager.running.placing import on_device
from rbfjax._eager.running.reporting import reported
from rbfjax._eager.running.room import require_room
from rbfjax._fitting.equations.conditions import (
    Condition,
    Data,
    check_conditions,
    in_blocks,
    read_conditions,
    without_repeats,
)
from rbfjax._fitting.equations.midpoints import find_midpoints
from rbfjax._fitting.equations.operators import Operator
from rbfjax._fitting.precision import in_dtype
from rbfjax._host.warnings import warn
from rbfjax._inputs.labels import in_order
from rbfjax._inputs.options import check_one_epsilon, check_scale, refuse_automatic
from rbfjax._inputs.problem import Problem, pose
from rbfjax._models.labelled import with_columns
from rbfjax._models.status import Status
from rbfjax._models.sums.collocation import Collocation
from rbfjax._solve.equations.conditions import solve_conditions
from rbfjax._solve.equations.retrying import first_accurate
from rbfjax._solve.setting import Setting

# Derivatives need a flatter kernel than values do: this many times its usual width. A Gaussian,
# which a user's own kernel may be, loses its digits soonest.
_WIDENING, _GAUSSIAN_WIDENING = 7.0, 3.0
# At a fixed number of spacings the error stalls, so the multiquadric's grows with the points.
_MOST_WIDENING = 14.0
_NARROWINGS = (1.5, 2.25)
_MOST_MISS_OF_WAVES = 0.15
_MOST_RESIDUAL = 0.1
_UNDETERMINED = (
    "the conditions leave the solution undetermined, or are too sparse to settle it: those of a "
    "smooth test function gave it back {:.0%} wrong; give every part of the boundary a condition, "
    "add points, or lower epsilon"
)
_UNRESOLVED = (
    "condition {} holds at its points, but between them its residual is {:.0%} of its terms; add "
    "points where the solution changes quickly, change epsilon, or even out the axes with scale="
)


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
    operators, data, dtype, columns = check_conditions(conditions, smoothing)
    scale = check_scale(in_order("scale", scale, columns), data.points[0].shape[1])
    epsilon = None if epsilon is None else check_one_epsilon(epsilon)
    count = sum(map(len, data.points))
    require_room(
        count, inner_dtype(dtype), 5, f"a fit of {count:,} conditions", "use rbfjax.stencils"
    )
    solve = partial(_solve, operators, kernel, degree, dtype)
    model, doubts = in_float64(solve, data, epsilon, scale)
    if doubts:
        warn("; and ".join(doubts))
    return reported(with_columns(on_device(model), columns))


def _solve(
    operators: Sequence[Operator],
    kernel: KernelLike,
    degree: int | None,
    dtype: np.dtype,
    data: Data,
    epsilon: EitherArray | None,
    scale: EitherArray | None,
) -> tuple[Collocation, list[str]]:
    """The model in `dtype`, and what can be seen to be wrong with it beyond its status."""
    rows, is_sound = read_conditions(operators, data, dtype)
    order = max(each.functionals.order for each in rows)
    is_sound &= require_smooth(kernel, 2 * order, f"to meet an operator of order {order}")
    blocks = in_blocks(without_repeats(rows, data.points))
    sites = joined(block.functionals.by_site().sites.rounded for block in blocks)
    problem = pose(sites, np.zeros(len(sites)), kernel=kernel, degree=degree, scale=scale)
    problem = replace(problem, dtype=dtype)
    given = [(block.functionals.tensors, block.values, block.smoothing) for block in blocks]
    is_exact = not is_traced(data.smoothing) and not np.any(data.smoothing)
    is_seen = not is_compiling() and not is_traced(blocks, epsilon, scale, is_sound)
    number, midpoints = (find_midpoints(rows) if is_seen else None) or (None, None)

    def attempt(epsilon: EitherArray) -> tuple[Collocation, Array, Array]:
        arrays, places = cast((given, midpoints), problem.inner_dtype)
        return solve_conditions(Setting.of(problem, epsilon), arrays, is_sound, places)

    count = sum(map(len, data.points))
    tries = (
        [epsilon] if epsilon is not None else _epsilons(problem, count, order, is_exact, is_seen)
    )
    if is_seen or len(tries) == 1:
        for tried in tries:
            model, miss, residual = attempt(tried)
            if tried is tries[-1] or model.status != Status.INACCURATE:
                break
    else:
        model, miss, residual = first_accurate(attempt, jnp.array(tries, problem.inner_dtype))

    doubts = []
    if not is_traced(model) and model.status == Status.OK:
        if is_exact and miss > _MOST_MISS_OF_WAVES:
            doubts.append(_UNDETERMINED.format(float(miss)))
        elif residual > _MOST_RESIDUAL:
            doubts.append(_UNRESOLVED.format(number, float(residual)))
    if order and not is_traced(data.points, scale):
        doubts += filter(None, [unlike_units(np.concatenate(data.points), scale)])
    return in_dtype(model, dtype, lies_far(problem.x)), doubts


def _epsilons(
    problem: Problem, count: int, order: int, is_exact: bool, may_narrow: bool
) -> list[EitherArray]:
    """What to try until a solve keeps its accuracy, which rough values can take from a flat one."""
    if is_exact and is_scale_free(problem):
        return [gentlest_epsilon(problem.places)]
    usual = default_epsilon(problem.kernel, problem.places)
    if find_kernel(problem.kernel).power or order == 0:
        return [usual]
    is_gaussian = callable(problem.kernel) or problem.kernel == "gaussian"
    widenings = [_GAUSSIAN_WIDENING if is_gaussian else _WIDENING]
    if may_narrow:  # Reverse mode would hold a matrix for each.
        widenings += [widenings[0] / narrowing for narrowing in _NARROWINGS]
    if problem.kernel == "multiquadric" and is_exact and has_float64():
        points_across = count ** (1 / problem.x.shape[1])
        if (widest := min(2 * points_across**0.5, _MOST_WIDENING)) > 1.1 * _WIDENING:
            widenings.insert(0, widest)
    return [usual / widening for widening in widenings]
