"""Checking a grid. What cannot be seen under `jit` is left to the fit's status."""

import math
from typing import Any

import numpy as np

from rbfjax._core.programs.tracing import is_traced
from rbfjax._fitting.grid.nodes import Nodes
from rbfjax._inputs.arrays import as_array, require_finite
from rbfjax._inputs.labels import Columns, along_axes, dimensions_of, is_xarray
from rbfjax._inputs.options import require_smoothing

_MOST_WEIGHTS = 2**31 - 1  # they are numbered in 32 bits


def checked_grid(
    axes: Any, values: Any, period: Any, power: int
) -> tuple[list[Nodes], Any, Columns | None]:
    """The nodes along each axis, the values (n1, ..., nd, *out), and the axes' names."""
    named, values, names = _named_axes(axes, values)
    periods = _one_an_axis(period, len(named))
    places = [_checked_places(name, axis, max(2, (power + 1) // 2)) for name, axis in named.items()]
    shape = tuple(map(len, places))
    # A view, or an array on disk, may take no memory until it is converted.
    if math.prod(getattr(values, "shape", ())) > _MOST_WEIGHTS // 2:
        require_room(values, len(shape), power)
    values = as_array("values", values, allow_complex=True)
    if values.shape[: len(shape)] != shape:
        is_turned = values.shape[: len(shape)] == shape[::-1]
        raise ValueError(
            f"values has shape {values.shape}, and must start with the axes' lengths, {shape}; "
            + ("transpose it, or swap the axes" if is_turned else "give a value for each node")
        )
    require_room(values, len(shape), power)
    _require_values(values, len(shape))
    grid = []
    for k, name in enumerate(named):
        nodes = Nodes(places[k], _checked_period(name, periods[k]))
        if nodes.period is not None and not is_traced(nodes) and _is_closed(name, nodes):
            values = _opened(name, values, k)
            nodes = nodes._replace(places=nodes.places[:-1])
        grid.append(nodes)
    return grid, values, names


def require_room(values: Any, dimension: int, power: int) -> None:
    shape, is_complex = values.shape, getattr(getattr(values, "dtype", None), "kind", "") == "c"
    columns = math.prod(shape[dimension:]) * (1 + is_complex)
    if (
        not 0
        < (count := math.prod(n + power for n in shape[:dimension]) * columns)
        <= _MOST_WEIGHTS
    ):
        raise ValueError(
            f"values of shape {shape} need {count:,} weights, and a model holds from 1 to "
            f"{_MOST_WEIGHTS:,}; fit a large grid in parts"
        )


def checked_smoothing(smoothing: Any, dimension: int) -> Any:
    """One amount an axis."""
    if isinstance(smoothing, str):
        raise ValueError(f"smoothing is {smoothing!r}, but a grid's is not chosen; give a number")
    amounts = as_array("smoothing", smoothing)
    if amounts.shape not in ((), (dimension,)):
        raise ValueError(
            f"smoothing must be one number, or one an axis with shape ({dimension},), "
            f"not {amounts.shape}"
        )
    require_smoothing(amounts)
    return amounts * np.ones(dimension, amounts.dtype)


def _named_axes(axes: Any, values: Any) -> tuple[dict[str, Any], Any, Columns | None]:
    if values is None and is_xarray(axes) and axes.ndim:
        named = {f"the coordinate {name!r}": axes[name].values for name in axes.dims}
        return named, axes, dimensions_of(axes)
    if values is None:
        raise ValueError(
            f"there are no values, and axes is a {type(axes).__name__}; call fit_grid(axes, "
            "values), or pass one xarray DataArray that has dimensions"
        )
    if getattr(axes, "ndim", 0) == 1:
        axes = [axes]
    listed = list(axes) if np.iterable(axes) and not isinstance(axes, str | dict) else []
    if not listed:
        raise ValueError(f"axes is {axes!r:.40}; give the nodes along each axis, as in (x, y)")
    listed = [axes] if np.ndim(listed[0]) == 0 else listed
    return {f"axes[{k}]": axis for k, axis in enumerate(listed)}, *along_axes(listed, values)


def _one_an_axis(period: Any, dimension: int) -> list[Any]:
    if period is None:
        return [None] * dimension
    periods = list(period) if np.iterable(period) else [period]
    if len(periods) != dimension:
        raise ValueError(
            f"period is {period!r:.40}, and there are {dimension} axes; give a number or None for "
            "each, as in period=(360, None)"
        )
    return periods


def _checked_places(name: str, axis: Any, least: int) -> Any:
    places = as_array(name, axis)
    if places.ndim != 1:
        raise ValueError(
            f"{name} has shape {places.shape}, and must be one-dimensional; give the nodes along "
            "the axis once, and not as a meshgrid"
        )
    if len(places) < least:
        raise ValueError(
            f"{name} has too few nodes, {len(places)}, and this kernel needs at least {least}; "
            "add nodes, or leave the axis out"
        )
    require_finite(name, places)
    if is_traced(places):
        return places
    signs = np.sign(np.diff(places))
    rule = "the nodes must be strictly ascending or descending"
    if not signs.all():
        node = int(np.argmin(np.abs(signs))) + 1
        cure = ", or give float64 if float32 rounded them together" * (places.dtype == np.float32)
        raise ValueError(
            f"{name} repeats {places[node]:.10g} at node {node}; {rule}, so drop the repeats{cure}"
        )
    if (signs != signs[0]).any():
        node = int(np.argmax(signs != signs[0]))
        raise ValueError(
            f"{name} turns back at node {node}, {places[node]:.10g}; {rule}, so sort them and the "
            "values with them"
        )
    return places


def _checked_period(name: str, period: Any) -> Any:
    if period is None:
        return None
    length = as_array("period", period)
    if length.ndim or not (is_traced(length) or 0 < length < np.inf):
        raise ValueError(f"the period of {name} is {period}; give a number above 0, or None")
    return length


def _require_values(values: Any, dimension: int) -> None:
    if is_traced(values) or (finite := np.isfinite(values)).all():
        return
    first = np.unravel_index(finite.argmin(), values.shape)
    raise ValueError(
        f"values is {'NaN' if np.isnan(values[first]) else 'infinite'} at node "
        f"{tuple(map(int, first[:dimension]))}, and {(~finite).sum():,} of its numbers are not "
        "finite; fill the gaps, as rbfjax.terrain.fit does with a raster's voids, or give the "
        "other nodes to rbfjax.fit"
    )


def _is_closed(name: str, nodes: Nodes) -> bool:
    """Whether the last node is the first one again, a period on."""
    span = np.ptp(nodes.places)
    rounding = 4 * np.finfo(np.result_type(*nodes)).eps * np.abs(nodes.places).max()
    rounding = max(rounding, 1e-3 * np.abs(np.diff(nodes.places)).min())
    if span > nodes.period + rounding or (span >= nodes.period and len(nodes.places) == 2):
        raise ValueError(
            f"{name} spans {span:g}, which its period of {nodes.period:g} must exceed; "
            "give the nodes of one turn"
        )
    return bool(span >= nodes.period - rounding)


def _opened(name: str, values: Any, axis: int) -> Any:
    """The values without those at the last node along `axis`, which repeat the first."""
    if not is_traced(values):
        gap = np.abs(values.take(0, axis) - values.take(-1, axis)).max()
        if gap > 1e-5 * np.abs(values).max():
            raise ValueError(
                f"{name} ends one period after it starts, at the same place, but the values there "
                f"differ by up to {gap:g}; drop the last node, or mend the period"
            )
    return values[(slice(None),) * axis + (slice(-1),)]
