"""Taking one way on a CPU and another on an accelerator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from jax import lax

_TARGET: ContextVar[str | None] = ContextVar("target", default=None)


@contextmanager
def lowering_for(platform: str | None) -> Iterator[None]:
    """Once the platform is known, only its way need be traced, which shortens the first call."""
    token = _TARGET.set(platform)
    try:
        yield
    finally:
        _TARGET.reset(token)


def is_lowering_for(platform: str) -> bool:
    return _TARGET.get() == platform


def default_platform() -> str:
    """Where JAX puts work that has no place of its own."""
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


def by_platform(*arguments: Any, cpu: Callable[..., Any], other: Callable[..., Any]) -> Any:
    """One of two functions that give the same numbers, chosen for where the program will run."""
    target = _TARGET.get()
    if target is None:
        return lax.platform_dependent(*arguments, cpu=cpu, default=other)
    return (cpu if target == "cpu" else other)(*arguments)
