"""`rbfjax surface`."""

import argparse

import numpy as np

from rbfjax import geometry
from rbfjax._cli.level_sets import cell_of, model_and_box
from rbfjax._cli.outputs import check_outputs
from rbfjax._cli.text import figure, show
from rbfjax._files.meshes import check_mesh_name, write_mesh
from rbfjax._host.progress import is_watched, progress_bar
from rbfjax._host.warnings import warn


def surface(options: argparse.Namespace) -> None:
    check_outputs([options.output], [options.model])
    check_mesh_name(options.output)
    model, _, box = model_and_box(options, dimension=3)
    with progress_bar("meshing", show=is_watched()):
        vertices, faces = geometry.isosurface(model, options.level, box=box, cell=cell_of(options))
    with progress_bar("writing", show=is_watched()):
        write_mesh(options.output, vertices, faces)
    show("mesh", f"{len(vertices):,} vertices and {len(faces):,} triangles")
    if not len(faces):
        warn(f"the model does not cross {options.level:g} within the bounds, so the mesh is empty")
    elif _is_closed(faces):
        # About a point of its own, since products of map coordinates would cancel.
        volume = np.linalg.det((vertices - vertices[0])[faces]).sum() / 6
        show("volume", f"{figure(abs(volume))}, {'below' if volume > 0 else 'above'} the level")
    else:
        show("volume", "none, since the surface is open where it meets the bounds or a void")
    show("wrote", options.output)


def _is_closed(faces: np.ndarray) -> bool:
    """Whether each edge is run through once in each direction."""
    starts, ends, count = faces.ravel(), np.roll(faces, 1, axis=1).ravel(), faces.max() + 1
    return np.array_equal(np.sort(starts * count + ends), np.sort(ends * count + starts))
