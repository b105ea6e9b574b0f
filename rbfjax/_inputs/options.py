"""Checking the options that fits share."""

import math
import operator
from collections.abc import Mapping
from typing import SupportsIndex

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.programs.tracing import is_traced
from rbfjax._inputs.arrays import as_array, name_rows, owned, require_finite

METHODS = ("auto", "dense", "iterative", "local", "lstsq")
_CHOOSABLE = ("kernel", "epsilon", "smoothing", "scale")


def check_method(method: object) -> str:
    return check_choice("method", method, METHODS)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def check_degree(degree: SupportsIndex) -> int:
    try:
        whole = operator.index(degree)
    except TypeError:
        raise ValueError(
            f"degree must be a plain integer (under jit, a static one), not {degree!r}"
        ) from None
    if whole < -1:
        raise ValueError(f"degree must be at least -1, which means no polynomial, not {whole}")
    return whole


def check_epsilon(epsilon: ArrayLike, count: int) -> EitherArray:
    """Inverse widths, () or (count,)."""
    array = one_or_each("epsilon", epsilon, count, "centre")
    _refuse("epsilon", array, np.less_equal, "must be positive, being an inverse width")
    return array


def check_one_epsilon(epsilon: ArrayLike) -> EitherArray:
    if np.ndim(epsilon):
        raise ValueError(
            f"epsilon must be one number, not of shape {np.shape(epsilon)}; "
            "for one a centre pass centers= too, and for one an axis use scale="
        )
    return check_epsilon(epsilon, 1)


def check_smoothing(smoothing: EitherArray, count: int, name: str = "smoothing") -> EitherArray:
    """Smoothing, () or (count,). Its values are checked once rows have been dropped."""
    return one_or_each(name, smoothing, count, "point", finite=False)


def require_smoothing(
    smoothing: EitherArray, rows: np.ndarray | None = None, name: str = "smoothing"
) -> None:
    """`rows` are the user's numbers for the points."""
    if is_traced(smoothing) or (not smoothing.ndim and 0 <= float(smoothing) < math.inf):
        return
    if smoothing.ndim and rows is not None:
        given, smoothing = smoothing, np.zeros(rows[-1] + 1)
        smoothing[rows] = given
    require_finite(name, smoothing)
    _refuse(name, smoothing, np.less, "must be zero or positive")


def check_where(where: EitherArray, count: int) -> EitherArray:
    """A mask (count,), or None."""
    if where is None:
        return None
    mask = jnp.asarray(where) if is_traced(where) else np.ma.filled(np.asanyarray(where), False)
    if mask.dtype != bool or mask.shape != (count,):
        raise ValueError(
            f"where must hold True or False for each of the {count} points, but is {mask.dtype} "
            f"of shape {mask.shape}; give a comparison, such as jnp.arange({count}) < used"
        )
    return mask


def check_scale(scale: EitherArray, dimension: int) -> EitherArray:
    """Scale, (d,) or (d, d), or None."""
    if scale is None:
        return None
    array = owned(as_array("scale", scale))
    if array.ndim == 0:
        array = array * np.ones(dimension, array.dtype)
    if array.shape not in ((dimension,), (dimension, dimension)):
        raise ValueError(
            f"scale must have shape ({dimension},) or ({dimension}, {dimension}), not {array.shape}"
        )
    require_finite("scale", array, "give finite numbers")
    if array.ndim == 1:
        _refuse("scale", array, np.less_equal, "must be positive")
    elif not is_traced(array):
        balanced = array / np.maximum(
            np.abs(array).max(1, keepdims=True), np.finfo(array.dtype).tiny
        )
        if np.linalg.matrix_rank(balanced) < dimension:
            raise ValueError("scale is a singular matrix; give one that can be inverted")
    return array


def one_or_each(
    name: str, value: EitherArray, count: int, each: str, finite: bool = True
) -> EitherArray:
    array = owned(as_array(name, value))
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or one a {each} with shape ({count},), not {array.shape}"
        )
    if finite:
        require_finite(name, array, "give a finite number")
    return array


def _refuse(name: str, array: EitherArray, compare: np.ufunc, rule: str) -> None:
    if is_traced(array) or not compare(array, 0).any():
        return
    rows = np.flatnonzero(compare(array, 0))
    where = f" in {name_rows(rows)}" if array.ndim else ""
    raise ValueError(f"{name} {rule}, but is {array.flat[rows[0]]:g}{where}")


def automatic(options: Mapping[str, object]) -> set[str]:
    """The names of the options that are to be chosen."""
    asked = set()
    for name in _CHOOSABLE:
        if isinstance(text := options.get(name), str):
            if text == "auto":
                asked.add(name)
            elif name != "kernel":
                raise ValueError(f"{name} must be numbers or 'auto', not {text!r}")
    # Kernels can only be compared each at its own best width.
    return asked | {"epsilon"} if "kernel" in asked and options.get("epsilon") is None else asked


def refuse_automatic(reason: str, **options: object) -> None:
    if asked := automatic(options):
        raise ValueError(
            f"{max(asked)} is 'auto', but {reason}; let rbfjax.fit choose, and pass its model's "
            "kernel, epsilon, smoothing and scale"
        )
