"""Values of any shape, real or complex, as the real columns that the numerics work on."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from rbfjax._core.arrays.library import EitherArray, library_for


def to_columns(values: EitherArray) -> EitherArray:
    """(n, *out) to real (n, columns), with imaginary parts after real ones. NumPy stays NumPy."""
    flat = values.reshape(values.shape[0], math.prod(values.shape[1:]))
    if flat.dtype.kind != "c":
        return flat
    concatenate = np.concatenate if isinstance(flat, np.ndarray) else jnp.concatenate
    return concatenate([flat.real, flat.imag], axis=1)


def from_columns(
    columns: EitherArray, output_shape: tuple[int, ...], is_complex: bool, axis: int = 1
) -> EitherArray:
    """Real (n, columns, ...) back to (n, *out, ...)."""
    if is_complex:
        library = library_for(columns)
        real, imaginary = library.split(columns, 2, axis=axis)
        columns = real + 1j * imaginary if library is np else lax.complex(real, imaginary)
    return columns.reshape(columns.shape[:axis] + output_shape + columns.shape[axis + 1 :])
