"""Writing triangles as PLY, OBJ or STL, with every digit of map coordinates."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from rbfjax._host.paths import PathLike, atomic_write
from rbfjax._host.progress import tracked

_ROWS_AT_ONCE = 2**14


def check_mesh_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _WRITERS:
        raise ValueError(f"cannot tell the format of {path}; end its name in {', '.join(_WRITERS)}")


def write_mesh(path: PathLike, vertices: np.ndarray, faces: np.ndarray) -> None:
    check_mesh_name(path)
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        _WRITERS[Path(path).suffix.lower()](file, vertices, faces)


def _ply(file: BinaryIO, vertices: np.ndarray, faces: np.ndarray) -> None:
    header = (
        "ply\nformat binary_little_endian 1.0\n"
        f"element vertex {len(vertices)}\nproperty double x\nproperty double y\nproperty double z\n"
        f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    records = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    records["count"], records["corners"] = 3, faces
    file.writelines([header.encode(), vertices.astype("<f8").tobytes(), records.tobytes()])


def _obj(file: BinaryIO, vertices: np.ndarray, faces: np.ndarray) -> None:
    _print_rows(file, "v %r %r %r\n", vertices)
    _print_rows(file, "f %d %d %d\n", faces + 1)


def _stl(file: BinaryIO, vertices: np.ndarray, faces: np.ndarray) -> None:
    """As text, since binary STL holds float32, in which a northing moves by half a metre."""
    corners = vertices[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    rows = np.hstack([normals / np.where(lengths > 0, lengths, 1), corners.reshape(-1, 9)])
    facet = "facet normal %.7g %.7g %.7g\nouter loop\n" + 3 * "vertex %r %r %r\n"
    file.write(b"solid surface\n")
    _print_rows(file, facet + "endloop\nendfacet\n", rows)
    file.write(b"endsolid surface\n")


def _print_rows(file: BinaryIO, pattern: str, rows: np.ndarray) -> None:
    for start in tracked(range(0, len(rows), _ROWS_AT_ONCE)):
        some = rows[start : start + _ROWS_AT_ONCE]
        file.write((pattern * len(some) % tuple(some.ravel().tolist())).encode())


_WRITERS = {".ply": _ply, ".obj": _obj, ".stl": _stl}
