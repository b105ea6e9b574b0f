"""NetCDF files, read through xarray."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from rbfjax._host.extras import require
from rbfjax._host.paths import leading_bytes
from rbfjax._host.warnings import warn
from rbfjax.terrain._formats.cells import Cells
from rbfjax.terrain._formats.cf_axes import angle_of, plane_axes, true_places
from rbfjax.terrain._formats.cf_crs import CRS_KEYS, USUAL_MAPPINGS, grid_mappings
from rbfjax.terrain._formats.labelled import from_data_array, why_no_grid

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_CLASSIC_MARKS = (b"CDF\1", b"CDF\2")
MARKS = (*_CLASSIC_MARKS, b"CDF\5", b"\x89HDF\r\n\x1a\n")


def read_netcdf(path: Path, variable: str | None) -> Cells:
    xarray, start = require("xarray", "xarray"), leading_bytes(path, 4)
    # The C library reads a classic file that is cut off as if it ended in zeros. SciPy refuses it.
    engine = "scipy" if start in _CLASSIC_MARKS else "netcdf4"
    if engine == "netcdf4":
        require("netCDF4", "xarray")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xarray.SerializationWarning)
            # Left packed, since xarray would unpack short integers into float32.
            options = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
            dataset = xarray.open_dataset(path.absolute(), engine=engine, **options)
    except PermissionError:
        raise
    except (OSError, ValueError, TypeError, LookupError, OverflowError, RuntimeError) as error:
        raise _damaged(path, error) from error
    with dataset:
        if start == b"CDF\5" and path.stat().st_size < dataset.nbytes:
            raise _damaged(path, "it is shorter than its data")
        try:
            return from_data_array(_chosen(dataset, path, variable), path)
        except (OSError, RuntimeError) as error:
            raise _damaged(path, error) from error


def _chosen(dataset: "Dataset", path: Path, variable: str | None) -> "DataArray":
    """The variable, with the file's CRS among its own labels."""
    places = {name: angle_of(array) for name, array in dataset.data_vars.items() if array.ndim}
    places = {name: k for name, k in places.items() if k is not None and name != variable}
    if len(set(places.values())) == 2 and len(places) < len(dataset.data_vars):
        dataset = dataset.set_coords(list(places))  # which the file did not list as such
    grids = [str(name) for name, array in dataset.data_vars.items() if plane_axes(array)]
    if not grids:
        raise ValueError(_why_none(dataset, path))
    if variable not in grids and (variable is not None or len(grids) > 1):
        fault = "several grids" if variable is None else f"no grid {variable!r:.40}"
        raise ValueError(
            f"{path} has {fault}; choose from {', '.join(map(repr, grids)):.300} with --variable, "
            "or in Python with terrain.read(path, variable=...)"
        )
    name = variable or grids[0]
    mappings = {*grid_mappings(dataset[name]), *USUAL_MAPPINGS} - {name}
    array = dataset.set_coords(sorted(mappings & set(dataset.data_vars), key=str))[name]
    shared = {key: text for key, text in dataset.attrs.items() if str(key).lower() in CRS_KEYS}
    array.attrs = shared | array.attrs
    for other in str(array.attrs.get("ancillary_variables", "")).split():
        if other in dataset and "flag_meanings" in dataset[other].attrs:
            warn(
                f"{path} flags the cells of {name!r} in {other!r}, which is not applied; to leave "
                "some out, mask them with xarray's where, and pass the DataArray"
            )
    return array


def _why_none(dataset: "Dataset", path: Path) -> str:
    for name, array in dataset.data_vars.items():
        if true_places(array) or any("compress" in line.attrs for line in array.coords.values()):
            return f"{name!r} in {path} {why_no_grid(array)}"
    if not dataset.data_vars:
        return (
            f"{path} has no variables outside groups; open a group with "
            "xarray.open_dataset(path, group=...), and pass one of its DataArrays"
        )
    return (
        f"{path} has no variable along x and y, or longitude and latitude, among "
        f"{list(dataset.data_vars)!r:.200}; open it with xarray, and name its dimensions so"
    )


def _damaged(path: Path, reason: object) -> ValueError:
    text = " ".join(str(reason).split())
    return ValueError(f"{path} is cut off or damaged; get it again (NetCDF: {text:.100})")
