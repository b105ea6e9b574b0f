"""Kriging within small sets of points, one at a time or stacked, in NumPy or in JAX.

Near points screen off far ones, so a small system gives nearly what the global one would.
"""

from typing import NamedTuple

import numpy as np

from rbfjax._core.arrays.library import EitherArray, constant, library_for, matmul
from rbfjax._core.arrays.points import Points, metric_of, stretch
from rbfjax._core.kernels.polynomial import monomials
from rbfjax._core.kernels.radial import Kernel, find_kernel
from rbfjax._core.systems.bordered import bordered
from rbfjax._solve.setting import Setting
from rbfjax._solve.variance import clip_variances

# With this much smoothing, a member counts for nothing.
_IGNORED = 1e20


class Members(NamedTuple):
    """Rows of a setting's points. Those that are to be predicted come first."""

    rows: EitherArray  # (..., k)
    is_used: EitherArray  # (..., k)
    rim: EitherArray  # (...): a point at about the radius of the near members, from the first.


class _System(NamedTuple):
    """In units that make the neighbourhood's radius and its kernel about 1."""

    kernel: Kernel
    degree: int
    offsets: EitherArray  # (..., k, d)
    smoothing: EitherArray  # (..., k)
    radius: EitherArray  # (...)
    width: EitherArray  # (...): epsilon.
    unit: EitherArray  # (...): of the kernel, the smoothing and the variances.

    @property
    def ridge(self) -> EitherArray:
        """One over the variance of a vague prior on the polynomial, for members on a line."""
        return float(np.finfo(self.unit.dtype).eps) / (1 + constant(self.smoothing).min(-1))

    def kernels(self, others: EitherArray) -> EitherArray:
        """Between the members and other points (..., m, d): (..., k, m)."""
        library, width = library_for(others), self.width[..., None, None]
        left, right = (library.moveaxis(width * a, -1, 0).copy() for a in (self.offsets, others))
        # In NumPy these work in place, which spares most of the time.
        squares: EitherArray = None
        for a, b in zip(left, right, strict=True):
            offsets = a[..., None] - b[..., None, :]
            offsets *= offsets
            if squares is not None:
                offsets += squares
            squares = offsets
        return library.asarray(self.kernel(squares))

    def matrix(self) -> EitherArray:
        kernels, terms = self.kernels(self.offsets), monomials(self.offsets, self.degree)
        # This much changes no result, and keeps a flat kernel from being exactly singular.
        size = abs(constant(kernels)[..., 0, :2]).max(-1, keepdims=True)
        diagonal = self.smoothing + float(np.finfo(kernels.dtype).eps) * size
        if (library := library_for(kernels)) is np:
            np.einsum("...ii->...i", kernels)[...] += diagonal
        else:
            kernels += library.where(np.eye(len(kernels), dtype=bool), diagonal[None], 0)
        return bordered(kernels, terms, 0 * terms[..., 0, :] - self.ridge[..., None])

    def inverted(self, values: EitherArray, count: int) -> tuple[EitherArray, ...]:
        """For the first `count` members: their weights, their block of the inverse, and misfits."""
        library, matrix = library_for(self.offsets), self.matrix()
        values = values - values[..., :1, :] if self.degree >= 0 else values
        (*batch, size, width), rank = values.shape, matrix.shape[-1]
        values = library.pad(values, [(0, 0)] * len(batch) + [(0, rank - size), (0, 0)])
        units = library.broadcast_to(np.eye(rank, count, dtype=values.dtype), (*batch, rank, count))
        solution = library.linalg.solve(matrix, library.concatenate([values, units], -1))
        weights = solution[..., :width]
        misfits = matmul(matrix[..., :count, :], weights) - values[..., :count, :]
        return weights[..., :count, :], solution[..., :count, width:], abs(constant(misfits))


def left_out(
    setting: Setting, members: Members, values: EitherArray, count: int
) -> tuple[EitherArray, EitherArray, EitherArray]:
    """For each of the first `count` members: its residual, that one's variance, and any misfit."""
    system, library = _system(setting, members), library_for(values)
    weights, inverse, misfits = system.inverted(values, count)
    variances = 1 / library.diagonal(inverse, axis1=-2, axis2=-1)
    # Without a point that alone settles a term, only the ridge holds the polynomial.
    is_spare = abs(variances - system.smoothing[..., :count]) * system.ridge[..., None] < 1e-4
    return (
        library.where(is_spare[..., None], weights * variances[..., None], np.nan),
        library.where(is_spare, variances * system.unit[..., None], np.inf),
        misfits.max(-2),
    )


