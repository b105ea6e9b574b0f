"""Reading a user's operator `(f, p) -> number` as weights on the derivatives of f.

The operator is traced with an f that is an unknown function: a primitive whose derivative is the
same primitive, one order up. The traced program is then run with numbers in the place of each of
f's derivatives, and its own derivatives by those numbers are the weights.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points, lies_far
from rbfjax._core.arrays.precision import FLOAT32, in_precision
from rbfjax._core.arrays.rows import pad_rows
from rbfjax._core.kernels.functionals import Functionals, symmetric
from rbfjax._core.programs.blocks import map_blocks
from rbfjax._core.programs.compile import usual_promotion
from rbfjax._core.programs.constants import traced_afresh
from rbfjax._core.programs.float64 import inner_dtype
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.running.sizes import size_class
from rbfjax._host.warnings import warn
from rbfjax._inputs.arrays import name_rows, rows_where

Operator = Callable[[Callable[[ArrayLike], Array], Array], ArrayLike]
# Gives the derivatives (..., d, ..., d) of some order at sites (..., d).
_Answer = Callable[[Array, int], Array]

# Forward mode keeps a NaN in a branch not taken out of the weights, but costs a pass for each.
_MOST_WEIGHTS_FORWARD = 256
_CALLS = {"jit", "pjit", "closed_call", "checkpoint", "remat", "remat2", "custom_jvp_call"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_NOT_LINEAR = (
    "is not linear in f{}; move terms without f to the values, and solve a nonlinear equation by "
    "Newton's method, with the last solution as a coefficient"
)

_unknown = core.Primitive("rbfjax_unknown")
_unknown.def_abstract_eval(
    lambda sites, order: sites.update(shape=sites.shape[:-1] + sites.shape[-1:] * order)
)
batching.primitive_batchers[_unknown] = lambda sites, axes, order: (
    _unknown.bind(jnp.moveaxis(sites[0], axes[0], 0), order=order),
    0,
)
ad.defjvp(
    _unknown,
    lambda step, sites, order: (
        _unknown.bind(sites, order=order + 1) * jnp.expand_dims(step, range(-1 - order, -1))
    ).sum(-1),
)


class _Reading(NamedTuple):
    """What an operator does at a point. Many readings have one more axis in front."""

    # (m, d): from the point to each site; None if the point is the only one.
    shifts: EitherArray | None
    tensors: list[Array]  # (m,) + (d,) * k
    is_linear: Array


def read_operator(
    name: str, operator: Operator, points: np.ndarray | Array, dtype: np.dtype
) -> tuple[Functionals, Array | bool]:
    """An operator at points (n, d), and whether it is sound there, which is True unless traced.

    It is for use within `in_float64`, for results of `dtype`. What can be seen is NumPy's.
    """
    program = _trace_widest(name, operator, points.shape[1:], dtype)
    inner, precision = inner_dtype(dtype), program.in_avals[0].dtype
    is_rounded = points.dtype == FLOAT32
    read = usual_promotion()(partial(_read_all, name, program.jaxpr, dtype, is_rounded))
    if is_traced(points, program.consts):
        reading = jax.jit(partial(read, must_prove=True))(program.consts, points.astype(precision))
        is_sound = reading.is_linear.all()
    else:
        with jax.core.eval_context():
            padded = pad_rows(points.astype(precision), size_class(len(points), least=1024))
            reading = _run_once(read, program.consts, padded)
        reading = jax.tree.map(lambda leaf: np.asarray(leaf)[: len(points)], reading)
        _require_sound(name, reading)
        reading, is_sound = _simplified(reading), True
    sites = points[:, None]
    if reading.shifts is not None:
        sites = sites.astype(np.result_type(points.dtype, inner)) + reading.shifts
        if precision == FLOAT32 and lies_far(points):
            warn(
                f"{name} runs only in float32, which so far from zero rounds the places where it "
                "calls f; subtract an origin from the points"
            )
    tensors = [in_precision(tensor[:, :, None], inner) for tensor in reading.tensors]
    return Functionals(Points(sites), tensors), is_sound


def _trace_widest(
    name: str, operator: Operator, shape: tuple[int, ...], dtype: np.dtype
) -> core.ClosedJaxpr:
    """In float64, unless a float32 program has an operator that takes nothing else."""
    trace = partial(_trace, name, operator)
    with usual_promotion(), jax.default_matmul_precision("highest"):
        if inner_dtype(dtype) == dtype:
            return trace(jax.ShapeDtypeStruct(shape, dtype))
        with suppress(ValueError):
            program = trace(jax.ShapeDtypeStruct(shape, inner_dtype(dtype)))
            if not any(map(_calls_host, program.eqns)):  # A callback has declared its dtype.
                return program
        with jax.enable_x64(False):
            return trace(jax.ShapeDtypeStruct(shape, dtype))


def _trace(name: str, operator: Operator, point: jax.ShapeDtypeStruct) -> core.ClosedJaxpr:
    if not callable(operator):
        raise ValueError(
            f"{name} must be a function such as lambda f, p: f(p), not a {type(operator).__name__}"
        )

    def f(sites: ArrayLike) -> Array:
        array = jnp.asarray(sites).astype(point.dtype)
        if point.shape == (1,) and array.shape[-1:] != (1,):
            array = array[..., None]
        if array.shape[-1:] != point.shape:
            raise ValueError(f"{name} must call f with shape {point.shape}, not {array.shape}")
        return _unknown.bind(array, order=0)

    def apply(p: Array) -> Array:
        result = jnp.asarray(operator(f, p))
        if result.size != 1:
            raise ValueError(
                f"{name} must give one number, not shape {result.shape}; write an operator for "
                "each component"
            )
        kind = np.result_type(point.dtype, np.complex64 if jnp.iscomplexobj(result) else np.float32)
        return result.reshape(()).astype(kind)

    try:
        program = traced_afresh(apply, point)
        if _hides_unknown(program.jaxpr):
            with jax.disable_jit():  # This writes loops out.
                program = traced_afresh(apply, point)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{name} must be written with jax.numpy, and choose by jnp.where, not by if; calling "
            f"it gave: {str(error).splitlines()[0]}"
        ) from error
    except (IndexError, TypeError, ValueError) as error:
        if str(error).startswith(name):
            raise
        raise ValueError(
            f"{name} failed ({error}). It is given a point p of shape {point.shape}, and an f that "
            "takes a point to one number; an equation in several fields is a block matrix of "
            "stencils"
        ) from error
    if _hides_unknown(program.jaxpr):
        raise ValueError(
            f"{name} calls f inside a while loop or a custom rule; use a loop of fixed length"
        )
    return program


def _uses(test: Callable[[core.Primitive], bool], equation: core.JaxprEqn) -> bool:
    inner = (each for body in _bodies(equation) for each in body.jaxpr.eqns)
    return test(equation.primitive) or any(_uses(test, each) for each in inner)


_calls_unknown = partial(_uses, lambda primitive: primitive is _unknown)
_calls_host = partial(_uses, lambda primitive: primitive.name in ("pure_callback", "io_callback"))


def _hides_unknown(jaxpr: core.Jaxpr) -> bool:
    """Whether f is called in a place that `_run` does not enter."""
    return any(
        equation.primitive.name not in {*_CALLS, "cond"} or _hides_unknown(body.jaxpr)
        for equation in filter(_calls_unknown, jaxpr.eqns)
        for body in _bodies(equation)
    )


def _bodies(equation: core.JaxprEqn) -> list[core.ClosedJaxpr]:
    found = [p for p in jax.tree.leaves(list(equation.params.values())) if hasattr(p, "eqns")]
    return [body if hasattr(body, "consts") else core.ClosedJaxpr(body, ()) for body in found]


def _run(
    jaxpr: core.Jaxpr, consts: Sequence[Array], inputs: list[Array], f: _Answer, is_rounded: bool
) -> list[Array]:
    """The program's results, with `f` to answer for the unknown function.

    Points that came rounded to float32 are compared so, or `p[0] >= 0.7` would miss its edge.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atom: core.Var | core.Literal) -> Array:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        values = list(map(read, equation.invars))
        if equation.primitive is _unknown:
            results = [f(values[0], equation.params["order"])]
        elif is_rounded and equation.primitive.name in _COMPARISONS:
            results = [equation.primitive.bind(*map(_rounded, values))]
        elif not _calls_unknown(equation):
            atoms = [atom for atom in equation.invars if not isinstance(atom, core.Literal)]
            step = jaxpr.replace(
                constvars=[], invars=atoms, outvars=equation.outvars, eqns=[equation]
            )
            results = jax.core.eval_jaxpr(step, (), *map(read, atoms))
        elif equation.primitive.name == "cond":
            branches = [
                _run(b.jaxpr, b.consts, values[1:], f, is_rounded) for b in _bodies(equation)
            ]
            results = [lax.select_n(values[0], *cases) for cases in zip(*branches, strict=True)]
        else:
            (body,) = _bodies(equation)
            results = _run(body.jaxpr, body.consts, values, f, is_rounded)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _rounded(value: ArrayLike) -> Array:
    array = jnp.asarray(value)
    return array.astype(FLOAT32) if array.dtype.kind == "f" else array


