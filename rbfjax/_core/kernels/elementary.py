"""The elementary functions that kernels spend their time in, for NumPy and for JAX."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce, wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.programs.platform import by_platform

Elementwise = Callable[[EitherArray], EitherArray]

_NUMPY = (np.ndarray, np.generic)
_TINY = {size: np.array(np.finfo(f"f{size}").tiny) for size in (2, 4, 8)}
# For m within √2 of 1, ln √m / (m² - 1) is a ratio of products of (m - 1)² + c m: here its scale,
# and each c above and below. That holds to 1.3e-16 for 8 bytes, and to 3e-9 for 4.
# Factors make a shorter chain of steps than Horner's rule, so the processor overlaps more pairs.
_LOG_RATIOS = {
    4: (25 / 12, (42 / 5,), (10 + math.sqrt(30), 10 - math.sqrt(30))),
    8: (
        2.4569366104114136,
        (17.66809768711683, 5.423139116891578),
        (31.023303496750184, 7.150596462020693, 4.244867796283011),
    ),
}
# ln 2 in two parts, the first short enough that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _layout(size: int) -> tuple[int, int]:
    """The mantissa's bits and the exponent's bias in a float of so many bytes."""
    limits = np.finfo(f"f{size}")
    return limits.nmant, limits.maxexp - 1


def _power_of_two(exponent: Array) -> Array:
    mantissa, bias = _layout(size := exponent.dtype.itemsize)
    return lax.bitcast_convert_type((exponent + bias) << mantissa, np.dtype(f"f{size}"))


def _series_log_root(x: Array) -> Array:
    """Dividing last keeps it all in one loop, and AVX2 has no signed shift or cast in 64 bits."""
    (mantissa, bias), whole = _layout(x.dtype.itemsize), np.dtype(f"i{x.dtype.itemsize}")
    one, root_half, counter = np.array([1, 0.5**0.5, 2**mantissa], x.dtype).view(whole).tolist()
    bits = lax.bitcast_convert_type(x, whole) + (one - root_half)
    biased = lax.shift_right_logical(bits, whole.type(mantissa))
    m = x * _power_of_two(bias - biased)
    # The last bits of 2^mantissa count whole numbers.
    exponent = lax.bitcast_convert_type(biased | counter, x.dtype) - (2.0**mantissa + bias)
    f, (scale, *sides) = m - 1, _LOG_RATIOS[x.dtype.itemsize]
    above, below = (reduce(operator.mul, [c * m + f * f for c in roots]) for roots in sides)
    return exponent * (math.log(2) / 2) + scale * (f * m + f) * above / below


def _series_exp(x: Array) -> Array:
    # The exponent field of this lower bound is zero, so the result underflows to exactly 0.
    x = jnp.maximum(x, -_layout(8)[1] * math.log(2))
    exponent = jnp.floor(x * (1 / math.log(2)) + 0.5)
    remainder = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    series = _horner([1 / math.factorial(k) for k in range(13)], remainder)
    return series * _power_of_two(exponent.astype(jnp.int32).astype(jnp.int64))


def _fastest(series: Elementwise, builtin: Elementwise, x: Array, least_bytes: int = 8) -> Array:
    """On a CPU the series vectorises far better; its bit tricks do not port to TPUs."""
    if x.dtype.itemsize < least_bytes:
        return builtin(x)
    return by_platform(x, cpu=series, other=builtin)


def with_derivative(function: Elementwise, slope: Callable[[Array, Array], Array]) -> Elementwise:
    """`function`, whose derivative JAX takes from `slope(x, value)`. NumPy goes straight in."""
    ruled = jax.custom_jvp(lambda x: function(x))
    ruled.defjvps(lambda tangent, value, x: tangent * slope(x, value))
    return wraps(function)(lambda x: function(x) if isinstance(x, _NUMPY) else ruled(x))


def _log_root(x: Array) -> Array:
    """The logarithm of the square root of x > 0, and something finite at 0."""
    tiny = _TINY[x.dtype.itemsize]
    if isinstance(x, _NUMPY):
        return 0.5 * np.log(x + tiny)
    return _fastest(_series_log_root, lambda x: 0.5 * jnp.log(jnp.maximum(x, float(tiny))), x, 4)


def _exp(x: Array) -> Array:
    """The exponential of x <= 0."""
    return np.exp(x) if isinstance(x, _NUMPY) else _fastest(_series_exp, jnp.exp, x)


def sqrt(x: Array) -> Array:
    return library_for(x).sqrt(x)


def reciprocal(x: Array) -> Array:
    """1 / x, and 0 at 0."""
    where = library_for(x).where
    # Autodiff also visits the branch not taken, so keep zero out of the division.
    return where(x == 0, 0, 1 / where(x == 0, 1, x))


def inverse_root(x: Array) -> Array:
    """1 / sqrt(x) for x > 0. XLA's own is slower on a CPU, where it refines an estimate."""
    return sqrt(x) / x


log_root = with_derivative(_log_root, lambda x, _: 0.5 * reciprocal(x))
exp = with_derivative(_exp, lambda _, value: value)
# The square root, with derivatives of 0 at 0.
root = with_derivative(sqrt, lambda _, value: 0.5 * reciprocal(value))
