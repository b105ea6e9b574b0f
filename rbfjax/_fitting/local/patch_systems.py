"""Fitting many small patches at once."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from rbfjax._kernels.bordered import Systems, count_in_a_block, differences, solve_each
from rbfjax._kernels.pairs import squared_lengths, stretch_axes
from rbfjax._kernels.polynomial import count_terms, monomials, term_degrees
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._numerics.batches import compiled_in_batches, rows_in_a_batch
from rbfjax._numerics.placing import is_eager, is_on_cpu
from rbfjax._numerics.platform import lowering_for
from rbfjax._numerics.points import EitherArray, library_for, metric_of, stretch
from rbfjax._numerics.threads import on_threads, shared_out

_PATCHES_IN_A_BATCH = 256
# NumPy is nearly as quick as a program, and solves systems of this many entries while one compiles.
_MOST_HOST_ENTRIES = 2**26


class PatchData(NamedTuple):
    centers: Array  # (p, d, k), as offsets from each patch's anchor.
    targets: Array  # (p, k, columns)
    smoothing: Array  # (p, k)
    is_used: Any  # (p, k)
    degrees: Any  # (p,): a patch's terms above its own degree are zero.


class PatchFits(NamedTuple):
    weights: Array  # (p, columns, k)
    tails: Array  # (p, terms, columns)
    misfits: Array  # (p, columns): the largest error that rounding left.


class Shared(NamedTuple):
    """What the patches of one level have in common."""

    epsilon: EitherArray
    radius: EitherArray
    scale: EitherArray | None


def fit_patches(
    kernel: KernelLike, degree: int, shared: Shared, data: PatchData, *, among: int
) -> PatchFits:
    """The fits of one level, whose patches are `among` so many in the whole model."""
    count, dimension, size = data.centers.shape
    rows, is_here = size + count_terms(dimension, degree), is_eager() and is_on_cpu()
    if not (is_here and isinstance(kernel, str) and among * rows**2 <= _MOST_HOST_ENTRIES):
        with lowering_for("cpu" if is_here else None):
            batch = rows_in_a_batch(_PATCHES_IN_A_BATCH)
            return compiled_in_batches(_solve, (kernel, degree), shared, data, batch)
    shared, data = jax.tree.map(np.asarray, (shared, data))

    @np.errstate(all="ignore")
    def solve(some: slice) -> PatchFits:
        return _solve(kernel, degree, shared, PatchData(*(part[some] for part in data)))

    most = count_in_a_block(rows)
    parts = on_threads(solve, shared_out(count, most // 2, most))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def _solve(kernel: KernelLike, degree: int, shared: Shared, data: PatchData) -> PatchFits:
    library, metric = library_for(data.centers), metric_of(shared.scale)
    _, dimension, size = data.centers.shape
    phi, degrees = find_kernel(kernel), term_degrees(dimension, degree)
    axes = [differences(data.centers[:, i].T) for i in range(dimension)]
    offsets = stretch_axes(axes, metric)
    pairs = phi(shared.epsilon**2 * squared_lengths(offsets))
    has_term = degrees <= data.degrees[:, None]
    terms = monomials(stretch(data.centers.mT, metric) / shared.radius, degree)
    terms *= data.is_used[..., None] & has_term[:, None]
    diagonal = data.smoothing + phi(library.zeros((1, 1), pairs.dtype))
    # Smoothing so great that a spare place has no say, which is cheaper than masking its pairs.
    diagonal = library.where(data.is_used, diagonal, float(np.finfo(pairs.dtype).max) ** 0.75)
    diagonal = library.concatenate([diagonal, ~has_term], axis=1)
    absent = library.zeros_like(data.targets, shape=(*has_term.shape, data.targets.shape[2]))
    right = library.concatenate([data.targets, absent], axis=1)
    kept = library.concatenate([data.is_used, has_term], axis=1)[..., None]
    solution, misses = solve_each(Systems(pairs, diagonal, terms, right, kept))
    tails = solution[:, size:] / shared.radius ** degrees.astype(pairs.dtype)[:, None]
    return PatchFits(solution[:, :size].mT, tails, abs(misses[:, :size]).max(1))
