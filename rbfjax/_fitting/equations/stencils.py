"""RBF-FD: the weights of a linear operator on each point's nearest nodes."""

import math
from contextlib import nullcontext
from functools import partial
from operator import index
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.points import Points, metric_of, stretch
from rbfjax._core.arrays.precision import FLOAT32, FLOAT64, cast, has_x64, working_dtype
from rbfjax._core.kernels.functionals import Functionals, Tensors, require_smooth
from rbfjax._core.kernels.nearest import nearest_by_measuring
from rbfjax._core.kernels.polynomial import count_terms
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.programs.blocks import ACCELERATOR_BLOCK, CPU_BLOCK
from rbfjax._core.programs.float64 import in_float64, inner_dtype
from rbfjax._core.programs.split import join_tree, split_tree
from rbfjax._core.programs.tracing import is_traced
from rbfjax._core.systems.many import count_in_a_block
from rbfjax._eager.layout.neighbours import search_tree, workers_for
from rbfjax._eager.layout.units import unlike_units
from rbfjax._eager.running.batches import compiled_in_batches
from rbfjax._eager.running.placing import on_device
from rbfjax._eager.running.room import require_room
from rbfjax._eager.running.sizes import size_class
from rbfjax._eager.running.threads import on_threads
from rbfjax._fitting.equations.operators import Operator, read_operator
from rbfjax._host.warnings import warn
from rbfjax._inputs.arrays import as_points, name_rows, require_finite
from rbfjax._inputs.options import check_degree, check_one_epsilon, check_scale, refuse_automatic
from rbfjax._models.labelled import by_label
from rbfjax._models.status import Status
from rbfjax._models.stencil_matrix import Stencils
from rbfjax._solve.equations.stencils import (
    Neighbourhoods,
    by_derivatives,
    by_parts,
    neighbourhoods,
    solve_stencils,
)

_ENTRIES_IN_A_BLOCK = 2**19
_MOST_DERIVATIVES_APART = 32


class _Layout(NamedTuple):
    """Where the stencils are. Each array is NumPy's unless it is traced."""

    nodes: EitherArray  # (n, d)
    at: EitherArray | None  # None for the nodes.
    scale: EitherArray | None
    epsilon: EitherArray | None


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
    scale: ArrayLike | None = None,
) -> Stencils:
    """The weights that take a function's values at nodes x (n, d) to a linear operator of it.

    `operator(f, p)` gives one number from a function f and a point p (d,). The result `L` holds it
    at each node, or at the points `at`: apply it as `L @ values`, or take `L.to_scipy()`.

    Each point uses its `size` nearest nodes, its own among them, and is exact for polynomials up
    to `degree`. By default the degree is one more than the operator's order, and the size twice the
    number of the polynomial's terms. The error falls as spacing ** (degree + 1 - order).

    Give `scale`, as for `fit`, where the axes are in unlike units. Neighbours and the kernel then
    go by the scaled axes, while the operator keeps the units of x.

    >>> import jax
    >>> bend = stencils([0.0, 1.0, 2.0], lambda f, p: jax.hessian(f)(p)[0, 0], at=[1.0])
    >>> print(bend.to_scipy().toarray().round(3))
    [[ 1. -2.  1.]]
    """
    reason = "stencils have no values to choose by"
    refuse_automatic(reason, kernel=kernel, epsilon=epsilon, scale=scale)
    found, nodes = find_kernel(kernel), as_points("x", x)
    points = nodes if at is None else as_points("at", at, nodes.shape[1])
    require_finite("x", nodes)
    require_finite("at", points)
    dtype = working_dtype(nodes, points)
    scale = check_scale(scale, nodes.shape[1])
    functionals, is_sound = _read(operator, points, dtype)
    order = functionals.order
    is_sound &= require_smooth(kernel, order, f"for an operator of order {order}")
    sizes, degree = _settle_size(size, degree, nodes.shape, order, kernel)
    if epsilon is not None:
        epsilon = check_one_epsilon(epsilon)
        is_sound &= epsilon > 0
        if found.power and found.is_definite(degree, nodes.shape[1]):
            epsilon = None  # It would only multiply the kernel.

    layout = _Layout(nodes, None if at is None else points, scale, epsilon)
    for size in sizes:
        make = partial(_make, kernel, degree, size, dtype)
        made, codes = in_float64(make, layout, functionals, is_sound)
        if is_traced(codes) or codes.max() != Status.INACCURATE:
            break
    advice = None if is_traced(nodes, scale) or not order else unlike_units(nodes, scale)
    if not is_traced(nodes, functionals.sites, scale, codes):
        _require_solved(np.asarray(codes), layout, np.asarray(made.indices), degree, advice)
        _warn_of_far_sites(functionals.sites.rounded, layout, np.asarray(made.indices))
    if advice:
        warn(advice)
    return on_device(made)


def _read(operator: Operator, points: EitherArray, dtype: np.dtype) -> tuple[Functionals, Any]:
    """With a `Split` for each traced array, if x64 is off."""
    is_narrow = not has_x64()

    def read(points: EitherArray) -> tuple[Functionals, Any]:
        reading = read_operator("operator", operator, points, dtype)
        return jax.tree.map(lambda a: split_tree(a) if is_narrow and is_traced(a) else a, reading)

    return in_float64(read, points)


