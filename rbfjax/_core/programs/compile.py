"""`jax.jit`, with the compiler settings that suit our work on a CPU."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, wraps
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.programs.platform import default_platform
from rbfjax._core.programs.tracing import is_transforming

Result = TypeVar("Result")
Work = Literal["sums", "patches", "solves"]

# XLA stops at 256-bit vectors unless told otherwise; processors without wider ones ignore this.
_WIDE = {"xla_cpu_prefer_vector_width": 512}
# Compiles a quarter sooner, and only long unrolled sums need more.
_LIGHT = {"xla_backend_optimization_level": 1}
# The older code generator, which later versions drop, compiles a third sooner still.
# Its usual 32 parts each cost time and memory maps.
_OLDER = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}
_OLDER = _OLDER if jax.__version_info__ < (0, 11) else {}
# For programs that run side by side already, and would only lose by splitting each small loop.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_OPTIONS: dict[Work, dict[str, Any]] = {
    "sums": _WIDE,
    "patches": _WIDE | _LIGHT | _OLDER | _ONE_THREAD,
    "solves": _WIDE | _LIGHT | _OLDER,
}


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Users forbid broadcasting and mixed dtypes to check their own code, not ours."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def as_when_bound(operand: Any) -> Iterator[None]:
    """For a primitive's rules, which JAX may apply after the user has left `jax.enable_x64`."""
    is_wide = operand.dtype in ("float64", "complex128")
    with jax.enable_x64(True) if is_wide else nullcontext(), usual_promotion():
        yield


def once_stored(is_true: Array, function: Callable[..., Result], *operands: object) -> Result:
    """`function(*operands)`, in loops of its own: nothing fuses across a branch."""
    function = jax.jit(function)  # Traced once, for its shapes and for the branch.

    def skip(*operands: object) -> Result:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *operands))

    return lax.cond(is_true, function, skip, *operands)


def tuned_jit(
    *static_argnames: str, work: Work = "sums"
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function, with our settings when it is the outermost, as JAX requires."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        function = usual_promotion()(function)
        nested = jax.jit(function, static_argnames=static_argnames)

        @cache  # Made on first use, since asking for the platform starts its backend.
        def outermost(platform: str) -> Callable[..., Any]:
            options = _OPTIONS[work] if platform == "cpu" else None
            return jax.jit(function, static_argnames=static_argnames, compiler_options=options)

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return (nested if is_transforming() else outermost(default_platform()))(*args, **kwargs)

        return call

    return decorate
