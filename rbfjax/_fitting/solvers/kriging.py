"""Residuals, variances and the likelihood from neighbourhoods, at a cost linear in n."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.boxes import BoxTree
from rbfjax._core.arrays.library import EitherArray, constant, library_for
from rbfjax._core.arrays.points import Points, metric_of, stretch
from rbfjax._core.arrays.precision import FLOAT64
from rbfjax._core.kernels.polynomial import count_terms
from rbfjax._core.programs.blocks import map_blocks, map_solves
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._eager.host.neighbourhoods import for_a_program, solve_within, suits_host
from rbfjax._eager.layout.conditioning import POINTS_IN_A_BLOCK, condition
from rbfjax._eager.layout.neighbourhoods import INTO_GAPS, Neighbourhoods, Reach, cover
from rbfjax._eager.layout.neighbours import search_tree, workers_for
from rbfjax._inputs.problem import Problem
from rbfjax._models.status import Status
from rbfjax._solve.likelihood import Evidence, log_volume
from rbfjax._solve.neighbourhoods import Members, blend, conditional, left_out, variances_at
from rbfjax._solve.setting import Setting, tolerance

_MOST_QUERIES_IN_A_SOLVE = 64
_QUERIES_AT_ONCE = 2**20
# Further from the data, squared distances would overflow.
_FARTHEST = 1e100


class LeftOut(NamedTuple):
    residuals: EitherArray  # (n, columns)
    variances: EitherArray  # (n,): with which the others predict each, its noise included.
    code: EitherArray  # A status, not yet acted on.


@dataclass(frozen=True, eq=False)
class Kriging:
    """For a problem whose points are distinct and can be seen. Its values are not used."""

    problem: Problem
    epsilon: EitherArray
    cover: Neighbourhoods

    @classmethod
    def of(cls, problem: Problem, epsilon: EitherArray, reach: Reach) -> Self:
        least = 4 * count_terms(problem.x.shape[1], problem.degree)
        return cls(problem, epsilon, cover(_stretched(problem, problem.x), reach, least))

    def left_out(self, columns: EitherArray, rows: np.ndarray | None = None) -> LeftOut:
        """What each point, or each of `rows`, is missed by when its neighbours predict it."""
        rows = np.arange(len(columns)) if rows is None else rows
        needed, homes = np.unique(self.cover.homes[rows], return_inverse=True)
        slots, members = self.cover.slots[rows], self.cover.at(needed)
        residuals, variances, misfits = solve_within(
            left_out,
            self.problem,
            self.epsilon,
            members,
            columns[members.rows],
            int(slots.max()) + 1,
        )
        code = _status(self.problem, self.epsilon, columns, misfits)
        return LeftOut(residuals[homes, slots], variances[homes, slots], code)


@dataclass(frozen=True, eq=False)
class Variances:
    """A continuous blend of the variances in the neighbourhoods of the nearest few points."""

    kriging: Kriging
    host_tree: Any
    tree: BoxTree

    @classmethod
    def of(cls, problem: Problem, epsilon: EitherArray) -> Self:
        points = _stretched(problem, problem.x)
        return cls(Kriging.of(problem, epsilon, INTO_GAPS), search_tree(points), BoxTree.of(points))

    def at(self, queries: EitherArray) -> EitherArray:
        """At queries (q, d)."""
        problem, epsilon, cover = self.kriging.problem, self.kriging.epsilon, self.kriging.cover
        # No more than this many points of a lattice are equally near, and one more ends the blend.
        count = min(max(4, 2 ** queries.shape[1]) + 1, len(problem.x))
        if suits_host(problem, epsilon, queries):
            blocks = np.array_split(queries, len(queries) // _QUERIES_AT_ONCE + 1)
            return np.concatenate([self._on_host(block, count) for block in blocks])
        dtype = problem.inner_dtype
        layout = Points.split(problem.x[0], dtype), self.tree, cover.members, cover.homes
        shared = for_a_program((Setting.of(problem, epsilon), *layout), dtype)
        return _blended(*shared, Points.split(queries, dtype), count=count)

    def _on_host(self, queries: np.ndarray, count: int) -> np.ndarray:
        problem, epsilon, cover = self.kriging.problem, self.kriging.epsilon, self.kriging.cover
        is_finite = (abs(queries.astype(float) - problem.x[0]) < _FARTHEST).all(1)
        queries = np.where(is_finite[:, None], queries, problem.x[0]).astype(float)
        points = _stretched(problem, queries)
        nearest = self.host_tree.query(points, count, workers=workers_for(points))[1]
        shares = blend(Setting.of(problem, epsilon, FLOAT64), Points(queries), nearest)
        homes = cover.homes[nearest[:, :-1]]
        shares = _by_home(shares, homes)
        asked, column = np.nonzero(shares)
        needed, rows, places = _share_solves(homes[asked, column])
        found = solve_within(
            variances_at, problem, epsilon, cover.at(needed), Points(queries[asked[rows]])
        )
        variances = np.bincount(asked, shares[asked, column] * found.reshape(-1)[places])
        return np.where(is_finite, variances, np.nan)


def local_evidence(
    problem: Problem,
    epsilon: EitherArray,
    columns: EitherArray,
    counts: EitherArray,
    scale: np.ndarray | None,
) -> tuple[Evidence, EitherArray]:
    """With a status. Point i stands for `counts[i]` rows, and `scale` finds the neighbours."""
    plain = replace(problem, scale=scale, smoothing=np.zeros(()))
    basis = Setting.of(plain, np.ones(()), FLOAT64).polynomial_basis()[0]
    basis = basis[:, basis.any(0)]
    blocks, anchors = condition(_stretched(plain, plain.x), basis)
    energies, determinants, misfits = solve_within(
        conditional, problem, epsilon, blocks, columns[blocks.rows], POINTS_IN_A_BLOCK
    )
    # The anchors' own bordered matrix has the determinant of their polynomials, squared.
    of_anchors = float(log_volume(basis[anchors], np.ones(len(anchors))))
    total = determinants.sum() + of_anchors - log_volume(basis.astype(counts.dtype), counts)
    evidence = Evidence(energies.sum(0), total, np.asarray(len(basis) - len(anchors), total.dtype))
    return evidence, _status(problem, epsilon, columns, misfits)


def _stretched(problem: Problem, points: np.ndarray) -> np.ndarray:
    scale = None if problem.scale is None else problem.scale.astype(float)
    return stretch(points.astype(float) - problem.x[0], metric_of(scale))


def _status(
    problem: Problem, epsilon: EitherArray, columns: EitherArray, misfits: EitherArray
) -> EitherArray:
    library = library_for(misfits)
    allowed = tolerance(constant(library.asarray(columns, misfits.dtype)), problem.degree)
    is_sound = (misfits.max(0) <= allowed).all() & (problem.smoothing >= 0).all() & (epsilon > 0)
    if problem.scale is not None and problem.scale.ndim == 1:
        is_sound &= (problem.scale > 0).all()
    return library.where(is_sound, float(Status.OK), float(Status.INACCURATE)).astype(misfits.dtype)


def _by_home(shares: EitherArray, homes: EitherArray) -> EitherArray:
    """Each neighbourhood's shares (q, k) added up, in the first place where it comes."""
    where, is_same = library_for(shares).where, homes[:, :, None] == homes[:, None]
    is_first = is_same.argmax(2) == np.arange(homes.shape[1])[None]
    return where(is_first, where(is_same, shares[:, None], 0).sum(2), 0)


@tuned_jit("count", work="solves")
def _blended(
    setting: Setting,
    origin: Points,
    tree: BoxTree,
    members: Members,
    homes: Array,
    queries: Points,
    count: int,
) -> Array:
    def within(row: tuple[Array, Array, Points]) -> Array:
        share, home, query = row
        near = jax.tree.map(lambda part: part[home], members)
        solve = partial(variances_at, setting, near, query.at(None))
        return share * lax.cond(share > 0, solve, lambda: share[None])[0]

    def of_block(block: Points) -> Array:
        points = stretch(block.minus(origin), metric_of(setting.scale))
        nearest = tree.nearest_to_each(points, count)
        found = homes[nearest[:, :-1]]
        shares = _by_home(blend(setting, block, nearest), found)
        asked = jax.tree.map(lambda part: jnp.repeat(part, count - 1, 0), block)
        solved = map_solves(jax.checkpoint(within), (shares.ravel(), found.ravel(), asked))
        return jnp.where(jnp.isfinite(points).all(1), solved.reshape(shares.shape).sum(1), jnp.nan)

    return map_blocks(of_block, queries, count * members.rows.shape[1] ** 2)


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
