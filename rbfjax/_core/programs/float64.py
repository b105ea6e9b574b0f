"""Computing in float64 while x64 is off, under any of JAX's transformations.

A bare `with jax.enable_x64(True)` fails inside `jit`, because JAX differentiates, maps and lowers
a program after the context has ended. So the work is traced into one primitive, which has no
float64 at its edges. Each of its rules enters the context, and binds it again with a new program.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr

from rbfjax._core.arrays.precision import FLOAT64, has_x64
from rbfjax._core.programs.compile import usual_promotion
from rbfjax._core.programs.platform import default_platform, is_lowering_for, lowering_for
from rbfjax._core.programs.taylor import support_taylor_mode
from rbfjax._core.programs.tracing import is_traced, is_transforming

Result = TypeVar("Result")
_Flat = Callable[..., Sequence[Any]]  # From arrays to a list of arrays.

_primitive = Primitive("rbfjax_float64")
_primitive.multiple_results = True


def has_float64() -> bool:
    """Whether the platform that the work is bound for has it, as all but a TPU do."""
    return not is_lowering_for("tpu") and default_platform() != "tpu"


def inner_dtype(dtype: np.dtype) -> np.dtype:
    """The real dtype to compute in, within `in_float64`, for results of this one."""
    return FLOAT64 if has_float64() else dtype


def in_float64(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)` with x64 on, unless the platform has no float64.

    It widens its arguments and narrows its results itself. Leaves that can be seen stay so.
    """
    if has_x64() or not has_float64():
        return function(*arguments)
    if not is_transforming():
        with jax.enable_x64(True):
            return function(*arguments)
    given, structure = jax.tree.flatten(arguments)
    hidden = _places(given, is_traced)
    seen = _merged(given, hidden, [None] * len(hidden))
    first: list[Any] = []

    def flat(*operands: Array) -> list[Array]:
        # JAX remembers the precision in which it first met a NumPy array.
        fresh = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in seen]
        result = function(*jax.tree.unflatten(structure, _merged(fresh, hidden, operands)))
        leaves, shape = jax.tree.flatten(result)
        if not first:
            traced = _places(leaves, is_traced)
            first.extend((shape, traced, _merged(leaves, traced, [None] * len(traced))))
        return [leaves[i] for i in first[1]]

    results = _call(flat, flat, [given[i] for i in hidden])
    shape, traced, constants = first
    return shape.unflatten(_merged(constants, traced, results))


@dataclass(frozen=True, eq=False, repr=False)
class _Program:
    jaxpr: ClosedJaxpr
    # The same function, to be traced in float32 if the program is exported for a TPU.
    plain: _Flat | None

    def __repr__(self) -> str:
        return str(self.jaxpr)

    def call(self, transform: Callable[..., Sequence[Any]], operands: Sequence[Any]) -> list[Array]:
        """`transform(function, *operands)`, for this program's function."""
        plain = self.plain and partial(transform, self.plain)
        return _call(partial(transform, jaxpr_as_fun(self.jaxpr)), plain, operands)


@contextmanager
def _widened() -> Iterator[None]:
    with jax.enable_x64(True), usual_promotion():
        yield


def _call(function: _Flat, plain: _Flat | None, operands: Sequence[Any]) -> list[Array]:
    types = [jax.typeof(operand) for operand in operands]
    with _widened():
        closed = jax.make_jaxpr(lambda *arrays: list(function(*arrays)))(*types)
        closed = _pruned(closed)
    if not closed.out_avals:
        return []
    if not (hidden := _places(closed.consts, is_traced)):
        return _primitive.bind(*operands, program=_Program(closed, plain))

    # Traced arrays that a user's function closes over become operands, or they would be constants.
    def opened(*arrays: Array) -> list[Array]:
        constants = _merged(closed.consts, hidden, arrays[: len(hidden)])
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *arrays[len(hidden) :])

    return _call(opened, None, [*(closed.consts[i] for i in hidden), *operands])


