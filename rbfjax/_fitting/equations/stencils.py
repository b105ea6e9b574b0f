"""RBF-FD: the weights of a linear operator on each point's nearest nodes."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from operator import index

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import working_dtype
from rbfjax._core.kernels.functionals import Tensors, require_smooth, symmetric
from rbfjax._core.kernels.nearest import nearest_by_measuring
from rbfjax._core.kernels.polynomial import count_terms
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.programs.blocks import ACCELERATOR_BLOCK, CPU_BLOCK
from rbfjax._core.programs.tracing import is_traced
from rbfjax._core.systems.many import count_in_a_block
from rbfjax._eager.layout.neighbours import search_tree, workers_for
from rbfjax._eager.running.batches import compiled_in_batches
from rbfjax._eager.running.room import require_room
from rbfjax._eager.running.sizes import size_class
from rbfjax._eager.running.threads import on_threads
from rbfjax._fitting.equations.operators import Operator, read_operator
from rbfjax._host.warnings import warn
from rbfjax._inputs.arrays import as_points, name_rows, require_finite
from rbfjax._inputs.options import check_degree, check_one_epsilon, refuse_automatic
from rbfjax._models.labelled import by_label
from rbfjax._models.status import Status
from rbfjax._models.stencils import Stencils
from rbfjax._solve.equations.stencils import Neighbourhoods, solve_stencils

# Takes real tensors (n, m, r, ...) to weights (n, r, size) and statuses (n,).
_Solve = Callable[[Tensors], tuple[Array, Array]]

_ENTRIES_IN_A_BLOCK = 2**19
_MOST_DERIVATIVES_APART = 32


@by_label
def stencils(
    x: ArrayLike,
    operator: Operator,
    *,
    at: ArrayLike | None = None,
    size: int | None = None,
    kernel: KernelLike = "cubic",
    epsilon: ArrayLike | None = None,
    degree: int | None = None,
) -> Stencils:
    """The weights that take a function's values at nodes x (n, d) to a linear operator of it.

    `operator(f, p)` gives one number from a function f and a point p (d,). The result `L` holds it
    at each node, or at the points `at`: apply it as `L @ values`, or take `L.to_scipy()`.

    Each point uses its `size` nearest nodes, its own among them, and is exact for polynomials up
    to `degree`. By default the degree is one more than the operator's order, and the size twice the
    number of the polynomial's terms. The error falls as spacing ** (degree + 1 - order).

    >>> import jax
    >>> bend = stencils([0.0, 1.0, 2.0], lambda f, p: jax.hessian(f)(p)[0, 0], at=[1.0])
    >>> print(bend.to_scipy().toarray().round(3))
    [[ 1. -2.  1.]]
    """
    refuse_automatic("stencils have no values to choose by", kernel=kernel, epsilon=epsilon)
    found, nodes = find_kernel(kernel), as_points("x", x)
    points = nodes if at is None else as_points("at", at, nodes.shape[1])
    require_finite("x", nodes)
    require_finite("at", points)
    dtype = working_dtype(nodes, points)
    functionals, is_sound = read_operator("operator", operator, points, dtype)
    order = functionals.order
    is_sound &= require_smooth(kernel, order, f"for an operator of order {order}")
    sizes, degree = _settle_size(size, degree, nodes.shape, order, kernel)
    if epsilon is not None:
        epsilon = check_one_epsilon(epsilon)
        is_sound &= epsilon > 0
        if found.power and found.is_definite(degree, nodes.shape[1]):
            epsilon = None  # It would only multiply the kernel.

    sites, tensors = functionals.sites.rounded, functionals.tensors
    is_few = sum(math.prod(tensor.shape[1:]) for tensor in tensors) <= _MOST_DERIVATIVES_APART
    weigh = _by_derivatives if is_traced(tensors) and is_few else _by_parts
    for size in sizes:
        indices = _nearest(nodes, points, size, dtype)
        solve = partial(_solve_all, kernel, degree, epsilon, dtype, nodes, indices, sites)
        weights, codes = weigh(solve, tensors)
        if is_traced(codes) or codes.max() != Status.INACCURATE:
            break
    if is_traced(nodes, sites):
        is_sound &= jnp.isfinite(nodes).all() & jnp.isfinite(sites).all()
    elif not is_traced(codes):
        _require_solved(codes, nodes, indices, degree, "x" if at is None else "at")
        _warn_of_far_sites(sites, nodes, points, indices)

    library = library_for(codes, is_sound)
    codes = library.where(is_sound, codes, Status.BAD_INPUT.value)
    if is_traced(weights, codes) or codes.any():
        # A product, unlike a selection, takes the NaN into derivatives too.
        weights = jnp.where(codes > 0, jnp.nan, 1).astype(weights.dtype)[:, None] * weights
    return jax.device_put(Stencils(weights, indices, codes.max().astype(dtype), len(nodes)))


def _settle_size(
    size: int | None, degree: int | None, shape: tuple[int, ...], order: int, kernel: KernelLike
) -> tuple[list[int], int]:
    """The sizes to try in turn, and the degree."""
    count, dimension = shape
    found = find_kernel(kernel)
    if size is not None:
        try:
            size = index(size)
        except TypeError:
            raise ValueError(
                f"size must be a plain integer (under jit, a static one), not {size!r}"
            ) from None
        if not 1 <= size <= count:
            raise ValueError(f"size must be from 1 to the {count} nodes of x, not {size}")
    if degree is None:
        is_roomy = 2 * count_terms(dimension, order + 1) <= (size or count)
        degree = max(order + is_roomy, found.default_degree)
    degree = check_degree(degree)
    terms = count_terms(dimension, degree)
    # At the edge of a regular grid, it takes more nodes to reach enough of its rows.
    usual = 2 * count_terms(dimension, max(degree, order, 1)) + 1
    sizes = [size] if size else sorted({min(count, usual * k // 2) for k in (2, 3, 4, 6)})
    size = sizes[0]
    if size < max(terms, order + 1):
        need = f"the {terms} terms of degree {degree}" if size < terms else f"order {order}"
        raise ValueError(
            f"a stencil of size {size} is too small for {need}; give it {2 * max(terms, order)} "
            "nodes or so with size=, or lower degree"
        )
    what = f"a stencil of size {size:,}"
    require_room(size + terms, np.dtype(float), 16, what, "lower size or degree")
    if degree < order and found.power:
        warn(
            f"degree {degree} is below the operator's order, so with the {kernel} kernel the error "
            f"does not fall as nodes are added; use degree={order} or more"
        )
    return sizes, degree


def _nearest(nodes: EitherArray, points: EitherArray, size: int, dtype: np.dtype) -> EitherArray:
    if is_traced(nodes, points):
        return nearest_by_measuring(Points.split(points, dtype), Points.split(nodes, dtype), size)
    tree = search_tree(nodes)
    # Neighbouring queries share the cache.
    turn = tree.indices if points is nodes else slice(None)
    indices = np.empty((len(points), size), np.int32)
    indices[turn] = tree.query(points[turn], size, workers=workers_for(points))[1].reshape(-1, size)
    return indices


def _by_parts(solve: _Solve, tensors: Tensors) -> tuple[Array, Array]:
    """Weights (n, size) and statuses, with a real and an imaginary part apart."""
    if not jnp.iscomplexobj(tensors[0]):
        weights, codes = solve(tensors)
        return weights[:, 0], codes
    weights, codes = solve([library_for(t).concatenate([t.real, t.imag], 2) for t in tensors])
    weights = weights.astype(tensors[0].dtype)
    return weights[:, 0] + 1j * weights[:, 1], codes


def _by_derivatives(solve: _Solve, tensors: Tensors) -> tuple[Array, Array]:
    """The same from each derivative's weights. If only an operator's coefficients are traced, as
    in an inverse problem, those are constants, and the compiled program holds no solve."""
    count = len(tensors[0])
    flat = jnp.concatenate([tensor.reshape(count, -1) for tensor in tensors], axis=1)
    ends = np.cumsum([math.prod(tensor.shape[1:]) for tensor in tensors])
    units = []
    for rows, tensor in zip(np.split(np.eye(ends[-1]), ends[:-1]), tensors, strict=True):
        unit = rows.T.reshape(ends[-1], *tensor.shape[1:2], *tensor.shape[3:]).swapaxes(0, 1)
        units.append(np.broadcast_to(symmetric(unit, tensor.ndim - 3), (count, *unit.shape)))
    weights, codes = solve(units)
    return (flat[..., None] * weights.astype(flat.dtype)).sum(1), codes


def _solve_all(
    kernel: KernelLike,
    degree: int,
    epsilon: Array | None,
    dtype: np.dtype,
    nodes: Array,
    indices: Array,
    sites: Array,
    tensors: Tensors,
) -> tuple[EitherArray, EitherArray]:
    """What NumPy can do, it does in float64: that needs no compiling, and keeps float32 exact."""
    count, size = indices.shape
    rows_each = size + count_terms(nodes.shape[1], degree)
    is_hidden = is_traced(nodes, sites, tensors, epsilon) or find_kernel(kernel).holds_tracers

    def gather(rows: slice, precision: np.dtype) -> Neighbourhoods:
        near = library_for(nodes, indices).take(nodes, indices[rows], axis=0)
        first = near[:, :1]
        blur = abs(first[:, 0]).max(1) * float(np.finfo(nodes.dtype).eps / 2)
        offsets = near - first, sites[rows] - first.astype(sites.dtype)
        parts = Neighbourhoods(*offsets, [tensor[rows] for tensor in tensors], blur)
        return jax.tree.map(lambda part: part.astype(precision), parts)

    if is_hidden or callable(kernel) or len(tensors) > len(find_kernel(kernel).profiles):
        with nullcontext() if is_hidden else jax.core.eval_context():
            shared = None if epsilon is None else epsilon.astype(dtype)
            rows, batch = gather(slice(None), dtype), count_in_a_block(rows_each)
            if jax.default_backend() != "cpu":
                batch *= ACCELERATOR_BLOCK // CPU_BLOCK // 2
            batch = size_class(min(count, batch))
            return compiled_in_batches(solve_stencils, (kernel, degree), shared, rows, batch)

    # Steps this long seldom leave one thread waiting for another to give up the interpreter.
    block = max(1, _ENTRIES_IN_A_BLOCK // (rows_each * math.prod(tensors[-1].shape[1:])))

    def solve_from(start: int) -> tuple[Array, Array]:
        near = gather(slice(start, start + block), np.dtype(float))
        with np.errstate(all="ignore"):
            weights, codes = solve_stencils(kernel, degree, epsilon, near)
            return weights.astype(dtype), codes

    weights, codes = zip(*on_threads(solve_from, range(0, count, block)), strict=True)
    return np.concatenate(weights), np.concatenate(codes)


def _require_solved(
    codes: Array, nodes: EitherArray, indices: Array, degree: int, name: str
) -> None:
    if (codes == Status.REPEATED).any():
        suspects = np.unique(indices[codes == Status.REPEATED])
        gaps, pairs = search_tree(nodes[suspects]).query(nodes[suspects], 2)
        first, second = np.sort(suspects[pairs[gaps[:, 1].argmin()]])
        raise ValueError(
            f"x repeats a node, or nearly so, in rows {first} and {second}, and no stencil can "
            "weigh both; keep one of each, and give nodes far from the origin in float64"
        )
    if codes.any():
        raise ValueError(
            f"the stencil for {name_rows(np.flatnonzero(codes))} of {name} is degenerate: its "
            f"{indices.shape[1]} nodes do not determine a polynomial of degree {degree} (they lie "
            "on a few lines, a plane or a curve, or most of them in a tight cluster), or the "
            "kernel is too flat over them; raise size, lower degree, thin the cluster or "
            "raise epsilon"
        )


def _warn_of_far_sites(sites: Array, nodes: Array, points: Array, indices: Array) -> None:
    shifts = np.linalg.norm(sites - points[:, None], axis=2).max(1)
    is_far = shifts > np.linalg.norm(nodes[indices[:, -1]] - points, axis=1)
    if is_far.any():
        warn(
            f"operator calls f beyond the stencil of {name_rows(np.flatnonzero(is_far))}, where "
            "its nodes say little; raise size, or make stencils at= those places and add them up"
        )
