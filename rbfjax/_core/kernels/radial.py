"""The radial functions, each written in squared distance: g(s²) = phi(s).

Smooth kernels so never meet a square root at zero. A derivative of g that is infinite at zero is
taken as 0 there, which gives the true limit of the gradient or Hessian wherever there is one.
"""

import difflib
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.precision import FLOAT32, FLOAT64
from rbfjax._core.kernels.elementary import (
    exp,
    inverse_root,
    log_root,
    reciprocal,
    root,
    sqrt,
    with_derivative,
)
from rbfjax._core.programs.compile import usual_promotion
from rbfjax._core.programs.constants import traced_afresh

Profile = Callable[[EitherArray], EitherArray]
KernelLike = str | Profile


@dataclass(frozen=True, eq=False)
class Kernel:
    # g and its first two derivatives by s².
    profiles: tuple[Profile, ...]
    # The lowest polynomial degree that makes the system definite; None if that is not known.
    least_degree: int | None = -1
    # The default width, 1 / epsilon, in point spacings; None for a scale-free kernel.
    reach: float | None = None
    # For a scale-free one, how its values grow with distance, polynomial terms apart.
    power: int | None = None
    # The highest dimension in which it is definite.
    most_dimensions: float = math.inf
    # How many continuous derivatives a named kernel has at its centre.
    smoothness: float = math.inf
    # For one that decays quickly: from x, a distance beyond which it is below exp(-x).
    horizon: Profile | None = None
    # Whether it is a user's function that closes over a traced array.
    holds_tracers: bool = False

    def __call__(self, s2: EitherArray) -> EitherArray:
        return self.profiles[0](s2)

    @property
    def default_degree(self) -> int:
        return max(self.least_degree or 0, 0)

    def horizon_at(self, depth: float) -> float:
        assert self.horizon is not None
        return float(self.horizon(np.array(depth)))

    def is_definite(self, degree: int, dimension: int) -> bool:
        if self.least_degree is None:
            return False
        return degree >= self.least_degree and dimension <= self.most_dimensions


def _chain(first: Profile, *derivatives: Profile) -> tuple[Profile, ...]:
    """Make autodiff take each function's derivative from the next, limits at zero included."""
    if not derivatives:
        return (first,)
    rest = _chain(*derivatives)
    return (with_derivative(first, lambda s2, _: rest[0](s2)), *rest)


def _of_distance(*functions: Profile) -> tuple[Profile, ...]:
    """The same chain, from formulas that are shorter in s than in s²."""

    def of_square(function: Profile) -> Profile:
        return lambda s2: function(root(s2))

    return _chain(*map(of_square, functions))


