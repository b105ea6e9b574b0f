"""Deciding, on the host, where patches go and which points each one holds.

The top takes a few far-flung points. Each level then halves the patch radius and admits the further
points that have room in all the patches over them. A patch goes wherever it touches a new point,
and holds every admitted point in its ball, so the fit passes through all points admitted so far.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from rbfjax._eager.layout.neighbours import search_tree, workers_for
from rbfjax._eager.patches.coarse import choose_top
from rbfjax._eager.patches.ordering import Cells, pack
from rbfjax._eager.running.threads import on_threads, shared_out
from rbfjax._host.progress import part, reached
from rbfjax._inputs.problem import Problem
from rbfjax._models.local import simplex

# Centres in a patch, by dimension.
PATCH_SIZES = {1: 24, 2: 48, 3: 96}

# In patch radii: how far a patch looks for points,
_REACH = 2.5
# how wide a gap it may have beside it and still stand alone,
_WIDEST_GAP = 0.6
# and the closest spacing that it could admit.
_FINEST_SPACING = 1 / 32
# Points that are closer than that still enter, if they are this few.
_MOST_IN_A_KNOT = 7
# The largest patch radius, in gaps between the top's points.
_COARSEST = 10
# How full the typical ball is at the level that takes most points. Chance seldom then fills one.
_TYPICAL_FULLNESS = 0.55


@dataclass(frozen=True)
class Level:
    radius: float
    nodes: np.ndarray  # (p, d), whole numbers.
    positions: np.ndarray  # (p, d): where they lie.
    stencils: np.ndarray  # (p, k): the rows of each patch's points, nearest first; -1 for none.
    standalone: np.ndarray  # (p,)
    guard_radii: np.ndarray  # (p,): where a patch that is not standalone is held to zero.
    admitted: np.ndarray  # The rows that are new at this level.

    @property
    def is_used(self) -> np.ndarray:
        """Which places (p, k) hold a point or a guard. Guards take the last ones."""
        is_last = np.arange(self.stencils.shape[1]) >= _room(self.nodes.shape[1])
        return (self.stencils >= 0) | (is_last & ~self.standalone[:, None])


def guard_directions(dimension: int) -> np.ndarray:
    """Points around a patch at which its correction is zero, and so stays tame on a lone track.

    They lie on two spheres, since on one they would leave a quadratic undetermined.
    """
    if dimension == 1:
        return np.array([[-1.0], [1.0], [-1.25], [1.25]])
    diagonals = np.array(list(itertools.product((-1.0, 1.0), repeat=dimension)))
    return np.vstack([np.eye(dimension), -np.eye(dimension), 1.25 * diagonals / dimension**0.5])


def plan_levels(
    problem: Problem, points: np.ndarray, cells: Cells, degree: int, *, is_whole: bool
) -> tuple[np.ndarray, list[Level]]:
    """The top's rows, and the levels from coarse to fine, for distinct centred points (n, d).

    `is_whole` lets the top take all that it can resolve.
    """
    order, spacings = cells.coarse_to_fine()
    points = points.take(order, axis=0)
    is_stray = np.arange(len(points)) >= len(cells.curve)
    chosen, gap = choose_top(problem, points[~is_stray], cells.radius, is_whole=is_whole)
    is_held = np.zeros(len(points), bool)
    is_held[chosen] = True
    top = order[is_held]
    if is_held.all():
        return top, []

    distances = np.einsum("nd,nd->n", points, points) ** 0.5
    usual = _usual_radius(points)
    coarsest = min(_COARSEST * gap, cells.radius)
    highest = max(coarsest, distances[is_stray].max(initial=0) / 8)
    radius = usual * 2 ** np.floor(np.log2(highest / usual))
    live, levels = np.arange(len(points)), []
    while not is_held.all():
        live = _near_the_unheld(points, distances, live, is_held, radius)
        if radius > coarsest:
            # Strays get patches so large that their nodes' numbers stay small.
            may_enter = is_stray[live] & (distances[live] > 6 * radius)
        else:
            # Passing over clustered points saves time at coarse levels. A close pair does enter,
            # since the slope that it gives carries as far as the next points.
            closest = radius * _FINEST_SPACING
            may_enter = spacings[live] >= closest
            if may_enter.mean() > 0.7 or closest < cells.finest:
                may_enter[:] = True
            else:
                may_enter |= cells.populations(closest)[order[live]] <= _MOST_IN_A_KNOT
        taking = np.concatenate([live[is_held[live]], live[~is_held[live] & may_enter]])
        if not is_held[taking].all():
            _require_resolution(distances[taking].max() / radius, problem.inner_dtype)
            with part(0, 0):
                level = _plan_level(
                    points.take(taking, axis=0), is_held[taking], radius, degree, order[taking]
                )
            if level is not None:
                levels.append(level[0])
                is_held[taking[level[1]]] = True
        radius /= 2
        reached(is_held.mean())
    return top, levels


def _room(dimension: int) -> int:
    return PATCH_SIZES[dimension] - len(guard_directions(dimension))


def _usual_radius(points: np.ndarray) -> float:
    rank = min(round(_TYPICAL_FULLNESS * _room(points.shape[1])) + 1, len(points))
    some = points[:: len(points) // 2000 + 1]
    found = search_tree(points).query(some, [rank], workers=workers_for(some, rank))[0]
    return float(np.median(found))


def _near_the_unheld(
    points: np.ndarray, distances: np.ndarray, live: np.ndarray, is_held: np.ndarray, radius: float
) -> np.ndarray:
    """The rows that finer patches could still need, so that the last levels cost little."""
    unheld = live[~is_held[live]]
    bound = (1 + _REACH) * radius
    if len(unheld) > len(live) / 4:
        return live[distances[live] <= distances[unheld].max() + bound]
    gaps = search_tree(points[unheld]).query(
        points[live], distance_upper_bound=bound, workers=workers_for(live)
    )[0]
    return live[np.isfinite(gaps)]


def _require_resolution(span: float, dtype: np.dtype) -> None:
    # Skewing stretches the long diagonal by up to this much.
    if span * 2**0.5 > simplex.MOST_CELLS[dtype]:
        raise ValueError(
            f"x has clusters of points over {span:.0e} times smaller than its extent, which a "
            f"local fit cannot resolve in {dtype}; fit far-apart groups separately"
        )


def _plan_level(
    points: np.ndarray, is_held: np.ndarray, radius: float, degree: int, rows: np.ndarray
) -> tuple[Level, np.ndarray] | None:
    """The level for points that are listed by their claim to a place, and which of them are new."""
    dimension = points.shape[1]
    skew, room = simplex.skew(dimension), _room(dimension)
    owners, nodes = balls_over(points @ skew / radius)
    numbers = pack(nodes)
    by_node = np.argsort(numbers, kind="stable")
    owners, is_first = owners[by_node], np.append(True, np.diff(numbers[by_node]) != 0)
    starts, balls = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    is_new = ~is_held
    is_new[owners[np.arange(len(owners)) - starts[balls] >= room]] = False
    if not is_new.any():
        return None

    has_new = np.bincount(balls[is_new[owners]], minlength=len(starts)) > 0
    nodes = nodes[by_node[starts[has_new]]]
    positions = nodes @ np.linalg.inv(skew) * radius
    members = np.flatnonzero(is_held | is_new)
    tree = search_tree(points.take(members, axis=0))
    distances, stencils = tree.query(
        positions,
        PATCH_SIZES[dimension],
        distance_upper_bound=_REACH * radius,
        workers=workers_for(positions, PATCH_SIZES[dimension]),
    )
    standalone = np.isfinite(distances[:, -1]) & (degree <= 2)
    full, nearby = np.flatnonzero(standalone), tree.data.T.copy()

    def judge(some: slice) -> None:
        block = full[some]
        offsets = (nearby.take(stencils[block].T, axis=1) - positions[block].T[:, None]) / radius
        standalone[block] = _surround(offsets.astype(np.float32), degree)

    on_threads(judge, shared_out(len(full), 256, 1024))
    stencils[~standalone, room:] = len(members)
    distances = distances[:, :room]
    farthest = distances.max(1, where=np.isfinite(distances), initial=0)
    level = Level(
        radius=radius,
        nodes=nodes,
        positions=positions,
        stencils=np.append(rows[members], -1).astype(np.int32)[stencils],
        standalone=standalone,
        guard_radii=np.maximum(farthest, radius) + radius,
        admitted=rows[is_new],
    )
    return level, is_new


def balls_over(skewed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a point's row and a node whose ball holds it, in order of rows."""
    owners, nodes = [], []
    for start in range(0, len(skewed), 2**14):
        block = np.ascontiguousarray(skewed[start : start + 2**14].T)
        cells = np.floor(block)
        corners = np.stack(simplex.corners(list(block - cells)))
        is_inside = simplex.closeness(list((block - cells)[:, None] - corners)) > 0
        owner, corner = np.divmod(np.flatnonzero(is_inside.T), len(is_inside))
        around = (cells.astype(np.int32)[:, None] + corners).reshape(len(block), -1)
        owners.append((owner + start).astype(np.int32))
        nodes.append(around.take(corner * block.shape[1] + owner, axis=1))
    return np.concatenate(owners), np.concatenate(nodes, axis=1).T


