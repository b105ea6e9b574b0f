"""A float64 array as two float32 ones, which is how it crosses the edge of `in_float64`.

The low part is stored times 2²⁴, so an optimiser that steps every leaf alike does it no harm.
Tangents and cotangents cross in parts as well, since they cancel just as weights do.

JAX adds up the cotangents of a model's uses in float32, and a solve magnifies that rounding. So a
low part may have four slots on a last axis. A value keeps every last bit in them. A cotangent fills
them with its digits in base 2¹⁵, each in the slot of its place, so that hundreds add up exactly.
"""

from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.precision import FLOAT32, FLOAT64, in_precision
from rbfjax._core.programs.compile import usual_promotion
from rbfjax._core.programs.float64 import has_float64, inner_dtype
from rbfjax._core.programs.sharding import varying_alike
from rbfjax._core.programs.taylor import support_taylor_mode

Tree = TypeVar("Tree")
_Cargo = Literal["values", "tangents", "cotangents"]

LOW_SCALE = 2.0**24

_SLOTS, _BITS_IN_A_DIGIT = 4, 15
# Summing in float32 moves a cotangent by less than this share of the largest.
_DRIFT = 2.0**-18

# Takes one array to two, or two to one. Autodiff alone would round a cotangent to the high part.
_convert = Primitive("rbfjax_split")
_convert.multiple_results = True


class Split(NamedTuple):
    high: EitherArray
    low: EitherArray

    @classmethod
    def of(cls, array: EitherArray, *, has_slots: bool = False) -> "Split":
        """Float32, which is all that a TPU has, gets a low part of zero."""
        if array.dtype.kind == "c":
            parts = (cls.of(part, has_slots=has_slots) for part in (array.real, array.imag))
            return cls(*map(_complex, *parts))
        if array.dtype == FLOAT32:
            return cls(array, np.zeros(array.shape + (_SLOTS,) * has_slots, FLOAT32))
        return cls(*_converted([array], array.ndim if has_slots else None))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.high.shape

    @property
    def is_paired(self) -> bool:
        """Whether the low part can be the high one's, which a user may have replaced."""
        shapes = self.shape, (*self.shape, _SLOTS)
        return (
            self.low is not None and self.low.shape in shapes and self.low.dtype == self.high.dtype
        )

    @property
    def residue(self) -> EitherArray:
        """What rounding left over."""
        return (self.low if self.low.shape == self.shape else self.low[..., 0]) / LOW_SCALE

    def joined(self) -> EitherArray:
        high, low = self
        if not self.is_paired or not has_float64():
            return in_precision(high, inner_dtype(FLOAT32))
        if high.dtype.kind == "c":
            return _complex(
                Split(high.real, low.real).joined(), Split(high.imag, low.imag).joined()
            )
        return _converted([high, low], None if low.shape == high.shape else high.ndim)[0]


def split_tree(tree: Tree, *, has_slots: bool = False) -> Tree:
    """With a `Split` for each floating-point leaf."""
    return jax.tree.map(
        lambda a: Split.of(a, has_slots=has_slots) if a.dtype.kind in "fc" else a, tree
    )


def join_tree(tree: Tree) -> Tree:
    """With an array for each `Split`."""

    def is_split(node: object) -> bool:
        return isinstance(node, Split)

    return jax.tree.map(lambda n: n.joined() if is_split(n) else n, tree, is_leaf=is_split)


def _complex(real: EitherArray, imaginary: EitherArray) -> EitherArray:
    return real + 1j * imaginary if library_for(real) is np else lax.complex(real, imaginary)


def _converted(parts: list[EitherArray], rank: int | None) -> list[EitherArray]:
    """`rank` is the array's own, if its low part has slots."""
    if library_for(*parts) is np:
        with np.errstate(all="ignore"):
            return list(map(np.asarray, _compute(*parts, rank=rank, carries="values")))
    with jax.enable_x64(True):
        return _convert.bind(*varying_alike(parts), rank=rank, carries="values")


def _compute(*parts: EitherArray, rank: int | None, carries: _Cargo) -> list[EitherArray]:
    if carries == "cotangents":
        return (
            _cut_cotangent(parts[0], rank)
            if len(parts) == 1
            else [_summed(parts[0], parts[1], rank)]
        )
    library = library_for(*parts)
    if len(parts) == 1:
        high = _rounded(parts[0])
        low = (parts[0] - high) * LOW_SCALE
        if rank is not None:
            last = (low - _rounded(low)) * LOW_SCALE
            low = library.stack([low, last] + [library.zeros_like(low)] * (_SLOTS - 2), -1)
        return [high.astype(FLOAT32), low.astype(FLOAT32)]
    high, low = (part.astype(float) for part in parts)
    low = low if rank is None else low[..., 0] + low[..., 1] * (1 / LOW_SCALE)
    if carries == "values":  # A low part that is too large belongs to an array that was replaced.
        low = library.where(abs(low) <= abs(high), low, 0)
    return [high + low * (1 / LOW_SCALE)]