def _make(
    kernel: KernelLike,
    degree: int,
    size: int,
    dtype: np.dtype,
    layout: _Layout,
    functionals: Functionals,
    is_sound: EitherArray,
) -> tuple[Stencils, EitherArray]:
    """The stencils in `dtype`, and the status of each one's solve."""
    (sites, _), tensors = join_tree(functionals)
    indices, inner = _nearest(layout, size, inner_dtype(dtype)), inner_dtype(dtype)
    is_few = sum(math.prod(tensor.shape[1:]) for tensor in tensors) <= _MOST_DERIVATIVES_APART
    weigh = by_derivatives if is_traced(tensors) and is_few else by_parts
    solve = partial(_solve_all, kernel, degree, inner, layout, indices, sites)
    weights, codes = weigh(solve, tensors)

    for array in jax.tree.leaves((layout, sites)):
        is_sound = is_sound & library_for(array).isfinite(array).all()
    library = library_for(weights, codes, is_sound)
    told = library.where(is_sound, codes, Status.BAD_INPUT.value)
    # A product, unlike a selection, takes the NaN into derivatives too.
    weights = library.where(told > 0, np.nan, 1).astype(weights.dtype)[:, None] * weights
    made = Stencils(weights, indices, told.max().astype(dtype), len(layout.nodes))
    if dtype == FLOAT32:
        made = made._in_float32(has_slots=library is not np)
    return made, codes.astype(np.int32)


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
        enough = 2 * max(terms, order)
        cure = f"give it {enough} nodes or so with size=, or lower degree"
        if size == count:
            cure = f"x has only {count} nodes, so add some or lower degree"
        raise ValueError(f"a stencil of size {size} is too small for {need}; {cure}")
    what = f"a stencil of size {size:,}"
    require_room(size + terms, np.dtype(float), 16, what, "lower size or degree")
    if degree < order and found.power:
        warn(
            f"degree {degree} is below the operator's order, so with the {kernel} kernel the error "
            f"does not fall as nodes are added; use degree={order} or more"
        )
    return sizes, degree


def _nearest(layout: _Layout, size: int, dtype: np.dtype) -> EitherArray:
    given = layout.nodes, layout.at, layout.scale
    is_hidden = is_traced(given)
    nodes, at, scale = cast(given, dtype if is_hidden else FLOAT64)
    nodes = stretch(nodes, metric_of(scale))
    points = nodes if at is None else stretch(at, metric_of(scale))
    if is_hidden:
        return nearest_by_measuring(Points(points), Points(nodes), size)
    tree = search_tree(nodes)
    # Neighbouring queries share the cache.
    turn = tree.indices if points is nodes else slice(None)
    indices = np.empty((len(points), size), np.int32)
    indices[turn] = tree.query(points[turn], size, workers=workers_for(points))[1].reshape(-1, size)
    return indices


def _solve_all(
    kernel: KernelLike,
    degree: int,
    dtype: np.dtype,
    layout: _Layout,
    indices: Array,
    sites: Array,
    tensors: Tensors,
) -> tuple[EitherArray, EitherArray]:
    """What NumPy can do, it does, since that needs no compiling."""
    (count, size), (nodes, _, scale, epsilon) = indices.shape, layout
    rows_each = size + count_terms(nodes.shape[1], degree)
    is_hidden = is_traced(layout, sites, tensors) or find_kernel(kernel).holds_tracers
    rounding = float(np.finfo(nodes.dtype).eps / 2)
    # Where there is no float64, the host still takes the offsets in it.
    nodes, sites, scale = cast(
        (nodes, sites, scale), dtype if is_traced(layout, sites) else FLOAT64
    )

    def gather(rows: slice, precision: np.dtype) -> Neighbourhoods:
        near = library_for(nodes, indices).take(nodes, indices[rows], axis=0)
        own = [tensor[rows] for tensor in tensors]
        return cast(neighbourhoods(near, sites[rows], own, metric_of(scale), rounding), precision)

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
        near = gather(slice(start, start + block), FLOAT64)
        with np.errstate(all="ignore"):
            return solve_stencils(kernel, degree, epsilon, near)

    weights, codes = zip(*on_threads(solve_from, range(0, count, block)), strict=True)
    return np.concatenate(weights), np.concatenate(codes)


def _require_solved(
    codes: np.ndarray, layout: _Layout, indices: np.ndarray, degree: int, advice: str | None
) -> None:
    nodes, name = layout.nodes, "x" if layout.at is None else "at"
    if (codes == Status.REPEATED).any():
        suspects = np.unique(indices[codes == Status.REPEATED])
        gaps, pairs = search_tree(nodes[suspects]).query(nodes[suspects], 2)
        first, second = np.sort(suspects[pairs[gaps[:, 1].argmin()]])
        if not advice or gaps[:, 1].min() == 0:
            raise ValueError(
                f"x repeats a node, or nearly so, in rows {first} and {second}, and no stencil can "
                "weigh both; keep one of each, and give nodes far from the origin in float64"
            )
    if codes.any():
        cause = advice or (
            f"its {indices.shape[1]} nodes do not determine a polynomial of degree {degree} (they "
            "lie on a few lines, a plane or a curve, or most of them in a tight cluster), or the "
            "kernel is too flat over them; raise size, lower degree, thin the cluster or "
            "raise epsilon"
        )
        rows = name_rows(np.flatnonzero(codes))
        raise ValueError(f"the stencil for {rows} of {name} is degenerate: {cause}")


def _warn_of_far_sites(sites: np.ndarray, layout: _Layout, indices: np.ndarray) -> None:
    points = layout.nodes if layout.at is None else layout.at

    def distance(offsets: np.ndarray) -> np.ndarray:
        return np.linalg.norm(stretch(offsets, metric_of(layout.scale)), axis=-1)

    reach = distance(layout.nodes[indices[:, -1]] - points)
    is_far = distance(sites - points[:, None]).max(1) > reach
    if is_far.any():
        warn(
            f"operator calls f beyond the stencil of {name_rows(np.flatnonzero(is_far))}, where "
            "its nodes say little; raise size, or make stencils at= those places and add them up"
        )
