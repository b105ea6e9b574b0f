"""A model as a JSON tree and a list of arrays, and back."""

import dataclasses
import math
import pkgutil
from typing import Any

import jax
import numpy as np

from rbfjax._inputs.labels import Labels

# All that a file can build. These names and the classes' field names are part of the format:
# a field may be added if it has a default, but none may be renamed or change its meaning.
KINDS = {
    "axis": "rbfjax._models.grids.axis:Axis",
    "collocation": "rbfjax._models.sums.collocation:Collocation",
    "deflated": "rbfjax._files.packing:Deflated",
    "dense": "rbfjax._models.sums.dense:Dense",
    "digits": "rbfjax._models.digits:Digits",
    "draw": "rbfjax._models.sums.draw:Draw",
    "grid": "rbfjax._models.grids.grid:Grid",
    "hermite": "rbfjax._models.sums.hermite:Hermite",
    "labelled": "rbfjax._models.sums.dense:Dense",  # No longer written.
    "lattice": "rbfjax._models.grids.surface:Lattice",
    "local": "rbfjax._models.local.model:Local",
    "patches": "rbfjax._models.local.table:Patches",
    "points": "rbfjax._core.arrays.points:Points",
    "renumbered": "rbfjax._models.renumbered:Renumbered",
    "shared_centers": "rbfjax._files.packing:SharedCenters",
    "spherical": "rbfjax._models.spherical:Spherical",
    "spline": "rbfjax._models.grids.spline:Spline",
}
_ADDED_FIELDS = ("columns", "digits", "low_flips", "period_residue")
_DTYPES = (
    *("bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
    *("float32", "float64", "complex64", "complex128"),
)


class UnknownPartError(ValueError):
    """The file is whole, but holds something that this version has not heard of."""


def encode(node: Any, arrays: list[np.ndarray], *, static: bool = False) -> Any:
    """The JSON for `node`. Its arrays are appended to `arrays`."""
    if node is None or isinstance(node, str):
        return node
    if type(node) in (tuple, Labels):
        return [encode(item, arrays, static=static) for item in node]
    if static and isinstance(node, int | float | np.generic):
        return node.item() if isinstance(node, np.generic) else node
    if isinstance(node, jax.core.Tracer):
        raise ValueError("the model is being traced; save it outside jit, vmap and grad")
    if isinstance(node, jax.Array | np.ndarray | np.generic | int | float | complex):
        arrays.append(array := np.asarray(node))
        if array.dtype.name not in _DTYPES:
            raise ValueError(f"the model holds {array.dtype}; cast it to float32 or float64")
        return {"array": len(arrays) - 1, "dtype": array.dtype.name, "shape": array.shape}
    for kind, name in KINDS.items():
        if name == f"{type(node).__module__}:{type(node).__qualname__}":
            fields = {
                field: encode(getattr(node, field), arrays, static=static or fixed)
                for field, fixed in _fields(type(node)).items()
                # Earlier releases then open whatever needs nothing new.
                if field not in _ADDED_FIELDS or getattr(node, field) is not None
            }
            return {"kind": kind, "fields": fields}
    if static and callable(node):
        raise ValueError(
            "the model's kernel is your own function, and a model file holds no code; use a "
            "kernel by name, or pickle the model"
        )
    raise ValueError(f"a {type(node).__name__} cannot be saved in a model file")


def decode(tree: Any, data: memoryview) -> Any:
    """The inverse of `encode`, with NumPy arrays. Each byte of `data` serves exactly once."""
    count = offset = 0

    def array(node: dict[str, Any]) -> np.ndarray:
        nonlocal count, offset
        shape = node["shape"]
        if node["array"] != count or node["dtype"] not in _DTYPES:
            raise ValueError(f"array {count} is missing or of an unknown type")
        if len(shape) > 32 or not all(type(size) is int and size >= 0 for size in shape):
            raise ValueError(f"array {count} has no proper shape")
        dtype = np.dtype(node["dtype"])
        end = offset + math.prod(shape) * dtype.itemsize
        # An empty array takes no bytes, but its other axes still size what is computed from it.
        if end > len(data) or math.prod(filter(None, shape)) > len(data):
            raise ValueError("its header claims more numbers than it holds")
        stored = np.frombuffer(data[offset:end], dtype.newbyteorder("<"))
        count, offset = count + 1, end
        return stored.astype(dtype, copy=False).reshape(shape)

    def build(node: Any, static: bool) -> Any:
        if isinstance(node, list):
            return tuple(build(item, static) for item in node)
        if node is None or (static and not isinstance(node, dict)):
            return node
        if not isinstance(node, dict) or (static and "array" in node):
            raise ValueError("an array and a setting have changed places")
        if "array" in node:
            return array(node)
        if node["kind"] not in KINDS:
            raise UnknownPartError(f"a model of kind {node['kind']!r:.40}")
        kind = pkgutil.resolve_name(KINDS[node["kind"]])
        fields = _fields(kind)
        if unknown := node["fields"].keys() - fields.keys():
            raise UnknownPartError(f"a field {min(unknown)!r:.40}")
        parts = node["fields"].items()
        return kind(**{name: build(part, static or fields[name]) for name, part in parts})

    model = build(tree, False)
    if offset != len(data):
        raise ValueError("it holds more numbers than its header describes")
    return model


def _fields(kind: Any) -> dict[str, bool]:
    """Whether each field of a dataclass or a named tuple is static."""
    if dataclasses.is_dataclass(kind):
        return {f.name: f.metadata.get("static", False) for f in dataclasses.fields(kind)}
    return dict.fromkeys(kind._fields, False)
