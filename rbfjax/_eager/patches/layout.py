"""From a plan to the arrays of a local model whose patches are yet to be fitted."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from rbfjax._core.arrays.points import Points, place
from rbfjax._core.arrays.rows import pad_rows
from rbfjax._core.kernels.polynomial import count_terms
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._eager.patches.coarse import USUAL_TOP_POINTS
from rbfjax._eager.patches.ordering import principal_frame
from rbfjax._eager.patches.plan import PATCH_SIZES, Level, guard_directions
from rbfjax._eager.running.sizes import size_class
from rbfjax._inputs.problem import Problem
from rbfjax._models.local import simplex
from rbfjax._models.local.lookup import build_table
from rbfjax._models.local.model import Local
from rbfjax._models.local.table import Patches
from rbfjax._models.sums.dense import Dense

# Points to a patch when they are spread evenly, by dimension, with some patches to spare.
_POINTS_TO_A_PATCH = {1: 2.5, 2: 5.0, 3: 10.0}


class Frame(NamedTuple):
    """The coordinates that a plan is made in: stretched, centred and turned to principal axes."""

    points: np.ndarray  # (n, d)
    origin: np.ndarray  # (d,), in the data's coordinates.
    axes: np.ndarray  # (d, d): from stretched offsets to this frame.
    back: np.ndarray  # (d, d): a row of this frame, times it, is an offset in the data's.

    @classmethod
    def of(cls, problem: Problem) -> "Frame":
        stretched = problem.stretched(problem.x)
        centre, axes = principal_frame(stretched)
        scale = np.ones(len(centre)) if problem.scale is None else problem.scale
        scale = np.diag(scale) if scale.ndim == 1 else scale
        nearest = np.abs(stretched).sum(1).argmin()
        origin = problem.x[nearest] + (centre - stretched[nearest]) @ scale.T
        return cls((stretched - centre) @ axes.T, origin, axes, axes @ scale.T)

    def places(self, points: np.ndarray) -> np.ndarray:
        """Points of this frame, in the data's coordinates."""
        return self.origin + points @ self.back

    def with_places(self, places: np.ndarray) -> "Frame":
        more = (places - self.origin) @ np.linalg.inv(self.back)
        return self._replace(points=np.vstack([self.points, more]))


def padded_top(top: Dense) -> Dense:
    """With spare centres of no weight, so that all layouts share their programs."""
    size = size_class(len(top.centers), 4, least=USUAL_TOP_POINTS)
    centers, residue = pad_rows((top.centers, top.residue), size)
    weights = pad_rows(top.weights, size, "constant")
    return replace(top, centers=centers, residue=residue, weights=weights, smoothing=None)


def lay_out(
    top: Dense,
    given: Problem,
    epsilon: Any,
    x: np.ndarray,
    frame: Frame,
    levels: list[Level],
    degree: int,
) -> Local:
    """A model with NumPy leaves. Its shapes are rounded up, so that like fits compile only once."""
    dtype, dimension = given.inner_dtype, len(frame.origin)
    columns = np.prod(top.output_shape, dtype=int) * (2 if top.dtype.kind == "c" else 1)
    count = sum(len(level.nodes) for level in levels)
    usual = int(len(given.x) / _POINTS_TO_A_PATCH[dimension])
    capacity = _capacity(max(count, usual)) if levels else 1
    points = place(x, dtype)

    def placed(coordinates: np.ndarray) -> Any:
        split = Points.split(coordinates, dtype)
        return Points(split.rounded) if points.residue is None else split

    keys = np.zeros((capacity, 1 + dimension), np.int32)
    anchors, standalone = np.zeros((capacity, dimension)), np.zeros(capacity, dtype)
    centers = np.zeros((capacity, dimension, PATCH_SIZES[dimension]), dtype)
    for depth, (level, rows) in enumerate(zip(levels, rows_of(levels), strict=True)):
        keys[rows, 0], keys[rows, 1:] = depth + 1, level.nodes
        anchors[rows] = frame.places(level.positions)
        if given.dtype != dtype:  # So that the float32 model holds them exactly.
            anchors[rows] = Points.split(anchors[rows], given.dtype).joined()
        standalone[rows] = level.standalone
        _place_centers(centers[rows], level, points, placed(anchors[rows]), frame)
    slots, seed = build_table(keys[:count], capacity)

    radii = np.ones(8 if len(levels) <= 8 else size_class(len(levels), least=32))
    radii[: len(levels)] = [level.radius for level in levels]
    has_shape = find_kernel(given.kernel).power is None
    anchors, origin = placed(anchors), Points.split(frame.origin, dtype)
    patches: dict[str, Any] = {
        "keys": keys.astype(dtype),
        "anchors": anchors.rounded,
        "anchor_residues": anchors.residue,
        "centers": centers,
        "weights": np.zeros((capacity, columns, PATCH_SIZES[dimension]), dtype),
        "tails": np.zeros((capacity, count_terms(dimension, degree), columns), dtype),
        "standalone": standalone,
    }
    rest = {
        "slots": slots,
        "seed": np.array(seed),
        "origin": origin.rounded,
        "origin_residue": origin.residue,
        "lattices": simplex.skew(dimension) @ frame.axes / radii[:, None, None],
        "epsilons": epsilon * np.ones_like(radii) if has_shape else 1 / radii,
        "depth": np.array(len(levels)),
        "box": np.array([(axis.min(), axis.max()) for axis in given.x.T]).T.copy(),
        "epsilon": epsilon,
        "smoothing": given.smoothing.mean(),
        "code": top.code,
    }
    return Local(top, Patches(**patches), **jax.tree.map(lambda leaf: leaf.astype(dtype), rest))


def _capacity(patches: int) -> int:
    return size_class(patches, 1 if patches < 2**13 else 2 if patches < 2**16 else 4, least=2048)


def rows_of(levels: list[Level]) -> list[slice]:
    """Where each level's patches stand in the model's arrays."""
    ends = np.cumsum([len(level.nodes) for level in levels])
    return [slice(end - len(level.nodes), end) for level, end in zip(levels, ends, strict=True)]


def _place_centers(centers: Any, level: Level, points: Any, anchors: Any, frame: Frame) -> None:
    for axis in range(centers.shape[1]):
        # The very operations that a query goes through, so that a data point lands on its centre.
        offsets = points.rounded[:, axis][level.stencils] - anchors.rounded[:, axis, None]
        if points.residue is not None:
            offsets += points.residue[:, axis][level.stencils] - anchors.residue[:, axis, None]
        centers[:, axis] = np.where(level.stencils < 0, 0, offsets)
    guards = (guard_directions(centers.shape[1]) @ frame.back).T
    guarded = ~level.standalone
    centers[guarded, :, -guards.shape[1] :] = level.guard_radii[guarded, None, None] * guards