def conditional(
    setting: Setting, members: Members, values: EitherArray, count: int
) -> tuple[EitherArray, EitherArray, EitherArray]:
    """Of the first `count` members given the rest: the energy, log-determinant and any misfit."""
    system, library = _system(setting, members), library_for(values)
    weights, inverse, misfits = system.inverted(values, count)
    is_used = members.is_used[..., :count]
    is_pair = is_used[..., None] & is_used[..., None, :]
    identity = library.broadcast_to(np.eye(count, dtype=values.dtype), inverse.shape)
    precision = library.where(is_pair, (inverse + inverse.mT) / 2, identity)
    weights, misfits = (library.where(is_used[..., None], each, 0) for each in (weights, misfits))
    energy, log_precision = _whitened(precision, weights)
    log_unit = is_used.astype(values.dtype).sum(-1) * library.log(system.unit)
    return energy / system.unit[..., None], log_unit - log_precision, misfits.max(-2)


def variances_at(setting: Setting, members: Members, queries: Points) -> EitherArray:
    """The variances (..., m) at queries (..., m, d)."""
    system, library = _system(setting, members), library_for(queries.rounded)
    offsets = _offsets(setting, members, queries) / system.radius[..., None, None]
    kernels = system.kernels(offsets)
    right = library.concatenate([kernels, monomials(offsets, system.degree).mT], -2)
    gain = (right * library.linalg.solve(system.matrix(), right)).sum(-2)
    variances = library.asarray(system.kernel(library.zeros_like(gain))) - gain
    return clip_variances(variances, abs(kernels).max(-2)) * system.unit[..., None]


def blend(setting: Setting, queries: Points, nearest: EitherArray) -> EitherArray:
    """Shares (q, k) for all but the last of the `nearest` points (q, k + 1) to queries (q, d).

    A share falls to zero just as its point gives way to another, so a blend by them is continuous.
    On a point, that one has it all.
    """
    offsets = queries.at((slice(None), None)).minus(setting.points.at(nearest))
    squares = (stretch(offsets, metric_of(setting.scale)) ** 2).sum(-1)
    library, eps = library_for(squares), float(np.finfo(squares.dtype).eps)
    ratios = squares[:, :-1] / squares[:, -1:]
    # The least terms serve a query that is on a point, or equally far from them all.
    weights = (library.maximum(1 - ratios, 0) ** 2 + eps**2) / (ratios + eps) ** 2
    return weights / weights.sum(1, keepdims=True)


def _offsets(setting: Setting, members: Members, points: Points) -> EitherArray:
    return stretch(points.minus(setting.points.at(members.rows[..., :1])), metric_of(setting.scale))


def _system(setting: Setting, members: Members) -> _System:
    kernel, library = find_kernel(setting.kernel), library_for(members.rows)
    offsets = _offsets(setting, members, setting.points.at(members.rows))
    rim = _offsets(setting, members, setting.points.at(members.rim[..., None]))
    radius = library.sqrt((constant(rim) ** 2).sum((-2, -1)))
    width, unit = setting.epsilon * radius, library.ones_like(radius)
    if kernel.power and kernel.is_definite(setting.degree, len(setting.origin)):
        width, unit = unit, width**kernel.power
    smoothing = setting.smoothing[members.rows] if setting.smoothing.ndim else setting.smoothing
    smoothing = library.where(members.is_used, smoothing / unit[..., None], _IGNORED)
    offsets = offsets / radius[..., None, None]
    return _System(kernel, setting.degree, offsets, smoothing, radius, width, unit)


def _whitened(matrix: EitherArray, columns: EitherArray) -> tuple[EitherArray, EitherArray]:
    """c' A⁻¹ c for each column, and log det A. Both are NaN unless A is positive definite."""
    library = library_for(matrix)
    try:
        lower = library.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.nan * columns[..., 0, :], np.nan * columns[..., 0, 0]
    roots = library.diagonal(lower, axis1=-2, axis2=-1)
    return (library.linalg.solve(lower, columns) ** 2).sum(-2), 2 * library.log(roots).sum(-1)
