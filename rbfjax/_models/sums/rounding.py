"""What float32 would cost a sum of kernels, judged at a few places among and beyond its centres."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray, constant, library_for, matmul
from rbfjax._core.arrays.points import metric_of, stretch
from rbfjax._core.kernels.ellipsoids import inverse_widths
from rbfjax._core.kernels.pairs import rate_of
from rbfjax._core.kernels.polynomial import monomials
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._models.digits import MOST_ROUNDING

_CENTRES_TO_TRY = 12
# In radii of the data. Terms that grow cancel ever more finely out there.
_FAR = 30
_LIMITS = np.finfo(np.float32)
_MOST_LOST = 1e-3


class Rounding(NamedTuple):
    """Each has an entry for each real column of the values."""

    spread: EitherArray  # The range of the values.
    near: EitherArray  # What float32 sums would err by among the data, as a share of that,
    far: EitherArray  # and beyond them, as a share of the values there.
    lost: EitherArray  # The share that is in weights too large or small for float32.


@np.errstate(all="ignore")
def measure_rounding(model: Any, has_residue: bool) -> Rounding:
    """For a dense model in float64."""
    model = jax.tree.map(constant, model)
    library, kernel = library_for(*jax.tree.leaves(model)), find_kernel(model.kernel)
    weights, metric = library.asarray(to_columns(model.weights)), metric_of(model.scale)
    middle = model.centers.mean(0, keepdims=True)
    centers = library.asarray(stretch(model.centers - middle, metric))
    some = np.linspace(0, len(centers) - 1, _CENTRES_TO_TRY).astype(int)
    # The largest weight is where two close points cancel.
    near = library.vstack([centers[some], centers[abs(weights).max(1).argmax()]])
    places = library.vstack([near, (near[:-1] + near[1:]) / 2, _FAR * near[:2]])
    lengths = (places * places).sum(1)[:, None] + (centers * centers).sum(1)[None]
    squares = library.maximum(lengths - 2 * matmul(places, centers.T), 0)
    rate = rate_of(inverse_widths(model.epsilon))
    if model.epsilon.ndim == 3:
        turned = matmul(model.epsilon, places.T[None] - centers[..., None])
        squares = (turned * turned).sum(1).T / rate
    kernels, slopes = (library.asarray(profile(rate * squares)) for profile in kernel.profiles[:2])

    start = stretch(middle - (0 if model.origin is None else model.origin[None]), metric)
    powers, tail = (
        monomials(places + start, model.degree),
        to_columns(model.tail.astype(model.dtype)),
    )
    values = matmul(kernels, weights) + matmul(powers, tail)
    spread = library.ptp(values[:-2], axis=0) + float(_LIMITS.eps) * abs(values[:-2]).max(0)
    is_far = np.arange(len(places))[:, None] >= len(places) - 2
    size = library.where(is_far, abs(values), 0) + spread[None] + float(_LIMITS.tiny)

    # Rounding moves a centre by a share of its distance from zero, unless a residue keeps that.
    moved = 0 if has_residue else library.linalg.norm(stretch(model.centers, metric), axis=1)[None]
    distances = library.sqrt(squares)
    terms = abs(kernels) + abs(slopes) * rate * distances * (distances + moved)
    is_beyond = (abs(weights) < float(_LIMITS.tiny)) | (abs(weights) > float(_LIMITS.max))

    def share(terms: EitherArray, weights: EitherArray) -> EitherArray:
        return library.sqrt(matmul(terms * terms, weights * weights)) / size

    noise = float(_LIMITS.eps) * (share(terms, weights) + share(powers[:, 1:], tail[1:]))
    lost = share(kernels, library.where(is_beyond, weights, 0))
    return Rounding(spread, noise[:-2].max(0), noise[-2:].max(0), lost[:-2].max(0))


def judge_float32(model: Any, has_residue: bool) -> tuple[EitherArray, EitherArray]:
    """Whether a dense model's terms cancel too finely for float32, and whether they overflow it."""
    if find_kernel(model.kernel).holds_tracers:
        return np.array(True), np.array(False)
    _, near, far, lost = measure_rounding(model, has_residue)
    return ~((near <= MOST_ROUNDING) & (far <= MOST_ROUNDING)).all(), (lost > _MOST_LOST).any()
