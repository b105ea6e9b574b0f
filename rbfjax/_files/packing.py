"""Storing a local model in half the bytes, and getting every bit of it back.

Each point is a centre of about eight patches, so it is stored once and they refer to it. Spare rows
and whole numbers held as floats deflate to almost nothing. docs/files.md is the specification.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from rbfjax._core.arrays.points import Points
from rbfjax._core.programs.split import Split
from rbfjax._core.programs.tracing import is_traced
from rbfjax._models.local.model import Local

_LEAST_BYTES_TO_DEFLATE = 1024
# No deflate stream expands by more than this.
_MOST_EXPANSION = 1032
# Where a local model's digits hold those of its centres, and how far both parts may be off.
_CENTERS, _SPLIT_ROUNDING = 1, 2.0**-46


@dataclass(frozen=True, eq=False)
class Deflated:
    """An array as one zlib stream: the first bytes of all its entries, then the second, and on."""

    stream: np.ndarray
    shape: np.ndarray
    like: np.ndarray  # Empty, and of the array's type.

    @classmethod
    def of(cls, array: np.ndarray) -> "Deflated":
        little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        # Searching for repeats longer than a run takes several times as long, and finds few.
        deflate = zlib.compressobj(strategy=zlib.Z_RLE)
        planes = little.reshape(-1, 1).view(np.uint8).T
        stream = b"".join([*(deflate.compress(p.tobytes()) for p in planes), deflate.flush()])
        return cls(np.frombuffer(stream, np.uint8), np.array(array.shape), np.empty(0, array.dtype))

    def array(self) -> np.ndarray:
        shape, dtype = self.shape.tolist(), self.like.dtype
        size = math.prod(shape) * dtype.itemsize
        if not 0 < size <= _MOST_EXPANSION * len(self.stream):
            raise ValueError("its header claims more numbers than it holds")
        planes = np.frombuffer(
            zlib.decompressobj().decompress(self.stream.data, size + 1), np.uint8
        )
        entries = np.ascontiguousarray(planes.reshape(dtype.itemsize, -1).T)
        return entries.view(dtype.newbyteorder("<")).astype(dtype, copy=False).reshape(shape)


@dataclass(frozen=True, eq=False)
class SharedCenters:
    """The centres (p, d, k) of patches, as places less each patch's anchor."""

    places: Any  # (d, m)
    firsts: Any  # (p,): the lowest column of `places` that each patch uses,
    steps: Any  # (p, k): and how far past it each centre's is.
    flips: Any  # (p, d, k): the bits in which a centre differs from that difference; seldom any.
    # The same for a float32 model's low digits of them. The places are then float64.
    low_flips: Any = None

    @classmethod
    def of(cls, centers: Split, anchors: Points) -> "SharedCenters":
        is_split = centers.low is not None
        offsets = centers.high.astype(float) + centers.residue if is_split else centers.high
        every = offsets + (anchors.joined() if is_split else anchors.rounded)[..., None]
        every = every.swapaxes(0, 1).reshape(offsets.shape[1], -1)
        # Along a slanting line, equal places meet and those of one patch stay close.
        order = np.argsort(np.einsum("d,dn->n", np.e ** -np.arange(len(every)), every))
        every = every.take(order, axis=1)
        blur = _SPLIT_ROUNDING * abs(offsets).max() if is_split else 0
        is_new = np.append(True, ~(abs(np.diff(every)) <= blur).all(0))
        columns = np.empty(centers.shape[::2], np.uint32)
        columns.reshape(-1)[order] = np.cumsum(is_new) - 1
        firsts = columns.min(1)
        shared = cls(every[:, is_new], firsts, columns - firsts[:, None], None)
        high, low = _flipped(shared._difference(anchors, is_split), centers)
        return replace(shared, flips=high, low_flips=low)

    def centers(self, anchors: Points) -> Split:
        count, dimension, size = self.flips.shape
        shapes = anchors.rounded.shape, self.firsts.shape, self.steps.shape, len(self.places)
        if shapes != ((count, dimension), (count,), (count, size), dimension):
            raise ValueError("the patches' arrays differ in shape")
        difference = self._difference(anchors, self.low_flips is not None)
        bits = _flipped(difference, Split(self.flips, self.low_flips))
        return jax.tree.map(lambda part: part.view(anchors.rounded.dtype), bits)

    def _difference(self, anchors: Points, is_split: bool) -> Split:
        places = self.places.take(self.firsts[:, None] + self.steps, axis=1).swapaxes(0, 1)
        if is_split:
            return Split.of(places - anchors.joined()[..., None])
        return Split(places - anchors.rounded[..., None], None)


def _flipped(first: Split, second: Split) -> Split:
    return jax.tree.map(lambda one, other: _bits(one) ^ _bits(other), first, second)


def _anchors_of(local: Local) -> Points:
    return jax.tree.map(np.asarray, Points(local.patches.anchors, local.patches.anchor_residues))


def _centers_of(local: Local) -> Split:
    """With their low digits, if the model has those as a fit leaves them."""
    centers = Split(local.patches.centers, local.digits and local.digits.low[_CENTERS])
    is_split = centers.is_paired and centers.low.shape == centers.shape
    is_split = is_split and centers.high.dtype == np.float32
    return jax.tree.map(np.asarray, centers if is_split else Split(centers.high, None))


def _with_centers(local: Local, centers: Any, low: Any, *, is_split: bool) -> Local:
    digits = local.digits
    if is_split and digits is not None:
        digits = replace(digits, low=(*digits.low[:_CENTERS], low, *digits.low[_CENTERS + 1 :]))
    return replace(local, patches=replace(local.patches, centers=centers), digits=digits)


def _bits(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).view(f"u{array.itemsize}")


def packed(model: Any) -> Any:
    """The model with each local one in it packed, for `tree.encode`."""

    def deflate(leaf: Any) -> Any:
        if isinstance(leaf, SharedCenters):
            return SharedCenters(**jax.tree.map(deflate, vars(leaf)))
        is_large = np.asarray(leaf).nbytes >= _LEAST_BYTES_TO_DEFLATE
        return Deflated.of(np.asarray(leaf)) if is_large else leaf

    def pack(local: Local) -> Local:
        if is_traced(local) or local.origin.ndim != 1:
            return local  # Which is refused later, with the reason.
        shared = SharedCenters.of(_centers_of(local), _anchors_of(local))
        is_split = shared.low_flips is not None
        return jax.tree.map(deflate, _with_centers(local, shared, None, is_split=is_split))

    return _for_each_local(pack, model)


def unpacked(model: Any) -> Any:
    """The inverse of `packed`. A model that was stored plainly passes through."""

    def inflate(leaf: Any) -> Any:
        if isinstance(leaf, SharedCenters):
            return SharedCenters(**jax.tree.map(inflate, vars(leaf)))
        return leaf.array() if isinstance(leaf, Deflated) else leaf

    def unpack(local: Local) -> Local:
        local = jax.tree.map(inflate, local)
        shared: Any = local.patches.centers
        if not isinstance(shared, SharedCenters):
            return local
        high, low = shared.centers(_anchors_of(local))
        return _with_centers(local, high, low, is_split=low is not None)

    return _for_each_local(unpack, model)


def _for_each_local(change: Callable[[Local], Local], model: Any) -> Any:
    def is_local(part: Any) -> bool:
        return isinstance(part, Local)

    if not any(map(is_local, jax.tree.leaves(model, is_leaf=is_local))):
        return model

    with np.errstate(all="ignore"):
        return jax.tree.map(
            lambda part: change(part) if is_local(part) else part, model, is_leaf=is_local
        )
