"""What a small fit can work out from its sizes and options alone, and keep for the next."""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from rbfjax._fitting.flat import thinnest
from rbfjax._kernels.bordered import places
from rbfjax._kernels.polynomial import count_terms, least_size
from rbfjax._kernels.radial import KERNELS, Profile
from rbfjax._models.host_copy import MOST_HOST_POINTS
from rbfjax._numerics.arrays import FLOAT32, FLOAT64, working_dtype


@dataclass(frozen=True)
class Plan:
    count: int
    dimension: int
    dtype: np.dtype
    kernel: str
    degree: int
    profile: Profile
    has_width: bool  # Whether the default epsilon depends on the points.
    places: np.ndarray
    fixed: np.ndarray  # The entries that every such system has.
    moments: np.ndarray  # The zeros that follow the values.
    mean: np.ndarray  # Its weights.
    axes: np.ndarray  # (n, d): the axis of each coordinate, since broadcasting is slow to set up.
    eps: float
    blur: float  # The eps of the points as given.
    least_size: float
    thinnest: float


@lru_cache(maxsize=8)
def plan_if_plain(
    x_shape: tuple[int, ...],
    y_shape: tuple[int, ...],
    x_dtype: np.dtype,
    y_dtype: np.dtype,
    kernel: str,
    degree: int | None,
    _has_x64: bool,
) -> Plan | None:
    """The plan for arrays and options that need no converting and call for no error."""
    if not (
        len(x_shape) in (1, 2)
        and x_shape[:1] == y_shape[:1]
        and x_shape[0] <= MOST_HOST_POINTS
        and 0 not in x_shape + y_shape
        and {x_dtype, y_dtype} <= {FLOAT32, FLOAT64}
        and kernel in KERNELS
        and (degree is None or degree >= -1)
    ):
        return None
    dtype = working_dtype(np.empty(0, x_dtype), np.empty(0, y_dtype))
    degree = KERNELS[kernel].default_degree if degree is None else degree
    return plan_for(x_shape[0], math.prod(x_shape[1:]), x_dtype, dtype, kernel, degree)


@lru_cache(maxsize=8)
def plan_for(
    count: int, dimension: int, given: np.dtype, dtype: np.dtype, kernel: str, degree: int
) -> Plan | None:
    """None if the polynomial could never be shown to be determined."""
    if (terms := count_terms(dimension, degree)) > count or count**degree > 2**64:
        return None
    _keep_freed_memory()
    return Plan(
        *(count, dimension, dtype, kernel, degree),
        profile=KERNELS[kernel].profiles[0],
        has_width=KERNELS[kernel].reach is not None or dtype == FLOAT32,
        places=places(count, terms),
        fixed=np.concatenate([np.zeros(terms + 1), np.ones(count if terms else 0)]),
        moments=np.zeros(terms),
        mean=np.full(count, 1 / count),
        axes=np.tile(np.arange(dimension), (count, 1)),
        eps=float(np.finfo(dtype).eps),
        blur=float(np.finfo(given).eps),
        least_size=least_size(dtype, 0.0),
        thinnest=thinnest(count, dimension),
    )


@cache
def _keep_freed_memory() -> None:
    """Once it has freed one large block, glibc stops giving small matrices back to the system.

    Asking for their pages again would otherwise take longer than the solve.
    """
    np.empty(4 * MOST_HOST_POINTS**2)
