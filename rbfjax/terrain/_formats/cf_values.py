"""The numbers of a CF variable: which are voids, and how the rest are packed.

netCDF4 does this only for a file, and in float32. A `DataArray` may be decoded in part already.
"""

from typing import TYPE_CHECKING

import numpy as np

from rbfjax._host.warnings import warn
from rbfjax._inputs.arrays import as_array
from rbfjax.terrain._formats.cells import void_undeclared

if TYPE_CHECKING:
    from xarray import DataArray

# What NetCDF leaves in a cell that was never written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def coordinate_values(line: "DataArray", source: object) -> np.ndarray:
    """In float64. Valid ranges are passed over, since -180 to 180 is often stated for 0 to 360."""
    return _scaled(_unmarked(line, source), line)


def cell_values(array: "DataArray", source: object) -> np.ndarray:
    """In float64, with NaN at voids."""
    values = _unmarked(array, source)
    stored = _as_stored(values, array)
    labels = array.encoding | array.attrs
    fill = _DEFAULT_FILLS.get(_stored_type(array).str[1:])
    if fill and "dtype" in array.encoding and labels.get("_FillValue") is None:
        values[stored == float(fill)] = np.nan
    values[_invalid(stored, array, source)] = np.nan
    if np.isin(values, _numbers(array, "flag_values")).any() or "flag_masks" in labels:
        warn(
            f"{source} has cells that are flags ({labels.get('flag_meanings', 'unnamed')!s:.80}), "
            "which are read as heights; mask them with xarray's where, and pass the DataArray"
        )
    void_undeclared(values, source)
    return _scaled(values, array)


def _unmarked(array: "DataArray", source: object) -> np.ndarray:
    """The numbers less those that mark a void. What xarray has decoded is no longer in `attrs`."""
    given = array.values
    values = as_array(f"{array.name or 'the data'} in {source}", given).astype(float, "C")
    for key in "_FillValue", "missing_value", "nodata":
        marks = _numbers(array, key)
        values[np.isin(given, marks.astype(given.dtype) if given.dtype.kind == "f" else marks)] = (
            np.nan
        )
    return _with_sign(values, array) if given.dtype.kind in "iu" else values


def _scaled(values: np.ndarray, array: "DataArray") -> np.ndarray:
    values *= float(array.attrs.get("scale_factor", 1))
    values += float(array.attrs.get("add_offset", 0))
    return values


def _stored_type(array: "DataArray") -> np.dtype:
    return np.dtype(array.encoding.get("dtype", array.dtype))


def _with_sign(numbers: np.ndarray, array: "DataArray") -> np.ndarray:
    """Classic NetCDF has no unsigned integers, so an attribute says how the bits are meant."""
    stated, dtype = (array.encoding | array.attrs).get("_Unsigned"), _stored_type(array)
    count = 2.0 ** (8 * dtype.itemsize)
    if (str(stated).lower(), dtype.kind) == ("true", "i"):
        return numbers % count
    if (str(stated).lower(), dtype.kind) == ("false", "u"):
        return (numbers + count / 2) % count - count / 2
    return numbers


def _as_stored(values: np.ndarray, array: "DataArray") -> np.ndarray:
    """The numbers as they were before xarray unpacked them, if it did."""
    scale, offset = array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)
    if (scale, offset) == (1, 0):
        return values
    stored = (values - float(offset)) / float(scale)
    return stored.round() if _stored_type(array).kind in "iu" else stored


def _invalid(stored: np.ndarray, array: "DataArray", source: object) -> np.ndarray:
    """Which cells lie outside the valid range, which CF states in the numbers as stored."""
    ends = [_numbers(array, key)[:1] for key in ("valid_min", "valid_max")]
    if len(both := _numbers(array, "valid_range")) == 2:
        ends = [both[:1], both[1:]]
    kinds, dtype = {end.dtype.kind for end in ends if len(end)}, _stored_type(array)
    if not kinds:
        return np.zeros(stored.shape, bool)
    # Rounded as the cells were, a limit of 0.1 does not shut out a cell of 0.1.
    with np.errstate(over="ignore"):
        ends = [end.astype(dtype) if dtype.kind == "f" else end for end in ends]
    ends = [_with_sign(e.astype(float), array) if e.dtype == dtype else e for e in ends]
    low, high = np.append(ends[0], -np.inf)[0], np.append(ends[1], np.inf)[0]
    invalid = (stored < low) | (stored > high)
    labels = array.encoding | array.attrs
    if "f" in kinds and dtype.kind in "iu":
        # Many files state it in the unpacked numbers, and show that only by its type.
        unpacked = stored * labels.get("scale_factor", 1) + labels.get("add_offset", 0)
        other = (unpacked < low) | (unpacked > high)
        is_doubtful, invalid = (other != invalid).any(), min(invalid, other, key=np.sum)
    else:
        # Arithmetic in xarray keeps the range, and forgets the packing that it refers to.
        is_doubtful = "f" not in kinds and dtype.kind == "f" and "dtype" not in array.encoding
        is_doubtful = is_doubtful and bool(invalid.any())
    if is_doubtful:
        warn(
            f"{source} has a valid range of {low:g} to {high:g}, which may refer to its packed "
            f"numbers or not; {invalid.sum():,} cells outside it are taken as voids"
        )
    return invalid


def _numbers(array: "DataArray", key: str) -> np.ndarray:
    """An attribute's numbers, which some programs write as text."""
    given = np.ravel(array.attrs.get(key, ()))
    if given.dtype.kind in "iuf":
        return given
    try:
        return np.array(" ".join(map(str, given)).replace(",", " ").split(), float)
    except ValueError:
        return np.empty(0)
