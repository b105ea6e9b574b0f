"""The default width of a kernel, from the spacing of the points."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.rows import filled
from rbfjax._core.kernels.pairs import offsets_between, squared_lengths
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.programs.blocks import map_blocks
from rbfjax._core.programs.float64 import has_float64
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.host.sums import squares_between
from rbfjax._eager.layout.neighbours import search_tree, workers_for
from rbfjax._inputs.problem import Problem

_MOST_POINTS_WITHOUT_A_TREE = 150
# This many far points are taken as strays, not as a sparse part of the data.
_MOST_STRAYS = 4
# Random points that are spread evenly stay under this ratio of their two spacings.
_EVEN_RATIO = 3.0
# Of the 126 that float32 has on either side of 1, how many a kernel's size may take from weights.
_OCTAVES_TO_SPARE = 60


def default_epsilon(kernel: KernelLike, points: EitherArray) -> EitherArray:
    """1 for a scale-free kernel; otherwise its usual reach for stretched points (n, d)."""
    found = find_kernel(kernel)
    if found.reach is None:
        return np.ones(())
    # A kernel that grows with distance bridges gaps however narrow it is.
    fades = found.least_degree in (-1, None)
    return 1 / (found.reach * spacings(points)[1 if fades else 0])


def dense_epsilon(problem: Problem) -> EitherArray:
    """The default for a dense fit.

    Without smoothing, a scale-free kernel gives one function at any epsilon. So it takes the
    gentlest where 1 would leave weights that float32 cannot hold, or cannot solve for.
    """
    kernel = find_kernel(problem.kernel)
    if kernel.reach is not None:
        return default_epsilon(problem.kernel, problem.places)
    is_exact = not is_traced(problem.smoothing) and not np.count_nonzero(problem.smoothing)
    if problem.dtype != np.float32 or not is_exact or not is_scale_free(problem):
        return np.array(1.0)
    gentlest = gentlest_epsilon(
        filled(problem.x, problem.kept) if problem.scale is None else problem.places
    )
    most = 2.0 ** (_OCTAVES_TO_SPARE // (kernel.power or 1)) if has_float64() else 2.0
    return library_for(gentlest).where((gentlest < 1 / most) | (gentlest > most), gentlest, 1)


def is_scale_free(problem: Problem) -> bool:
    """Whether epsilon only multiplies the kernel, and so changes no fit if smoothing follows it."""
    kernel = find_kernel(problem.kernel)
    return bool(kernel.power) and kernel.is_definite(problem.degree, problem.x.shape[1])


def gentlest_epsilon(points: EitherArray) -> EitherArray:
    """A power of two near 1 / extent: it keeps a scale-free kernel's rounding small."""
    library = library_for(points)
    exponent = library.frexp(library.ptp(points, axis=0).max() / 1.5)[1]
    return library.asarray(0.5 ** exponent.astype(float))


def typical_spacing(points: EitherArray) -> EitherArray:
    """The median distance to a point's 2d-th nearest neighbour: on a grid, the step."""
    return spacings(points)[0]


def spacings(points: EitherArray) -> tuple[EitherArray, EitherArray]:
    """The typical spacing of points (n, d), and the one that a kernel must span to cover them.

    They are equal unless most points cluster into a small part of the region. The nearest neighbour
    alone would be misled by pairs. Repeats count once, and a lone point gives 1.
    """
    dimension = points.shape[1]
    rank = min(2 * dimension, 8)
    if is_traced(points):
        return _traced_spacings(points, rank)
    nearest, gaps = _neighbour_distances(points, rank)
    if not nearest.all():
        gaps = _neighbour_distances(np.unique(points, axis=0), rank)[1]
    return _summarize(np.sort(gaps), len(gaps), dimension, np)


def _summarize(
    gaps: EitherArray, count: EitherArray, dimension: int, library: ModuleType
) -> tuple[EitherArray, EitherArray]:
    """Both spacings, from `count` ascending gaps that zeros may follow."""
    typical = (gaps[(count - 1) // 2] + gaps[count // 2]) / 2
    widest = gaps[count - 1 - library.minimum(count // 8, _MOST_STRAYS)]
    # The median over the region, not over the points: each counts by the room that it has.
    room = ((library.minimum(gaps, widest) / widest) ** min(dimension, 3)).cumsum()
    sparse = library.minimum(gaps[(room >= room[-1] / 2).argmax()], widest)
    # From the typical spacing at the even ratio, to the sparse one at its square.
    excess = library.maximum(sparse / (_EVEN_RATIO * typical), 1)
    widened = typical * library.minimum(excess, _EVEN_RATIO) ** 2
    return typical, library.where(excess < _EVEN_RATIO, widened, sparse)


def _neighbour_distances(points: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """From each point to the nearest other one, and to that of this rank or else the farthest."""
    count = len(points)
    if count == 1:
        return np.ones(1), np.ones(1)
    rank = min(rank, count - 1)
    if count > _MOST_POINTS_WITHOUT_A_TREE:
        found = search_tree(points).query(points, [2, rank + 1], workers=workers_for(points))[0]
        return found[:, 0], found[:, 1]
    squares = np.sort(squares_between(points, points))
    return squares[:, 1], np.sqrt(squares[:, rank])


@jax.jit(static_argnums=1)
def _traced_spacings(points: Array, rank: int) -> tuple[Array, Array]:
    count, dimension = points.shape

    def squares(block: Array) -> Array:
        return squared_lengths(offsets_between(Points(block), Points(points)))

    first_equal = map_blocks(lambda block: (squares(block) == 0).argmax(1), points, count)
    is_distinct = first_equal == jnp.arange(count)
    distinct = is_distinct.sum()
    reached = jnp.minimum(rank, distinct - 1)

    def square_at_rank(block: Array) -> Array:
        closeness = jnp.where(is_distinct[None], -squares(block), -jnp.inf)
        return -lax.top_k(closeness, min(rank + 1, count))[0][:, reached]

    found = map_blocks(square_at_rank, points, count)
    gaps = jnp.sort(jnp.where(is_distinct, jnp.sqrt(jnp.where(reached > 0, found, 1)), jnp.inf))
    return _summarize(jnp.where(jnp.arange(count) < distinct, gaps, 0), distinct, dimension, jnp)