def _read_all(
    name: str,
    jaxpr: core.Jaxpr,
    dtype: np.dtype,
    is_rounded: bool,
    consts: list[Array],
    points: Array,
    must_prove: bool = False,
) -> _Reading:
    """`must_prove` refuses by the program's form what its values will not be there to show."""
    dimension = points.shape[1]
    calls: list[tuple[int, int, tuple[int, ...]]] = []  # Each one's first site, order and shape.
    sites: list[Array] = []

    def locate(point: Array) -> Array | None:
        def f(at: Array, order: int) -> Array:
            if not any(at is site for site in sites):
                sites.append(at)
            before = sites[: [at is site for site in sites].index(True)]
            shape = np.shape(at)[:-1] + (dimension,) * order
            calls.append((sum(np.size(site) for site in before) // dimension, order, shape))
            return jnp.zeros(shape, point.dtype)

        _run(jaxpr, consts, [point], f, is_rounded)
        if not calls:
            raise ValueError(f"{name} never calls f; for the value itself write lambda f, p: f(p)")
        if all(site is point for site in sites):
            return None
        return jnp.concatenate([jnp.reshape(site, (-1, dimension)) for site in sites]) - point[None]

    shifts = jax.vmap(locate)(points)
    count = 1 if shifts is None else shifts.shape[1]
    shapes = [(count,) + (dimension,) * k for k in range(max(call[1] for call in calls) + 1)]

    @jax.jit
    def apply(derivatives: list[Array], point: Array) -> Array:
        """The real part, and the imaginary one if there is any."""
        queue = iter(calls)

        def f(at: Array, order: int) -> Array:
            start, _, shape = next(queue)
            return derivatives[order][start : start + np.size(at) // dimension].reshape(shape)

        (result,) = _run(jaxpr, consts, [point], f, is_rounded)
        return jnp.stack([result.real, result.imag] if jnp.iscomplexobj(result) else [result])

    size = sum(map(math.prod, shapes))
    weigh = (jax.jacfwd if size <= _MOST_WEIGHTS_FORWARD else jax.jacrev)(apply)
    # Zero finds a term without f, and each pair of opposite signs finds a kink or a power.
    signs = np.array([0, 1, -1, 1e3, -1e-3])
    draw = np.random.default_rng(0).standard_normal
    trials = [np.multiply.outer(signs, draw(shape)).astype(points.dtype) for shape in shapes]
    if must_prove:
        try:
            jax.eval_shape(jax.vmap(weigh, (0, None), None), trials, points[0])
        except ValueError:
            raise ValueError(f"{name} {_NOT_LINEAR.format('')}") from None

    def read(point: Array) -> tuple[list[Array], Array]:
        weights = weigh([trial[1] for trial in trials], point)
        flat, numbers = (
            jnp.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
            for parts in (weights, trials)
        )
        shares = lax.stop_gradient(numbers[:, None] * flat[None])
        excess = jax.vmap(apply, (0, None))(trials, point) - shares.sum(-1)
        is_linear = abs(excess) <= np.finfo(dtype).eps ** 0.5 * abs(shares).sum(-1)
        weights = [lax.complex(*parts) if len(parts) == 2 else parts[0] for parts in weights]
        return [symmetric(w, order) for order, w in enumerate(weights)], is_linear.all()

    cost = size * (size if size <= _MOST_WEIGHTS_FORWARD else len(signs))
    return _Reading(shifts, *map_blocks(jax.vmap(read), points, cost))


@lru_cache(maxsize=64)
def _slot_for(text: str) -> list[jax.stages.Compiled]:
    return []


def _run_once(function: Callable[..., _Reading], *arguments: object) -> _Reading:
    """Compile only a new program. The tracing is never cached, since an operator's closure may
    have changed."""
    lowered = jax.jit(function, keep_unused=True).lower(*arguments)
    text = lowered.as_text()
    # Callbacks, and constants that JAX passes as hidden arguments, do not show in the text.
    inputs = text.partition("@main(")[2].partition("\n")[0].count("%arg")
    is_whole = "callback" not in text and inputs == len(jax.tree.leaves(arguments))
    slot = _slot_for(f"{lowered.out_tree}{text}") if is_whole else []
    if not slot:
        slot.append(lowered.compile())
    return slot[0](*arguments)


def _require_sound(name: str, reading: _Reading) -> None:
    parts = jax.tree.leaves((reading.shifts, reading.tensors))
    is_broken = np.any([rows_where(~np.isfinite(part)) for part in parts], axis=0)
    if (~reading.is_linear & ~is_broken).any() or is_broken.all():
        where = f" at {name_rows(np.flatnonzero(~reading.is_linear))}"
        fault = _NOT_LINEAR.format("" if not reading.is_linear.any() else where)
        raise ValueError(f"{name} {'gives NaN or infinity, or ' * int(is_broken.any())}{fault}")
    if is_broken.any():
        raise ValueError(
            f"{name} gives NaN or infinity at {name_rows(np.flatnonzero(is_broken))} of its "
            "points; mend its coefficients there, or leave those points out"
        )


def _simplified(reading: _Reading) -> _Reading:
    """Without the orders that have no weight, and with sites that coincide as one."""
    shifts, tensors, _ = reading
    while len(tensors) > 1 and not tensors[-1].any():
        tensors = tensors[:-1]
    if shifts is not None:
        shifts, which = np.unique(shifts, axis=1, return_inverse=True)
        owners = which.ravel() == np.arange(shifts.shape[1])[:, None]
        tensors = [np.einsum("ij,nj...->ni...", owners, tensor) for tensor in tensors]
    return reading._replace(shifts=shifts, tensors=tensors)
