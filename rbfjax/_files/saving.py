"""Saving and loading models."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from rbfjax._core.arrays.columns import from_columns
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT64, has_x64
from rbfjax._core.programs.compile import usual_promotion
from rbfjax._files import codec, container
from rbfjax._files.container import DamagedFileError
from rbfjax._files.database.tiles import open_database
from rbfjax._files.metadata import Metadata
from rbfjax._files.packing import packed, unpacked
from rbfjax._files.tree import UnknownPartError, decode, encode
from rbfjax._host.paths import SQLITE_MAGIC, PathLike, leading_bytes, readable
from rbfjax._models.labelled import with_columns
from rbfjax._models.model import Model, model_bounds
from rbfjax._models.pickling import reopened


def save(model: Model, path: PathLike) -> None:
    """Write a model to a file, whole or not at all. The file holds numbers and names, and no code.

    >>> import pathlib, tempfile, rbfjax
    >>> path = pathlib.Path(tempfile.mkdtemp(), "line.rbf")
    >>> save(rbfjax.fit([0.0, 1.0, 2.0], [0.0, 2.0, 4.0]), path)
    >>> print(f"{load(path)(1.5):.2f}")
    3.00
    """
    write_model(model, path, Metadata())


def load(path: PathLike) -> Model:
    """Open a file written by `save`, `rbfjax fit` or `rbfjax compress`.

    A float64 model becomes a float32 one when x64 is off, and keeps the digits that it needs.
    A file that is damaged, or from a newer rbfjax, raises `ValueError`. See `save` for an example.
    """
    return _read(path)[0]


def write_model(model: Model, path: PathLike, metadata: Metadata) -> None:
    if not isinstance(model, Model):
        raise ValueError(
            f"model must come from rbfjax, not be a {type(model).__name__}; call save(model, path)"
        )
    arrays: list[np.ndarray] = []
    header = {"model": encode(packed(model), arrays), "metadata": dataclasses.asdict(metadata)}
    try:
        _try_out(model)
    except (ValueError, TypeError) as error:
        raise ValueError(f"only a model that can be called can be saved, and {error}") from error
    container.write(path, header, arrays)


def read_model(path: PathLike) -> tuple[Model, Metadata]:
    """A model and its metadata, with whatever the file leaves out taken from the model."""
    model, stored = _read(path)
    return model, Metadata(
        stored.crs or getattr(model, "crs", None),
        stored.bounds or model_bounds(model) or (),
        stored.cell or getattr(model, "cell", ()),
        stored.columns,
    )


def _read(path: PathLike) -> tuple[Model, Metadata]:
    file = readable(path)
    if not file.is_file():
        raise ValueError(f"{path} is a device or a pipe; name an ordinary file")
    start = leading_bytes(file, len(SQLITE_MAGIC))
    if start and container.MAGIC.startswith(start[: len(container.MAGIC)]):
        return _read_own(file)
    if not start.startswith((codec.MAGIC, SQLITE_MAGIC)):
        raise ValueError(
            f"{path} is {'not a model file' if start else 'empty'}; "
            "rbfjax.save, rbfjax fit and rbfjax compress make model files"
        )
    model = open_database(file) if start == SQLITE_MAGIC else codec.read_tile(file)
    return model, Metadata()


def _read_own(path: Path) -> tuple[Model, Metadata]:
    header, data = container.read(path)
    with _blaming(path):
        model = unpacked(decode(header["model"], data))
        _try_out(model)
        metadata = Metadata.from_json(header["metadata"], model.dimension)
        try:
            result, refusal = reopened(with_columns(model, model.columns)), None
        except ValueError as error:
            refusal = error  # of a sound model that does not fit into float32
    if refusal is not None:
        raise ValueError(f"{path}: {refusal}")
    return result, metadata


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Once the checksum has matched, a fault means a foreign writer, and can be of any type."""
    try:
        yield
    except UnknownPartError as error:
        raise ValueError(f"{path} holds {error}, from a newer rbfjax; upgrade rbfjax") from None
    except MemoryError:
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0][:200]
        raise DamagedFileError(path, f"its parts do not make a model ({reason})") from error


def _try_out(model: Model) -> None:
    """Trace one call, computing nothing, so that parts that do not fit together show up now."""
    real = np.finfo(model.dtype).dtype

    @usual_promotion()
    def values(model: Model) -> jax.Array:
        (columns,) = model._jet(Points(jnp.zeros((1, model.dimension), real)), 0, False)
        return from_columns(columns, model.output_shape, model.dtype.kind == "c")

    with jax.enable_x64(has_x64() or real == FLOAT64):
        found = jax.eval_shape(values, model)
    if found.dtype != model.dtype:
        raise ValueError("the model's arrays differ in precision; cast them all to one")
