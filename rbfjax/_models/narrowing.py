"""Bringing a float64 model into float32, and saying so when that spoils it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from rbfjax._host.warnings import warn
from rbfjax._numerics.arrays import has_x64
from rbfjax._numerics.points import is_traced

if TYPE_CHECKING:
    from rbfjax._models.model import Model

AnyModel = TypeVar("AnyModel", bound="Model")

_MOST_ERROR = 1e-3  # Of the values' range.
# A small model answers the few on the host; the many share a local model's usual program.
_FEW_PROBES, _MANY_PROBES, _MOST_CENTRES_FOR_FEW = 256, 2048, 512
# A width that moves in its last digit makes every kernel value round anew.
_COEFFICIENTS = ("weights", "tail", "tails", "moments", "epsilon", "epsilons")
# On terrain, the largest error is up to twice what the probes show.
_MARGIN = 2
_EPS = float(np.finfo(np.float32).eps)


def is_too_wide(model: "Model") -> bool:
    """Whether JAX is now unable to compute in this model's precision."""
    return not has_x64() and model.dtype.char in "dD"


def in_float32(model: AnyModel) -> AnyModel:
    """A float64 model with NumPy leaves, on the device in float32."""
    with jax.core.eval_context():
        result = model._placed()
    warn_if_spoilt(result)
    return result


def narrowed(model: AnyModel) -> AnyModel:
    """For a model that was made while x64 was on, and is called now that it is off."""
    if is_traced(model):
        return model
    if "_narrowed" not in model.__dict__:
        model.__dict__["_narrowed"] = in_float32(jax.tree.map(np.asarray, model))
    return model.__dict__["_narrowed"]


def warn_if_spoilt(model: "Model", cause: str = "this model was fitted in float64") -> None:
    with jax.core.eval_context(), np.errstate(all="ignore"):
        values, errors = _values_and_errors(model)
        values, errors = (np.reshape(a, (len(a), -1)) for a in (values, errors))
        spread, error = abs(values - values[:1]).max(0), abs(errors).max(0)
        spread = np.maximum(spread, np.ptp(values.real, axis=0))
        is_level = np.maximum(spread, error) <= 4 * _EPS * abs(values).max(0)
        is_spoilt = ~is_level & ~(error <= _MOST_ERROR * spread)
    if is_spoilt.any():
        warn(
            f"{cause}, but x64 is off, and rounding to float32 may put it off by "
            f"{error[is_spoilt].max():.2g}; call jax.config.update('jax_enable_x64', True) before "
            "loading and using it, or fit it again in float32"
        )


def _values_and_errors(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """Values among the data, and how they move when the model's last digits do."""
    sums = [part for part in jax.tree.leaves(model, is_leaf=_is_sum) if _is_sum(part)]
    if not sums:  # A grid's values are means of its weights.
        weights = np.asarray(model.weights)
        columns = weights.reshape(-1, weights.shape[-1] if weights.ndim > 1 else 1)
        return columns[:: max(1, len(columns) // 2**16)], _EPS * abs(columns).max(0)[None]
    if sums[0].dimension != model.dimension:
        return _values_and_errors(model.inner)
    points = _probes(sums[0], is_whole=not hasattr(model, "top"))
    values, moved = (np.asarray(m._derivative(points, 0)) for m in (model, _shaken(model)))
    return values, _MARGIN * (moved - values)


def _is_sum(part: object) -> bool:
    return hasattr(part, "tail")


def _probes(part: Any, is_whole: bool) -> np.ndarray:
    """Centres, and for a model with more detail than this sum, places between them too."""
    centers = np.asarray(part.centers, float)
    centers = centers if part.residue is None else centers + np.asarray(part.residue)
    count = _FEW_PROBES if is_whole and len(centers) <= _MOST_CENTRES_FOR_FEW else _MANY_PROBES
    rng = np.random.default_rng(0)
    here, there = (centers[np.resize(rng.permutation(len(centers)), count)] for _ in range(2))
    shares = rng.random((count, 1)) * (np.arange(count)[:, None] >= len(centers))
    return here + shares * (there - here)


def _shaken(model: AnyModel) -> AnyModel:
    rng = np.random.default_rng(0)

    def shake(leaf: jax.Array, steps: float) -> jax.Array:
        factors = 1 + steps * _EPS * rng.uniform(-1, 1, leaf.shape)
        return jax.device_put((np.asarray(leaf) * factors).astype(leaf.dtype))

    def coefficients(path: tuple[Any, ...], leaf: jax.Array) -> jax.Array:
        is_coefficient = any(getattr(key, "name", None) in _COEFFICIENTS for key in path)
        return shake(leaf, 2) if is_coefficient else leaf

    def centres(part: Any) -> Any:
        is_rounded = _is_sum(part) and part.residue is None
        return replace(part, centers=shake(part.centers, 0.5)) if is_rounded else part

    return jax.tree.map(centres, jax.tree.map_with_path(coefficients, model), is_leaf=_is_sum)
