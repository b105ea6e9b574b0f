"""Turning what users pass into arrays, with errors that name the argument and the row."""

import jax
import jax.numpy as jnp
import numpy as np

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.precision import FLOAT32, FLOAT64
from rbfjax._core.programs.tracing import is_traced
from rbfjax._host.warnings import warn
from rbfjax._inputs.dates import dates_refused, holds_dates
from rbfjax._inputs.labels import Columns, in_order

_STACK = "if it holds an array for each coordinate, pass np.stack(points, axis=-1)"


def as_array(
    name: str, value: EitherArray, *, allow_complex: bool = False, keep_device: bool = False
) -> EitherArray:
    """A floating-point array: JAX's if traced, otherwise NumPy's at its full precision.

    Masked entries become NaN.
    """
    if type(value) is np.ndarray and value.dtype in (FLOAT64, FLOAT32):
        return value
    if isinstance(value, jax.Array) and (keep_device or is_traced(value)):
        array: EitherArray = value
    elif isinstance(value, list | tuple) and is_traced(value):
        array = jnp.asarray(value)
    else:
        array = _on_host(name, value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        if not allow_complex:
            raise ValueError(f"{name} is complex; give real numbers")
        return array
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float)
    return array.astype("float32") if array.dtype.itemsize < 4 else array


def _on_host(name: str, value: EitherArray) -> np.ndarray:
    if value is None:
        raise ValueError(f"{name} is None; give an array of numbers")
    if holds_dates(value):  # A table may hide them as it becomes an array.
        raise dates_refused(name)
    try:
        if hasattr(value, "to_numpy") and hasattr(value, "isna") and np.asarray(value).dtype == "O":
            value = value.to_numpy(dtype=float, na_value=np.nan)
        array = np.asarray(value)
        is_dated = holds_dates(array)
        if array.dtype.kind == "O" and not is_dated:
            array = array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers ({error})") from None
    if is_dated:
        raise dates_refused(name)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise ValueError(f"{name} must hold numbers, not {array.dtype}; convert it to floats")
    if np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    native = array.dtype.newbyteorder("=")
    wide = {"g": np.dtype(float), "G": np.dtype(complex)}
    return array.astype(wide.get(native.char, native), copy=False)


def owned(array: EitherArray) -> EitherArray:
    """A copy of a NumPy array, which its giver may go on to change."""
    return array.copy() if isinstance(array, np.ndarray) else array


def as_points(name: str, value: EitherArray, dimension: int | None = None) -> EitherArray:
    """Points as (n, d), given so or as (n,) in one dimension."""
    array = as_array(name, value)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have shape (n, d), or (n,) in one dimension, not {array.shape}"
        )
    if array.size == 0:
        raise ValueError(f"{name} has no points (its shape is {array.shape}); give at least one")
    points = array.reshape(len(array), -1)
    if dimension is not None and points.shape[1] != dimension:
        raise ValueError(f"{name} must have shape (n, {dimension}), not {array.shape}")
    return points


def rows_where(flags: EitherArray) -> EitherArray:
    """Whether each row has a flag set anywhere in it."""
    return flags.any(axis=tuple(range(1, flags.ndim)))


def name_rows(rows: np.ndarray) -> str:
    """'row 3 (and 2 more)'."""
    return f"row {rows[0]}" + (f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else "")


def require_finite(name: str, array: EitherArray, nan_cure: str = "mend the data") -> None:
    """Refuse NaN and infinity, where values can be seen."""
    if is_traced(array) or np.isfinite(array).all():
        return
    for fault, test, cure in (("NaN", np.isnan, nan_cure), ("infinite", np.isinf, "mend the data")):
        if test(array).any():
            where = (
                f" in {name_rows(np.flatnonzero(rows_where(test(array))))}" if array.ndim else ""
            )
            raise ValueError(f"{name} is {fault}{where}; {cure}")


def as_queries(points: EitherArray, dimension: int, columns: Columns | None = None) -> EitherArray:
    """Points as (..., d), where in one dimension the last axis may have been left out."""
    array = as_array("points", in_order("points", points, columns), keep_device=True)
    if dimension == 1 and array.shape[-1:] != (1,):
        array = array[..., None]
    # SciPy's grids take a tuple that has an array for each coordinate.
    could_be_axes = (
        type(points) is tuple and 1 < dimension == len(points) and array.ndim > 1
    ) and not all(type(part) is tuple for part in points)
    if array.shape[-1:] != (dimension,):
        raise ValueError(
            f"points must have shape (..., {dimension}) for this model, not {array.shape}"
            + f"; {_STACK}" * could_be_axes
        )
    if could_be_axes:
        warn(f"a tuple of arrays is read as rows of points; {_STACK}, and otherwise pass a list")
    return array