def _pruned(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Less what no result needs, such as the solve that a linear fit's derivative would repeat.

    JAX does not look inside a primitive for that, and XLA seldom finds it in a loop.
    """
    wanted = [True] * len(closed.out_avals)
    return ClosedJaxpr(dce_jaxpr(closed.jaxpr, wanted, instantiate=True)[0], closed.consts)


def _places(items: Sequence[Any], test: Callable[[Any], bool]) -> list[int]:
    return [i for i, item in enumerate(items) if test(item)]


def _merged(items: Sequence[Any], places: Sequence[int], others: Sequence[Any]) -> list[Any]:
    changed = dict(zip(places, others, strict=True))
    return [changed.get(i, item) for i, item in enumerate(items)]


def _reached(results: Sequence[Any], operand: Any) -> list[int]:
    """The results that a transformation of this operand has reached, and so wrapped as it is."""
    return _places(results, lambda result: type(result) is type(operand))


def _run(*operands: Any, program: _Program) -> list[Array]:
    arrays = [jnp.asarray(operand) for operand in operands]
    with _widened():
        return jaxpr_as_fun(program.jaxpr)(*arrays)


def _lower(context: Any, *operands: Any, program: _Program) -> Any:
    if context.dim_var_values and not has_x64():
        # An exported program passes its open sizes down, as the widest integers that JAX is in.
        wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
        sizes = [stablehlo.convert(wide, size) for size in context.dim_var_values]
        context = context.replace(dim_var_values=sizes)
    with _widened():
        return mlir.lower_fun(jaxpr_as_fun(program.jaxpr))(context, *operands)


def _lower_for_a_tpu(context: Any, *operands: Any, program: _Program) -> Any:
    if program.plain is None:
        return _lower(context, *operands, program=program)
    with lowering_for("tpu"), usual_promotion():
        return mlir.lower_fun(program.plain)(context, *operands)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, program: _Program) -> Any:
    """The tangents have a program of their own, so that reverse mode can take the two apart."""
    moving = _places(tangents, lambda tangent: type(tangent) is not ad.Zero)
    reached: list[list[int]] = []

    def slopes(function: _Flat, *operands: Array) -> list[Array]:
        at, steps = operands[: len(primals)], operands[len(primals) :]

        def moved(*arrays: Array) -> list[Array]:
            results = function(*_merged(at, moving, arrays))
            reached.append(_reached(results, arrays[0]))
            return [results[i] for i in reached[0]]

        found = jax.jvp(moved, tuple(at[i] for i in moving), steps)[1]
        return [slope for slope in found if slope.dtype != jax.dtypes.float0]

    results = _primitive.bind(*primals, program=program)
    found = program.call(slopes, [*primals, *(tangents[i] for i in moving)])
    inexact = [i for i in reached[0] if jnp.issubdtype(results[i].dtype, jnp.inexact)]
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, _merged(zeros, inexact, found)


def _transpose(cotangents: Sequence[Any], *operands: Any, program: _Program) -> list[Any]:
    linear = _places(operands, ad.is_undefined_primal)
    known = [i for i in range(len(operands)) if i not in linear]
    used = _places(cotangents, lambda cotangent: type(cotangent) is not ad.Zero)
    blank, types = [None] * len(operands), [operands[i].aval for i in linear]
    if not used:
        return blank

    def pulled_back(function: _Flat, *arrays: Array) -> Sequence[Array]:
        def of_linear(*steps: Array) -> list[Array]:
            results = function(*_merged(_merged(blank, known, arrays[: len(known)]), linear, steps))
            return [results[i] for i in used]

        pull = jax.vjp(of_linear, *map(ad.zeros_like_aval, types))[1]
        return pull(list(arrays[len(known) :]))

    given = [*(operands[i] for i in known), *(cotangents[i] for i in used)]
    return _merged(blank, linear, program.call(pulled_back, given))


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, program: _Program) -> Any:
    """Results that do not depend on the mapped operands stay single, and so can be shared."""
    mapped = _places(axes, lambda axis: axis is not None)[0]
    reached: list[list[int]] = []

    def each(function: _Flat, *arrays: Array) -> list[Array]:
        def apart(*arrays: Array) -> tuple[list[Array], list[Array]]:
            results = function(*arrays)
            reached.append(_reached(results, arrays[mapped]))
            rest = _merged(results, reached[0], [None] * len(reached[0]))
            return [results[i] for i in reached[0]], rest

        many, single = jax.vmap(apart, tuple(axes), (0, None))(*arrays)
        return _merged(single, reached[0], many)

    results = program.call(each, operands)
    return results, [0 if i in reached[0] else None for i in range(len(results))]


_primitive.def_impl(_run)
_primitive.def_effectful_abstract_eval(
    lambda *_, program: (program.jaxpr.out_avals, program.jaxpr.effects)
)
mlir.register_lowering(_primitive, _lower)
mlir.register_lowering(_primitive, _lower_for_a_tpu, platform="tpu")
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
support_taylor_mode(_primitive)
