"""Leave-one-out residuals and variances from neighbourhoods, at a cost linear in n.

Near points screen off far ones, so a small system gives nearly what the global one would. What can
be seen is solved on the host in float64; the same formulas serve JAX for what is traced.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.library import EitherArray, constant, library_for, matmul
from rbfjax._core.arrays.points import Points, metric_of, stretch
from rbfjax._core.kernels.pairs import offsets_between, squared_lengths
from rbfjax._core.kernels.polynomial import count_terms, monomials
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.blocks import map_blocks, map_solves
from rbfjax._core.programs.tracing import is_traced
from rbfjax._core.systems.bordered import bordered
from rbfjax._eager.layout.neighbourhoods import Neighbourhoods, Reach, cover
from rbfjax._eager.layout.neighbours import search_tree, workers_for
from rbfjax._eager.layout.spacing import is_scale_free
from rbfjax._eager.running.batches import in_batches
from rbfjax._inputs.problem import Problem
from rbfjax._models.status import Status
from rbfjax._solve.setting import tolerance
from rbfjax._solve.variance import clip_variances

Result = TypeVar("Result")

_SYSTEMS_IN_A_BATCH = 32
_MOST_QUERIES_IN_A_SOLVE = 64
# With this much smoothing, a member counts for nothing.
_IGNORED = 1e20


class _Systems(NamedTuple):
    """Neighbourhoods, each in units that make its radius and its kernel about 1."""

    offsets: EitherArray  # (..., k, d)
    smoothing: EitherArray  # (..., k)
    rate: EitherArray  # (...): epsilon².
    unit: EitherArray  # (...): of the kernel, the smoothing and the variances.


class LeftOut(NamedTuple):
    residuals: EitherArray  # (n, columns)
    variances: EitherArray  # (n,): with which the others predict each, its noise included.
    code: EitherArray  # A status, not yet acted on.


@dataclass(frozen=True, eq=False)
class Kriging:
    """For a problem whose points are distinct and can be seen. Its values are not used."""

    problem: Problem
    epsilon: EitherArray
    origin: np.ndarray
    points: np.ndarray  # Less the origin, and stretched.
    cover: Neighbourhoods

    @classmethod
    def of(cls, problem: Problem, epsilon: EitherArray, reach: Reach) -> Self:
        origin = problem.x.mean(0, dtype=float)
        points = np.asarray(stretch(problem.x - origin, metric_of(problem.scale)))
        least = 4 * count_terms(points.shape[1], problem.degree)
        return cls(problem, epsilon, origin, points, cover(points, reach, least))

    def left_out(self, columns: EitherArray, rows: np.ndarray | None = None) -> LeftOut:
        """What each point, or each of `rows`, is missed by when its neighbours predict it."""
        rows = np.arange(len(self.points)) if rows is None else rows
        needed, homes = np.unique(self.cover.homes[rows], return_inverse=True)
        slots = self.cover.slots[rows]
        served, has_constant = slots.max() + 1, self.problem.degree >= 0

        def solve(
            systems: _Systems, values: EitherArray
        ) -> tuple[EitherArray, EitherArray, EitherArray]:
            library, matrix = library_for(systems.offsets), self._matrix(systems)
            values = values - values[..., :1, :] if has_constant else values
            (*batch, size, width), rank = values.shape, matrix.shape[-1]
            values = library.pad(values, [(0, 0)] * len(batch) + [(0, rank - size), (0, 0)])
            units = library.broadcast_to(
                np.eye(rank, served, dtype=values.dtype), (*batch, rank, served)
            )
            solution = library.linalg.solve(matrix, library.concatenate([values, units], -1))
            weights = solution[..., :width]
            misfits = abs(constant(matmul(matrix, weights) - values))[..., :served, :].max(-2)
            variances = 1 / library.diagonal(solution[..., width:], axis1=-2, axis2=-1)
            residuals = weights[..., :served, :] * variances[..., None]
            # Without a point that alone settles a term, only the ridge holds the polynomial.
            is_spare = (
                abs(variances - systems.smoothing[..., :served]) * _ridge(systems)[..., None] < 1e-4
            )
            return (
                library.where(is_spare[..., None], residuals, np.nan),
                library.where(is_spare, variances * systems.unit[..., None], np.inf),
                misfits,
            )

        residuals, variances, misfits = self._map(
            solve, needed, columns[self.cover.members[needed]]
        )
        library, smoothing = library_for(misfits), self.problem.smoothing
        allowed = tolerance(constant(library.asarray(columns, misfits.dtype)), self.problem.degree)
        is_sound = (misfits.max(0) <= allowed).all() & (smoothing >= 0).all() & (self.epsilon > 0)
        code = library.where(is_sound, float(Status.OK), float(Status.INACCURATE))
        return LeftOut(residuals[homes, slots], variances[homes, slots], code.astype(misfits.dtype))

    def variances(self, queries: EitherArray) -> EitherArray:
        """At queries (q, d), each from the neighbourhood of its nearest point."""
        if is_traced(queries):
            nearest, offsets = self._nearest_traced(queries)
            homes, slots = (jnp.asarray(a)[nearest] for a in (self.cover.homes, self.cover.slots))
            systems = self._systems(in_jax=True)
            radii = jnp.asarray(self.cover.radii, offsets.dtype)[homes, None]
            offsets = offsets / radii + systems.offsets[homes, slots]
            return self._map(self._variances, homes, offsets[:, None])[:, 0]
        # Further out, squared distances would overflow.
        is_finite = (abs(queries - self.origin) < 1e100).all(1)
        centred = np.where(is_finite[:, None], queries - self.origin, 0)
        points = np.asarray(stretch(centred, metric_of(self.problem.scale)))
        homes = self.cover.homes[self._tree.query(points, workers=workers_for(points))[1]]
        offsets = (points - self.points[self.cover.members[homes, 0]]) / self.cover.radii[
            homes, None
        ]
        needed, rows, places = _share_solves(homes)
        variances = self._map(self._variances, needed, offsets[rows]).reshape(-1)[places]
        return library_for(variances).where(is_finite, variances, np.nan)

    @cached_property
    def _tree(self) -> Any:
        return search_tree(self.points)

    def _nearest_traced(self, queries: Array) -> tuple[Array, Array]:
        """The nearest point to each query, by trying all, and the stretched offset from it."""
        dtype = self.problem.inner_dtype
        points = jax.tree.map(jnp.asarray, Points.split(self.problem.x, dtype))
        split, metric = Points.split(queries, dtype), metric_of(self.problem.scale)
        metric = None if metric is None else metric.astype(dtype)

        def of_block(block: Points) -> Array:
            return squared_lengths(offsets_between(block, points, metric)).argmin(1)

        nearest = map_blocks(of_block, jax.lax.stop_gradient(split), len(self.points))
        return nearest, stretch(split.minus(points.at(nearest)), metric)

    def _variances(self, systems: _Systems, queries: EitherArray) -> EitherArray:
        library, kernel = library_for(queries), find_kernel(self.problem.kernel)
        kernels = self._kernels(systems, queries)
        terms = monomials(queries, self.problem.degree).mT
        right = library.concatenate([kernels, terms], -2)
        gain = (right * library.linalg.solve(self._matrix(systems), right)).sum(-2)
        variances = library.asarray(kernel(library.zeros_like(gain))) - gain
        return clip_variances(variances, abs(kernels).max(-2)) * systems.unit[..., None]

    def _kernels(self, systems: _Systems, others: EitherArray) -> EitherArray:
        """Between the members and other points (..., m, d): (..., k, m)."""
        library = library_for(others)
        width = library.sqrt(systems.rate)[..., None, None]
        left, right = (
            library.moveaxis(width * each, -1, 0).copy() for each in (systems.offsets, others)
        )
        squares = squared_lengths(
            [a[..., None] - b[..., None, :] for a, b in zip(left, right, strict=True)]
        )
        return library.asarray(find_kernel(self.problem.kernel)(squares))

    def _matrix(self, systems: _Systems) -> EitherArray:
        kernels = self._kernels(systems, systems.offsets)
        terms = monomials(systems.offsets, self.problem.degree)
        # This much changes no result, and keeps a flat kernel from being exactly singular.
        jitter = float(np.finfo(kernels.dtype).eps) * abs(kernels[..., 0, :2]).max(
            -1, keepdims=True
        )
        matrix = bordered(kernels, terms, 0 * terms[..., 0, :] - _ridge(systems)[..., None])
        index = np.arange(kernels.shape[-1])
        if library_for(matrix) is jnp:
            return matrix.at[..., index, index].add(systems.smoothing + jitter)
        matrix[..., index, index] += systems.smoothing + jitter
        return matrix

    def _systems(self, in_jax: bool) -> _Systems:
        library, dtype = (jnp, self.problem.inner_dtype) if in_jax else (np, np.dtype(float))
        offsets, radii, epsilon, smoothing = (
            library.asarray(each, dtype)
            for each in (self._offsets, self.cover.radii, self.epsilon, self.problem.smoothing)
        )
        rate, unit = (epsilon * radii) ** 2, library.ones_like(radii)
        if is_scale_free(self.problem):
            rate, unit = unit, (epsilon * radii) ** find_kernel(self.problem.kernel).power
        smoothing = smoothing[self.cover.members] if smoothing.ndim else smoothing
        smoothing = library.where(self.cover.is_used, smoothing / unit[:, None], _IGNORED)
        return _Systems(offsets, smoothing, rate, unit)

    @cached_property
    def _offsets(self) -> np.ndarray:
        members = self.points[self.cover.members]
        return (members - members[:, :1]) / self.cover.radii[:, None, None]

    def _map(
        self,
        solve: Callable[[_Systems, EitherArray], Result],
        homes: EitherArray,
        data: EitherArray,
    ) -> Result:
        """`solve` of these neighbourhoods, with a row of the data for each."""
        kernel = find_kernel(self.problem.kernel)
        in_jax = (
            is_traced(homes, data, self.epsilon, self.problem.smoothing) or kernel.holds_tracers
        )
        systems = self._systems(in_jax)

        def run(rows: tuple[EitherArray, EitherArray]) -> Result:
            return solve(_Systems(*(each[rows[0]] for each in systems)), rows[1])

        if in_jax:
            rows = jnp.asarray(homes), jnp.asarray(data, self.problem.inner_dtype)
            return map_blocks(partial(map_solves, run), rows, self.cover.members.shape[1] ** 2)
        with jax.core.eval_context():
            seen = homes, np.asarray(data, float)
            return in_batches(lambda batch, _: run(batch), seen, _SYSTEMS_IN_A_BATCH)


def _ridge(systems: _Systems) -> EitherArray:
    """One over the variance of a vague prior on the polynomial, for members on a line or plane."""
    eps = float(np.finfo(systems.smoothing.dtype).eps)
    return eps / (1 + constant(systems.smoothing).min(-1))


def _share_solves(homes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Deal queries into equal solves: the home and rows of each, and each query's place."""
    order = np.argsort(homes, kind="stable")
    needed, starts, counts = np.unique(homes[order], return_index=True, return_counts=True)
    width = min(-(-3 * len(homes) // (2 * len(needed))), counts.max(), _MOST_QUERIES_IN_A_SOLVE)
    solves = -(-counts // width)
    places = np.empty(len(homes), int)
    places[order] = np.arange(len(homes)) + np.repeat(
        (solves.cumsum() - solves) * width - starts, counts
    )
    rows = np.zeros(solves.sum() * width, int)
    rows[places] = np.arange(len(homes))
    return needed.repeat(solves), rows.reshape(-1, width), places
