"""A model from weights that the user has."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import lies_far, place, stretch
from rbfjax._core.arrays.precision import FLOAT32, FLOAT64, cast, working_dtype
from rbfjax._core.kernels.polynomial import count_terms, degree_of, substitute
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.running.placing import on_device
from rbfjax._eager.running.reporting import reported
from rbfjax._inputs.arrays import as_array, as_points, name_rows, require_finite
from rbfjax._inputs.labels import columns_of, in_order, require_same_rows
from rbfjax._inputs.options import check_epsilon, check_scale
from rbfjax._models.labelled import with_columns
from rbfjax._models.sums.dense import Dense


def from_weights(
    centers: ArrayLike,
    weights: ArrayLike,
    kernel: KernelLike = "thin_plate_spline",
    epsilon: ArrayLike = 1.0,
    polynomial: ArrayLike | None = None,
    *,
    scale: ArrayLike | None = None,
) -> Dense:
    """The model with these centres (n, d), weights (n, *out) and inverse widths, () or (n,).

    An `epsilon` of shape (n, d, d) makes ellipsoids: phi(norm(epsilon[i] @ (q - centers[i]))).
    `polynomial` holds the coefficients (terms, *out) of 1, x, y, x², xy, y², ... up to some degree.
    `scale` is as in `fit`. Float64 NumPy arrays keep their digits even when x64 is off.

    >>> model = from_weights([[0.0, 0.0]], [2.0], kernel="gaussian", polynomial=[1.0])
    >>> print(model([0.0, 0.0]))
    3.0
    """
    find_kernel(kernel)
    require_same_rows({"centers": centers, "weights": weights, "epsilon": epsilon})
    points = as_points("centers", centers)
    count, dimension = points.shape
    values = as_array("weights", weights, allow_complex=True)
    if values.shape[:1] != (count,):
        raise ValueError(f"weights must have shape ({count}, ...) like centers, not {values.shape}")
    tail: Any = np.zeros((0, *values.shape[1:]), values.dtype)
    if polynomial is not None:
        tail = as_array("polynomial", polynomial, allow_complex=True)
        tail = tail[None] if tail.shape == () else tail
        _check_polynomial(tail.shape, dimension, values.shape[1:])
    for name, array in (("centers", points), ("weights", values), ("polynomial", tail)):
        require_finite(name, array)

    dtype, columns = working_dtype(points, values), columns_of(centers)
    scale = check_scale(in_order("scale", scale, columns), dimension)
    given = points, values, _check_widths(epsilon, count, dimension), tail, scale
    # Weights that can be seen stay in float64 for as long as it takes to see whether they cancel.
    has_digits = not is_traced(given)
    points, values, widths, tail, scale = cast(given, FLOAT64 if has_digits else dtype)
    if scale is not None:
        matrix = stretch(np.eye(dimension, dtype=scale.dtype), scale).T
        tail = substitute(tail, matrix, np.zeros(dimension, scale.dtype))
    kind = np.result_type(values.dtype, tail.dtype)
    code, residue = (
        np.zeros((), points.dtype),
        None if has_digits else place(given[0], dtype).residue,
    )
    parts: Any = points, values.astype(kind), widths, tail.astype(kind), code, None, scale, residue
    model = replace(Dense(*parts), kernel=kernel)
    if has_digits and dtype == FLOAT32:
        model = model._in_float32(lies_far(given[0]))
        # A start for training stays as plain and as quick as it can be.
        model = (
            model
            if model._cancels
            else replace(model, digits=None, code=on_device(code.astype(dtype)))
        )
    return with_columns(on_device(reported(model) if model.digits else model), columns)


def _check_widths(epsilon: ArrayLike, count: int, dimension: int) -> EitherArray:
    array = as_array("epsilon", epsilon)
    if array.ndim < 2:
        return check_epsilon(array, count)
    if array.shape != (count, dimension, dimension):
        raise ValueError(
            f"epsilon must be one number, one a centre ({count},) or a matrix a centre "
            f"{(count, dimension, dimension)}, not of shape {array.shape}"
        )
    require_finite("epsilon", array)
    if not is_traced(array) and (is_zero := ~np.asarray(array).any((1, 2))).any():
        where = name_rows(np.flatnonzero(is_zero))
        raise ValueError(f"epsilon is all zeros in {where}; a matrix holds inverse widths")
    return array


def _check_polynomial(
    shape: tuple[int, ...], dimension: int, output_shape: tuple[int, ...]
) -> None:
    if shape[1:] != output_shape or shape[0] != count_terms(
        dimension, degree_of(dimension, shape[0])
    ):
        counts = ", ".join(str(count_terms(dimension, degree)) for degree in range(3))
        raise ValueError(
            f"polynomial has shape {shape}; it needs every term up to some degree "
            f"({counts}, ... rows in {dimension} dimensions), each of shape {output_shape}"
        )
