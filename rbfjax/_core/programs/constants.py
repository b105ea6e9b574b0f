"""Tracing a user's function in another precision than the rest of their program.

While any program holds a NumPy array, JAX converts that array as it did for that program, even
once x64 has changed. So a constant that the user shares between a kernel and their own code would
spoil whichever program came second.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core


def traced_afresh(function: Callable[..., Any], *arguments: Any) -> core.ClosedJaxpr:
    """The function as a program with its own copy of each NumPy constant, in the right dtype."""
    closed = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))

    def own(equation: Any, place: int) -> Any:
        atom = equation.invars[place]
        is_literal = isinstance(atom, core.Literal)
        value = atom.val if is_literal else constants.get(atom)
        if not hasattr(value, "dtype") or isinstance(value, jax.Array | int | float | complex):
            return atom
        copy = np.array(value, _dtype_wanted(equation, place))
        if is_literal:
            return core.Literal(copy[()], atom.aval.update(dtype=copy.dtype))
        constants[atom] = copy
        return atom

    equations = [
        equation.replace(invars=[own(equation, k) for k in range(len(equation.invars))])
        for equation in closed.jaxpr.eqns
    ]
    return core.ClosedJaxpr(closed.jaxpr.replace(eqns=equations), list(constants.values()))


def _dtype_wanted(equation: Any, place: int) -> np.dtype:
    """Float64 for an operand that was converted as for a float32 program, and else its own."""
    given = equation.invars[place].aval.dtype
    if equation.primitive.name in ("jit", "pjit"):
        return equation.params["jaxpr"].in_avals[place].dtype
    if any(name in equation.params for name in ("jaxpr", "call_jaxpr", "branches")):
        return given
    wide = np.dtype(f"{given.kind}{2 * given.itemsize}") if given.char in "fF" else given
    is_wide = any(atom.aval.dtype == wide for atom in (*equation.invars, *equation.outvars))
    return wide if is_wide else given
