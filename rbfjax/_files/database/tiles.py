"""Many compressed tiles as one model, which reads those that its queries fall on."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.points import Points
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.tracing import is_traced
from rbfjax._files.codec.report import TileReport
from rbfjax._files.database import store
from rbfjax._host.paths import PathLike, readable
from rbfjax._inputs.arrays import as_queries
from rbfjax._models.grids import Lattice, interpolating_weights
from rbfjax._models.grids.frames import Faded, Frames, faded_jet, weighted_mean
from rbfjax._models.grids.grid import enclosing, fineness, finest_cell, shifts, touching
from rbfjax._models.model import Model, derivative

_CACHED_CELLS = 2**26
_REGION_CELLS = 2**28
_REGION_MARGIN = 3  # cells kept beyond a region's bounds, so that the cut does not show within
_BATCHES = 16, 2048  # queries are padded to one of these, so that few shapes are compiled

_compiled_faded_jet = tuned_jit("period", "order")(faded_jet)


class Database(Model):
    """The tiles that a file held when it was opened. It is NaN where there is none.

    Calls, `rbfjax.gradient`, `rbfjax.hessian` and `jax.grad` work anywhere. They read the file,
    which `jax.jit` and `jax.vmap` cannot do, so take a `region` for those.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = readable(path).absolute()
        self._entries = store.entries(self.path)
        if not self._entries:
            raise ValueError(f"{path} holds no tiles; add some with rbfjax compress")
        first = self._entries[0]
        for entry in self._entries:
            store.require_same_crs(entry.name, entry.header.crs, first.name, first.header.crs)
        self.crs, self._period = first.header.crs, first.header.period
        self._grids = [entry.header.grid for entry in self._entries]
        self._levels = fineness(self._grids)
        self._reaches = np.array([grid.bounds(margin=1) for grid in self._grids])
        largest = max(math.prod(grid.shape) for grid in self._grids)
        self._weights = functools.lru_cache(max(4, _CACHED_CELLS // largest))(self._read_weights)

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return type(self), (self.path,)

    def __repr__(self) -> str:
        return f"Database({str(self.path)!r}, tiles={len(self._entries)})"

    @property
    def dimension(self) -> int:
        return 2

    @property
    def output_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(jax.dtypes.canonicalize_dtype(float))

    @property
    def bounds(self) -> tuple[float, ...]:
        """The edges of a box around all the tiles: west, south, east, north."""
        return enclosing([grid.bounds() for grid in self._grids])

    @property
    def cell(self) -> tuple[float, ...]:
        """The width and the height of the finest cells."""
        return finest_cell(self._grids)

    @property
    def tiles(self) -> tuple[TileReport, ...]:
        """The name, size, errors and bounds of each tile."""
        return tuple(TileReport.of(entry.name, entry.header) for entry in self._entries)

    def region(self, west: float, south: float, east: float, north: float) -> Lattice:
        """One model, fit for `jax.jit`, that equals the database within these bounds.

        It reaches about three cells further. For longitudes, a `west` above `east` crosses the
        date line.
        """
        box = self._checked_box(west, south, east, north)
        pieces = [
            (number, *piece)
            for number in np.flatnonzero(touching(self._reaches, box, self._period)).tolist()
            for shift in shifts(self._period)
            if (piece := self._grids[number].moved(shift).cropped(box, _REGION_MARGIN))
        ]
        if not pieces:
            edges = ", ".join(f"{edge:.9g}" for edge in self.bounds)
            raise ValueError(
                f"there is no tile within {box}; give west, south, east and north within ({edges})"
            )
        grids = tuple(grid for _, grid, _ in pieces)
        if (cells := sum(math.prod(grid.padded_shape) for grid in grids)) > _REGION_CELLS:
            raise ValueError(
                f"the region has {cells:,} cells, and the limit is {_REGION_CELLS:,}; "
                "take a smaller one, or call the database itself"
            )
        weights = [
            np.asarray(self._weights(number, self.dtype))
            .reshape(self._grids[number].padded_shape)[window]
            .flatten()
            for number, _, window in pieces
        ]
        return Lattice(jnp.asarray(np.concatenate(weights)), grids, self.crs, self._period)

    def _checked_box(self, *edges: float) -> tuple[float, ...]:
        if is_traced(edges):
            raise ValueError(
                "a region's bounds cannot be traced; take it outside jit, vmap and grad"
            )
        west, south, east, north = map(float, edges)
        if self._period and west > east:
            east += self._period
        if not (west <= east and south <= north and math.isfinite(west + south + east + north)):
            raise ValueError(
                f"the bounds are {edges}; give west, south, east and north, in that order"
            )
        return west, south, east, north

    def _derivative(self, points: Any, order: int) -> Array:
        if not is_traced(points):
            with jax.ensure_compile_time_eval():
                return self._look_up(np.asarray(points, np.float64), order)

        # Outside jit and vmap, JAX hands these two functions the points themselves.
        @jax.custom_jvp
        def value(points: Array) -> Array:
            if is_traced(points):
                raise ValueError(
                    "a database reads its tiles from disk, which jit and vmap cannot; "
                    "use database.region(west, south, east, north) in its place"
                )
            return self._derivative(points, order)

        @value.defjvp
        def change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            if order == 2:
                raise ValueError("a database has two derivatives; its regions have any number")
            step = jnp.expand_dims(tangents[0], range(-1 - order, -1))
            return value(*primals), (self._derivative(*primals, order + 1) * step).sum(-1)

        return value(points)

    def _look_up(self, points: np.ndarray, order: int) -> Array:
        flat, dtype = points.reshape(-1, 2), self.dtype

        def nothing() -> Faded:
            shapes = [(len(flat), 1, *[2] * k) for k in range(order + 1)]
            height, share = (tuple(np.zeros(shape, dtype) for shape in shapes) for _ in range(2))
            return Faded(height, share, np.zeros(len(flat), dtype))  # type: ignore[arg-type]

        levels: dict[int, Faded] = defaultdict(nothing)
        for number, rows in self._visits(flat):
            weights, sums = self._weights(number, dtype), levels[self._levels[number]]
            frames = Frames.of([self._grids[number]], self._period, dtype)
            size = _BATCHES[len(rows) > 8 * _BATCHES[0]]
            for start in range(0, len(rows), size):
                batch = rows[start : start + size]
                queries = Points.split(flat[np.resize(batch, size)], dtype)
                jet = _compiled_faded_jet(
                    weights, frames, queries, period=self._period, order=order
                )
                for total, term in zip(*map(jax.tree.leaves, (sums, jet)), strict=True):
                    total[batch] += np.asarray(term)[: len(batch)]
        jet = weighted_mean([levels[level] for level in sorted(levels)] or [nothing()])
        return jnp.asarray(jet[order].reshape(points.shape[:-1] + (2,) * order))

    def _visits(self, points: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each tile that reaches some of the points (n, 2), with their row numbers."""
        rows = np.flatnonzero(np.isfinite(points).all(axis=1))
        if not len(rows):
            return
        rows = rows[np.argsort(points[rows, 1])]
        x, y = points[rows].T
        box = x.min(), y[0], x.max(), y[-1]
        for number in np.flatnonzero(touching(self._reaches, box, self._period)).tolist():
            west, south, east, north = self._reaches[number]
            band = slice(*np.searchsorted(y, (south, north)))
            within = [(west + s < x[band]) & (x[band] < east + s) for s in shifts(self._period)]
            if len(found := rows[band][np.any(within, axis=0)]):
                yield number, found

    def _read_weights(self, number: int, dtype: np.dtype) -> Array:
        weights = interpolating_weights(store.heights(self.path, self._entries[number]))
        with jax.ensure_compile_time_eval():
            return jnp.asarray(weights.ravel(), dtype)


def open_database(path: PathLike) -> Database:
    return Database(path)


@derivative.register
def _derivative(model: Database, points: ArrayLike, order: int) -> Array:
    return model._derivative(as_queries(points, model.dimension), order)
