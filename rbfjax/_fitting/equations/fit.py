"""One model that meets a list of linear conditions."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from rbfjax._fitting.equations.collocation import collocate
from rbfjax._fitting.equations.conditions import Condition, in_blocks, joined, read_conditions
from rbfjax._fitting.equations.waves import WAVES, miss_of_waves, on_waves
from rbfjax._fitting.exact import Setting
from rbfjax._fitting.methods import reported
from rbfjax._fitting.problem import Problem, pose
from rbfjax._fitting.room import require_room
from rbfjax._fitting.spacing import default_epsilon, gentlest_epsilon, is_scale_free
from rbfjax._host.warnings import warn
from rbfjax._kernels.functionals import Functionals, Tensors, in_units, require_smooth, stretched
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._models.collocation import Collocation
from rbfjax._models.labelled import with_columns
from rbfjax._models.status import Status
from rbfjax._numerics.columns import from_columns, to_columns
from rbfjax._numerics.compile import tuned_jit
from rbfjax._numerics.labels import in_order
from rbfjax._numerics.options import check_one_epsilon, refuse_automatic
from rbfjax._numerics.points import is_traced, metric_of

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
    require_room(count, dtype, 5, f"a fit of {count:,} conditions", "use rbfjax.stencils")

    blocks = in_blocks(rows)
    sites = joined(block.functionals.by_site().sites.rounded for block in blocks)
    problem = pose(sites, np.zeros(len(sites)), kernel=kernel, degree=degree, scale=scale)
    problem = replace(problem, dtype=dtype)
    is_exact = not is_traced(smoothing) and not np.any(smoothing)
    given = [(block.functionals.tensors, block.values, block.smoothing) for block in blocks]
    for tried in _epsilons(problem, epsilon, order, is_exact):
        model, miss = _fit(Setting.of(problem, tried), given, is_sound)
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


@tuned_jit(work="solves")
def _fit(
    setting: Setting, given: list[tuple[Tensors, Array, Array]], is_sound: Array
) -> tuple[Collocation, Array]:
    """The model and its miss of the waves. The setting's points are each block's sites in turn."""
    blocks, start = [], 0
    for tensors, _, _ in given:
        index = start + np.arange(tensors[0].size).reshape(tensors[0].shape[:2])
        by_axes = stretched(tensors, metric_of(setting.scale))
        blocks.append(Functionals(setting.points.at(index), by_axes))
        start += index.size
    values, smoothing = joined(block[1] for block in given), joined(block[2] for block in given)
    waves = lax.stop_gradient(joined(on_waves(setting, block) for block in blocks))
    both = collocate(setting, blocks, jnp.hstack([to_columns(values), waves]), smoothing)
    solution, trial = both.columns(slice(-WAVES)), both.columns(slice(-WAVES, None))

    ends = np.cumsum([block.shape[0] for block in blocks])
    parts = map(_moments, blocks, jnp.split(solution.weights, ends[:-1]))
    weights, *moments = in_units(list(map(joined, zip(*parts, strict=True))), 1 / setting.epsilon)
    code = solution.code(Status.UNDETERMINED if moments else Status.DEGENERATE)
    code = jnp.where(is_sound & (smoothing >= 0).all(), code, Status.BAD_INPUT.value)
    inner = setting.model(setting.points, weights, solution.tail, values, code)
    shaped = (from_columns(m, values.shape[1:], jnp.iscomplexobj(values)) for m in moments)
    miss = miss_of_waves(*lax.stop_gradient((setting, blocks, trial)))
    return Collocation(inner, tuple(shaped)), miss


def _moments(block: Functionals, weights: Array) -> list[Array]:
    """Each site's tensors, times its row's weights (n, columns): (sites, columns) + (d,) * k."""
    return [
        lax.collapse(tensor * jnp.expand_dims(weights, (1, *range(3, tensor.ndim))), 0, 2)
        for tensor in block.tensors
    ]