def _power(base: Array, exponent: int) -> Array:
    """By products, which in NumPy take a tenth of the time of `**`."""
    if exponent == 1:
        return base
    half = _power(base * base, exponent // 2)
    return half * base if exponent % 2 else half


def _inside(s: Array) -> Array:
    return library_for(s).maximum(1 - s, 0)


_HOST_BLOCK = 2**14
_ROOT3, _ROOT5 = math.sqrt(3), math.sqrt(5)

KERNELS = {
    "linear": Kernel(
        _of_distance(
            lambda s: -s,
            lambda s: -0.5 * reciprocal(s),
            lambda s: 0.25 * _power(reciprocal(s), 3),
        ),
        least_degree=0,
        power=1,
        smoothness=0,
    ),
    "thin_plate_spline": Kernel(
        _chain(
            lambda s2: s2 * log_root(s2),
            lambda s2: library_for(s2).where(s2 == 0, 0, log_root(s2) + 0.5),
            lambda s2: 0.5 * reciprocal(s2),
        ),
        least_degree=1,
        power=2,
        smoothness=1,
    ),
    "cubic": Kernel(
        _of_distance(lambda s: _power(s, 3), lambda s: 1.5 * s, lambda s: 0.75 * reciprocal(s)),
        least_degree=1,
        power=3,
        smoothness=2,
    ),
    "quintic": Kernel(
        _of_distance(lambda s: -_power(s, 5), lambda s: -2.5 * _power(s, 3), lambda s: -3.75 * s),
        least_degree=2,
        power=5,
        smoothness=4,
    ),
    "multiquadric": Kernel(
        _chain(
            lambda s2: -sqrt(1 + s2),
            lambda s2: -0.5 * inverse_root(1 + s2),
            lambda s2: 0.25 * _power(inverse_root(1 + s2), 3),
        ),
        least_degree=0,
        reach=1.0,
    ),
    "inverse_multiquadric": Kernel(
        _chain(
            lambda s2: inverse_root(1 + s2),
            lambda s2: -0.5 * _power(inverse_root(1 + s2), 3),
            lambda s2: 0.75 * _power(inverse_root(1 + s2), 5),
        ),
        reach=1.5,
    ),
    "inverse_quadratic": Kernel(
        _chain(
            lambda s2: 1 / (1 + s2),
            lambda s2: -((1 / (1 + s2)) ** 2),
            lambda s2: 2 * _power(1 / (1 + s2), 3),
        ),
        reach=2.0,
    ),
    "gaussian": Kernel(
        _chain(lambda s2: exp(-s2), lambda s2: -exp(-s2), lambda s2: exp(-s2)),
        reach=1.25,
        horizon=sqrt,
    ),
    "exponential": Kernel(
        _of_distance(
            lambda s: exp(-s),
            lambda s: -0.5 * exp(-s) * reciprocal(s),
            lambda s: 0.25 * exp(-s) * (1 + s) * _power(reciprocal(s), 3),
        ),
        reach=8.0,
        smoothness=0,
        horizon=lambda x: x + 3,
    ),
    "matern32": Kernel(
        _of_distance(
            lambda s: (1 + _ROOT3 * s) * exp(-_ROOT3 * s),
            lambda s: -1.5 * exp(-_ROOT3 * s),
            lambda s: 0.75 * _ROOT3 * exp(-_ROOT3 * s) * reciprocal(s),
        ),
        reach=4.0,
        smoothness=2,
        horizon=lambda x: (1.1 * x + 4) / _ROOT3,
    ),
    "matern52": Kernel(
        _of_distance(
            lambda s: (1 + _ROOT5 * s + 5 / 3 * s**2) * exp(-_ROOT5 * s),
            lambda s: -5 / 6 * (1 + _ROOT5 * s) * exp(-_ROOT5 * s),
            lambda s: 25 / 12 * exp(-_ROOT5 * s),
        ),
        reach=2.5,
        smoothness=4,
        horizon=lambda x: (1.1 * x + 6) / _ROOT5,
    ),
    "wendland_c2": Kernel(
        _of_distance(
            lambda s: _power(_inside(s), 4) * (4 * s + 1),
            lambda s: -10 * _power(_inside(s), 3),
            lambda s: 15 * _inside(s) ** 2 * reciprocal(s),
        ),
        reach=8.0,
        most_dimensions=3,
        smoothness=2,
        horizon=lambda x: 0 * x + 1,
    ),
    "wendland_c4": Kernel(
        _of_distance(
            lambda s: _power(_inside(s), 6) * (35 / 3 * s**2 + 6 * s + 1),
            lambda s: -28 / 3 * _power(_inside(s), 5) * (5 * s + 1),
            lambda s: 140 * _power(_inside(s), 4),
        ),
        reach=6.0,
        most_dimensions=3,
        smoothness=4,
        horizon=lambda x: 0 * x + 1,
    ),
}


def find_kernel(kernel: KernelLike) -> Kernel:
    """The kernel of that name, or one made from a JAX function of s."""
    if callable(kernel):
        return _from_function(kernel)
    if isinstance(kernel, str) and kernel in KERNELS:
        return KERNELS[kernel]
    near = difflib.get_close_matches(str(kernel).lower(), KERNELS, n=1)
    hint = f" (did you mean {near[0]!r}?)" if near else ""
    raise ValueError(
        f"kernel {kernel!r} is unknown{hint}; give a JAX function of distance, "
        f"or one of {', '.join(KERNELS)}"
    )


def slope_of(function: Profile) -> Profile:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _traced(phi: Profile) -> tuple[ClosedJaxpr, np.dtype]:
    """A user's function in float64, or in float32 if it takes nothing else; and that dtype."""
    with jax.enable_x64(True), usual_promotion(), suppress(TypeError):
        return traced_afresh(phi, jax.ShapeDtypeStruct((2, 3), FLOAT64)), FLOAT64
    return traced_afresh(phi, jax.ShapeDtypeStruct((2, 3), FLOAT32)), FLOAT32


@lru_cache(maxsize=64)
def _from_function(phi: Profile) -> Kernel:
    try:
        program, dtype = _traced(phi)
        (shape,) = (result.shape for result in program.out_avals)
    except (TypeError, AttributeError) as error:
        raise ValueError(
            "kernel must be a function of one array of distances, written with jax.numpy; "
            f"calling it gave: {str(error).splitlines()[0]}"
        ) from error
    if shape != (2, 3):
        raise ValueError(f"kernel must work elementwise, but took shape (2, 3) to {shape}")

    def of_distance(s: Array) -> Array:
        given = s.astype(dtype) if dtype.itemsize < s.dtype.itemsize else s
        return jaxpr_as_fun(traced_afresh(phi, given))(given)[0].astype(s.dtype)

    def limit(order: int, zero: Array) -> Array:
        """A derivative of g at zero. Autodiff never meets a place where it is not finite."""
        if order == 0:
            # As usually written, s² ln s is NaN at zero itself.
            is_nan = jnp.isnan(of_distance(zero))
            return of_distance(jnp.where(is_nan, float(jnp.finfo(zero.dtype).tiny), zero))
        derivative: Profile = of_distance
        exists = jnp.asarray(True)
        for _ in range(order):
            odd = slope_of(derivative)
            derivative = slope_of(odd)
            even = derivative(zero)
            exists &= jnp.isfinite(even) & (
                abs(odd(zero)) <= 64 * jnp.finfo(zero.dtype).eps * abs(even)
            )
        taylor = derivative(jnp.where(exists, zero, 1))
        return jnp.where(exists, taylor * (math.factorial(order) / math.factorial(2 * order)), 0)

    def profile(order: int, s2: Array) -> Array:
        """At zero, a Taylor series: unlike a custom rule, it lets phi close over traced arrays."""
        derivative: Profile = lambda s2: of_distance(jnp.sqrt(s2))  # noqa: E731
        for _ in range(order):
            derivative = slope_of(derivative)
        zero = jnp.zeros((), s2.dtype)
        series = sum(limit(order + k, zero) / math.factorial(k) * s2**k for k in range(3 - order))
        return jnp.where(s2 == 0, series, derivative(jnp.where(s2 == 0, 1, s2)))

    # Compiled apart, so that each is traced once for a shape, however often a program uses it.
    profiles: tuple[Profile, ...] = tuple(jax.jit(partial(profile, order)) for order in range(3))
    holds_tracers = any(isinstance(array, jax.core.Tracer) for array in program.consts)
    if not holds_tracers:
        profiles = tuple(partial(_for_either_library, each) for each in profiles)
    return Kernel(profiles, least_degree=None, reach=1.5, holds_tracers=holds_tracers)


def _for_either_library(profile: Profile, s2: EitherArray) -> EitherArray:
    """As with a named kernel, NumPy's arrays stay NumPy's. They go in blocks of one size."""
    if library_for(s2) is jnp:
        return profile(s2)
    blocks = np.resize(np.asarray(s2, float), (np.size(s2) // _HOST_BLOCK + 1, _HOST_BLOCK))
    with jax.enable_x64(True), jax.core.eval_context():
        values = np.concatenate([profile(block) for block in blocks])
    return values[: np.size(s2)].reshape(np.shape(s2)).astype(np.result_type(s2))
