"""The box to work in and its cells: checked if given, or else taken from a model's data."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.points import Points
from rbfjax._core.programs.tracing import is_traced
from rbfjax._inputs.arrays import as_array
from rbfjax._models.model import Model, model_bounds
from rbfjax.geometry._field import Field, visible

# The cells of a whole box, by default.
_FEWEST_CELLS, _MOST_CELLS = 2**16, 2**22
_FEWEST_CELLS_IN_SPACE = 2**18
# A box many times the data's size is divided as one of this many times.
_WIDEST_SHARE = 4


def extent_of(f: Field) -> Points | None:
    """The corners (2, d) of a model's data, with no derivative. Only traced ones have a residue."""
    if not isinstance(f, Model):
        return None
    seen = jax.tree.map(lambda leaf: leaf if (own := _seen(leaf)) is None else own, f)
    if getattr(seen, "residue", None) is not None:
        return _exact_extent(Points(seen.centers, seen.residue))
    try:
        with jax.ensure_compile_time_eval():
            bounds = model_bounds(seen)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return jax.tree.map(lax.stop_gradient, _traced_extent(f))
    return None if bounds is None else _unless_flat(np.reshape(bounds, (2, -1)))


def _unless_flat(corners: np.ndarray) -> Points | None:
    return Points(corners) if (corners[0] < corners[1]).all() else None


def _exact_extent(centers: Points) -> Points | None:
    """Of centres at map coordinates, whose box in float32 would be off by half a metre."""
    if not is_traced(centers):
        exact = centers.joined()
        return _unless_flat(np.stack([exact.min(0), exact.max(0)]))
    centers = lax.stop_gradient(centers)
    offsets, first = centers.minus(centers.rounded[0]), centers.rounded[0]
    return Points(jnp.stack([first, first]), jnp.stack([offsets.min(0), offsets.max(0)]))


def _seen(leaf: Any) -> Any:
    return leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf


def _traced_extent(model: Any) -> Points | None:
    """What `model_bounds` would give, for the kinds that work it out on the host."""
    if hasattr(model, "axes"):
        ends = [_traced_ends(axis) for axis in model.axes]
        return jax.tree.map(lambda *parts: jnp.stack(parts, axis=1), *ends)
    if hasattr(model, "box"):
        return Points(model.box)
    if hasattr(type(model), "bounds"):
        return Points(jnp.reshape(jnp.asarray(model.bounds), (2, -1)))
    if len(model.centers) < 2:
        return None
    return Points(jnp.stack([model.centers.min(0), model.centers.max(0)]))


def _traced_ends(axis: Any) -> Points:
    outer = axis.knots.at(np.array([axis.power, -1 - axis.power]))
    inner = axis.knots.at(np.array([axis.power + 1, -2 - axis.power]))
    margins = (axis.margin or 0) * outer.minus(inner)
    return Points(outer.rounded, margins if outer.residue is None else margins + outer.residue)


def sides_of(corners: Points) -> EitherArray:
    return corners.at(1).minus(corners.at(0))


def box_for(f: Field, box: ArrayLike | None, dimension: int | None = None) -> Points:
    """The corners (2, d) of the box that was given, or else of the model's data."""
    own = f.dimension if isinstance(f, Model) else dimension
    if dimension not in (None, own):
        raise ValueError(
            f"this needs a function of {dimension} coordinates, and the model has {own}; use "
            "contours for 2 and isosurface for 3, or pass a function that fixes the others"
        )
    if box is None:
        if (extent := extent_of(f)) is None:
            raise ValueError("f has no extent of its own; pass box=(low, high), two corners")
        return extent
    corners = as_array("box", box)
    if corners.shape == (2,) and own in (None, 1):
        corners = corners[:, None]
    if corners.ndim != 2 or corners.shape != (2, own or max(corners.shape[1], 1)):
        raise ValueError(
            f"box must be (low, high), two corners of {own or 'd'} coordinates each, "
            f"not of shape {corners.shape}"
        )
    seen = visible(corners)
    if seen is not None and not (np.isfinite(seen).all() and (seen[0] < seen[1]).all()):
        raise ValueError(
            f"box runs from {seen[0].tolist()} to {seen[1].tolist()}; give (low, high), "
            "two finite corners with low below high on every axis"
        )
    return Points(corners.astype(float) if library_for(corners) is np else corners)


def counts_for(
    f: Field, corners: Points, cell: ArrayLike | None, most: int, samples: int = 1
) -> tuple[int, ...]:
    """The fewest equal cells along each side that are no longer than `cell`, or a default.

    `samples` is how many the work takes along each side of a cell.
    """
    if cell is not None:
        counts = _counts_of_size(corners, cell)
    elif isinstance(f, Model):
        counts = default_counts(f, corners, samples)
    else:
        raise ValueError("f has no spacing of its own; pass cell=, the length of a cell's side")
    if math.prod(counts.tolist()) > most:
        shape = " x ".join(f"{count:,.15g}" for count in counts[:6]) + " x ..." * (len(counts) > 6)
        raise ValueError(
            f"the box would have {shape} cells, and the limit is {most:,}; "
            "take a larger cell, in the model's own units, or a smaller box"
        )
    return tuple(map(int, counts))


def _counts_of_size(corners: Points, cell: ArrayLike) -> np.ndarray:
    sides, sizes = visible(sides_of(corners)), visible(as_array("cell", cell))
    if sides is None or sizes is None:
        raise ValueError(
            "box and cell fix the number of cells, so jit and vmap must not hide them; give both "
            "as plain numbers (a traced model hides its own box), or leave cell out for a model"
        )
    if sizes.shape not in ((), sides.shape) or not ((sizes > 0) & (sizes < np.inf)).all():
        raise ValueError(
            f"cell is {sizes.tolist()}; give a length above 0, or one for each of the "
            f"{len(sides)} axes"
        )
    with np.errstate(over="ignore"):
        return _whole(sides / sizes)


def _whole(counts: np.ndarray) -> np.ndarray:
    """Rounded up, with an allowance that keeps rounding in the corners from adding a cell."""
    return np.maximum(np.ceil(counts - 1e-3), 1)


def default_counts(model: Model, corners: Points, samples: int = 1) -> np.ndarray:
    """A grid's own cells, and otherwise more for more data.

    Each axis is divided by itself, so they may differ in unit. Only shapes are needed, which
    `jit` does not hide.
    """
    dimension = model.dimension
    fewest = _FEWEST_CELLS if dimension < 3 else _FEWEST_CELLS_IN_SPACE
    if (own := _grid_counts(model)) is None:
        stored = max(np.size(leaf) for leaf in jax.tree.leaves(model))
        cells = min(max(2**dimension * stored, fewest), _MOST_CELLS)
        return np.full(dimension, float(max(1, round(cells ** (1 / dimension) / samples))))
    extent = extent_of(model)
    sides, whole = visible(sides_of(corners)), extent and visible(sides_of(extent))
    if sides is not None and whole is not None:
        own = _whole(own * np.minimum(sides / whole, _WIDEST_SHARE))
    # A small grid's cells are divided evenly, so that its knots stay on the lattice.
    return own * max(1, int((fewest / own.prod()) ** (1 / dimension) / samples))


def _grid_counts(model: Any) -> np.ndarray | None:
    if hasattr(model, "axes"):
        return np.array([axis.cells + 2 * (axis.margin or 0) for axis in model.axes], float)
    if getattr(model, "cell", ()):
        return _whole(np.ptp(np.reshape(model.bounds, (2, -1)), axis=0) / model.cell)
    return None
