"""The host's BLAS and LAPACK, for matrices too small to repay more threads or many checks."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

# NumPy's private last step, without the checks that take as long as solving for 30 unknowns.
_LAPACK = getattr(np.linalg, "_umath_linalg", None)
_LAPACK = _LAPACK if hasattr(_LAPACK, "solve") and hasattr(_LAPACK, "solve1") else None

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


def solve_or_nan(systems: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`np.linalg.solve`, with NaN for a singular system. Call it with `np.errstate` quiet."""
    if _LAPACK is not None:
        return (_LAPACK.solve1 if right.ndim == 1 else _LAPACK.solve)(systems, right)
    is_singular = np.linalg.slogdet(systems)[0] == 0
    return np.linalg.solve(np.where(is_singular[..., None, None], np.nan, systems), right)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the first block in sets it and the last out lifts it."""
    global _users
    with _lock:
        if not _users and (libraries := _libraries()) is not None:
            _limit.enter_context(libraries.limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@cache
def _libraries() -> "ThreadpoolController | None":
    """Only speed depends on this extra, so its absence is no error."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    import_module("scipy.linalg")  # It brings a second BLAS, which is found only once loaded.
    return ThreadpoolController()
