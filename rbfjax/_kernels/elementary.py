"""The elementary functions that kernels spend their time in, for NumPy and for JAX."""

import math
from collections.abc import Callable, Sequence
from functools import wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._numerics.points import library_for

Elementwise = Callable[[Array], Array]

_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
# ln 2 in two parts, the first short enough that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _power_of_two(exponent: Array) -> Array:
    return lax.bitcast_convert_type((exponent + _EXPONENT_BIAS) << _MANTISSA_BITS, jnp.float64)


def _series_log(x: Array) -> Array:
    exponent = (lax.bitcast_convert_type(x, jnp.int64) - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    power = _power_of_two(exponent)
    z = (x - power) / (x + power)
    series = _horner([2 / (2 * k + 1) for k in range(10)], z * z)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + z * series


def _series_exp(x: Array) -> Array:
    # The exponent field of this lower bound is zero, so the result underflows to exactly 0.
    x = jnp.maximum(x, -_EXPONENT_BIAS * math.log(2))
    exponent = jnp.floor(x * (1 / math.log(2)) + 0.5)
    remainder = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    series = _horner([1 / math.factorial(k) for k in range(13)], remainder)
    return series * _power_of_two(exponent.astype(jnp.int32).astype(jnp.int64))


def _fastest(series: Elementwise, builtin: Elementwise, x: Array) -> Array:
    """On a CPU in float64 the series vectorises far better; its bit tricks do not port to TPUs."""
    if x.dtype != jnp.float64 or library_for(x) is np:
        return builtin(x)
    return lax.platform_dependent(x, cpu=series, default=builtin)


def with_derivative(function: Elementwise, slope: Callable[[Array, Array], Array]) -> Elementwise:
    """`function`, whose derivative JAX takes from `slope(x, value)`. NumPy goes straight in."""
    ruled = jax.custom_jvp(lambda x: function(x))
    ruled.defjvps(lambda tangent, value, x: tangent * slope(x, value))
    return wraps(function)(lambda x: function(x) if library_for(x) is np else ruled(x))


def _log(x: Array) -> Array:
    """The logarithm of x > 0, and something finite at 0."""
    library = library_for(x)
    return _fastest(_series_log, library.log, library.maximum(x, float(np.finfo(x.dtype).tiny)))


def _exp(x: Array) -> Array:
    """The exponential of x <= 0."""
    return _fastest(_series_exp, library_for(x).exp, x)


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


log = with_derivative(_log, lambda x, _: reciprocal(x))
exp = with_derivative(_exp, lambda _, value: value)
# The square root, with derivatives of 0 at 0.
root = with_derivative(sqrt, lambda _, value: 0.5 * reciprocal(value))