def _surround(offsets: np.ndarray, degree: int) -> np.ndarray:
    """Whether points (d, k, p), in patch radii, lie on all sides of each patch and within it."""
    dimension = len(offsets)
    directions = guard_directions(dimension)
    directions = directions / np.linalg.norm(directions, axis=1)[:, None]
    squares = np.einsum("dkp,dkp->kp", offsets, offsets)
    is_surrounded = (squares < _WIDEST_GAP**2).any(0)
    along = np.einsum("md,dkp->mkp", directions.astype(offsets.dtype), offsets)
    is_surrounded &= (along > (squares + (1 - _WIDEST_GAP**2)) / 2).any(1).all(0)
    if degree == 2:
        # Two lines or a ring surround a patch without determining a quadratic.
        ends = np.concatenate([offsets, np.ones_like(offsets[:1])])
        first, second = np.triu_indices(dimension + 1)
        terms = ends[first] * ends[second]
        moments = np.einsum("skp,tkp->stp", terms, terms)
        is_surrounded &= _are_definite(moments - 0.1 * np.eye(len(first))[..., None])
    return is_surrounded


def _are_definite(matrices: np.ndarray) -> np.ndarray:
    """By elimination on all (t, t, p) at once, which is far quicker than their eigenvalues."""
    rest, is_definite = matrices, np.ones(matrices.shape[-1], bool)
    while len(rest):
        is_definite &= rest[0, 0] > 0
        rest = rest[1:, 1:] - rest[1:, :1] * (
            rest[:1, 1:] / np.where(is_definite, rest[0, 0], np.inf)
        )
    return is_definite
