"""Running on each device's share of the rows, so that nothing is gathered."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from rbfjax._core.programs.tracing import is_traced

Tree = TypeVar("Tree")


class Layout(NamedTuple):
    """How the leading axes of an array are spread over a mesh."""

    mesh: Any
    spec: PartitionSpec


def layout_of(rows: Any) -> Layout | None:
    """The layout of an array (..., d) that is spread over devices, or None."""
    if not isinstance(rows, jax.Array) or rows.ndim < 2:
        return None
    sharding = jax.typeof(rows).sharding if is_traced(rows) else rows.sharding
    if not isinstance(sharding, NamedSharding):
        return None
    # Explicit axes are part of an array's type, even on one device.
    if sharding.mesh.size <= 1 and AxisType.Explicit not in sharding.mesh.axis_types:
        return None
    mesh, axes = sharding.mesh, tuple(sharding.spec)[: rows.ndim - 1]
    if any(axes):
        return Layout(mesh, PartitionSpec(*axes))
    # A tracer does not tell how it lies along automatic axes; rows are the likely way.
    is_hidden = is_traced(rows) and set(mesh.axis_types) == {AxisType.Auto}
    if is_hidden and rows.shape[0] % math.prod(mesh.axis_sizes) == 0:
        return Layout(mesh, PartitionSpec(mesh.axis_names))
    return None


def on_each_shard(function: Callable[[Any, Any], Any], layout: Layout | None) -> Callable[..., Any]:
    """`function(shared, rows)`, which treats rows apart, with results laid out like the rows."""
    if layout is None:
        return function
    return jax.shard_map(
        function,
        mesh=layout.mesh,
        in_specs=(PartitionSpec(), layout.spec),
        out_specs=layout.spec,
        check_vma=False,
    )


def varying_alike(tree: Tree, *others: object) -> Tree:
    """Inside `shard_map`, each leaf marked as differing between devices wherever any of all does.

    JAX's own operations do this unasked. The way back, it sums the gradient of what was shared.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes_of(leaf: Array) -> frozenset[str]:
        kind = jax.typeof(leaf)
        return kind.manual_axis_type.varying if jax.__version_info__ >= (0, 10) else kind.vma

    axes = frozenset().union(*map(axes_of, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - axes_of(x)), to="varying"), tree)


def count_devices() -> int:
    """How many devices the mesh set by `jax.set_mesh` offers; 1 without one."""
    mesh = jax.sharding.get_abstract_mesh()
    return 1 if mesh.empty or mesh.manual_axes else mesh.size


def across_mesh(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """`function(shared, rows)` with the rows dealt out over the mesh, and all results on each."""
    if count_devices() == 1:
        return function
    axes = jax.sharding.get_abstract_mesh().axis_names

    def on_device(shared: Any, rows: Any) -> Any:
        def own(leaf: Any) -> Any:
            size = len(leaf) // lax.axis_size(axes)
            return lax.dynamic_slice_in_dim(leaf, lax.axis_index(axes) * size, size)

        return lax.all_gather(function(shared, jax.tree.map(own, rows)), axes, tiled=True)

    whole = PartitionSpec()
    return jax.shard_map(on_device, in_specs=whole, out_specs=whole, check_vma=False)
