"""`jax.jit`, with the compiler settings that suit long elementwise arithmetic."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# XLA stops at 256-bit vectors unless told otherwise; processors without wider ones ignore this.
_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# The older code generator, which later versions drop, compiles a third faster but sums slower.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_transforming() -> bool:
    """Whether this code runs inside `jit`, `grad`, `vmap` or the like."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def tuned_jit(
    *static_argnames: str, mostly_solves: bool = False
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function, with our settings when it is the outermost, as JAX requires."""
    options = _OPTIONS | _QUICK if mostly_solves else _OPTIONS

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnames=static_argnames)
        outermost = jax.jit(function, static_argnames=static_argnames, compiler_options=options)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            chosen = nested if is_transforming() else outermost
            return chosen(*args, **kwargs)

        return call

    return decorate