def _rounded(wide: EitherArray) -> EitherArray:
    # A compiler skips a cast there and back.
    return wide.astype(FLOAT32) if library_for(wide) is np else lax.reduce_precision(wide, 8, 23)


def _cut_cotangent(wide: Array, rank: int | None) -> list[Array]:
    """All but the high part is made so small that the gradient by that leaf is as good as 0."""
    high = _rounded(wide)
    if rank is None:
        return [high.astype(FLOAT32), (wide - high).astype(FLOAT32)]
    wide = jnp.where(abs(wide) < float(np.finfo(FLOAT32).tiny), 0, wide)[..., None]
    first = (jnp.frexp(wide)[1] - 1) // _BITS_IN_A_DIGIT
    places = first - (first - np.arange(_SLOTS, dtype=np.int32)) % _SLOTS
    unit = jnp.ldexp(1.0, _BITS_IN_A_DIGIT * places)
    down_to_here, above = (jnp.round(wide / u) * u for u in (unit, unit * 2**_BITS_IN_A_DIGIT))
    above = jnp.where(places == first, 0, above)
    return [high.astype(FLOAT32), ((down_to_here - above) / LOW_SCALE).astype(FLOAT32)]


def _summed(high: Array, low: Array, rank: int | None) -> Array:
    if rank is None:
        return high.astype(float) + low.astype(float)
    exact = low.astype(float).sum(-1) * LOW_SCALE
    # What the high part has beyond its drift came from the user's own use of that leaf.
    rest = high.astype(float) - exact
    largest = abs(exact).max(tuple(range(-rank, 0)), keepdims=True, initial=0)
    return exact + jnp.where(abs(rest) <= _DRIFT * largest, 0, rest)


def _shapes(first: Any, *low: Any, rank: int | None, carries: _Cargo) -> list[Any]:
    result = first.update(dtype=FLOAT64 if low else FLOAT32, weak_type=False)
    if low or rank is None:
        return [result] * (1 if low else 2)
    layout = result.sharding.update(spec=jax.P(*result.sharding.spec, None))
    return [result, result.update(shape=(*result.shape, _SLOTS), sharding=layout)]


def _run(*parts: Any, **settings: Any) -> list[Array]:
    with jax.enable_x64(True), usual_promotion():
        return _compute(*map(jnp.asarray, parts), **settings)


@jax.enable_x64(True)
def _lower(context: Any, *parts: Any, **settings: Any) -> Any:
    return mlir.lower_fun(_run)(context, *parts, **settings)


@jax.enable_x64(True)
def _jvp(parts: Any, tangents: Any, *, rank: int | None, carries: _Cargo) -> Any:
    steps = varying_alike(list(map(ad.instantiate_zeros, tangents)))
    moved = _convert.bind(*steps, rank=rank, carries="tangents" if carries == "values" else carries)
    return _convert.bind(*parts, rank=rank, carries=carries), moved


@jax.enable_x64(True)
def _transpose(cotangents: Any, *parts: Any, rank: int | None, carries: _Cargo) -> list[Any]:
    given = varying_alike(list(map(ad.instantiate_zeros, cotangents)))
    back = "tangents" if carries == "cotangents" else "cotangents"
    pulled = _convert.bind(*given, rank=rank, carries=back)
    return [c if ad.is_undefined_primal(p) else None for c, p in zip(pulled, parts, strict=True)]


@jax.enable_x64(True)
def _batch(parts: Any, axes: Any, **settings: Any) -> tuple[list[Array], list[int]]:
    pairs = list(zip(parts, axes, strict=True))
    size = next(part.shape[axis] for part, axis in pairs if axis is not None)
    results = _convert.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs), **settings)
    return results, [0] * len(results)


_convert.def_impl(_run)
_convert.def_abstract_eval(_shapes)
mlir.register_lowering(_convert, _lower)
ad.primitive_jvps[_convert] = _jvp
ad.primitive_transposes[_convert] = _transpose
batching.primitive_batchers[_convert] = _batch
support_taylor_mode(_convert)
