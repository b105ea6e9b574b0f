"""The few sizes that get compiled, so that one program serves many numbers of rows."""

from dataclasses import replace
from typing import Any

import jax

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.rows import pad_rows
from rbfjax._eager.running.placing import is_eager, on_host
from rbfjax._inputs.problem import Problem
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.setting import Setting


def size_class(count: int, in_an_octave: int = 1, least: int = 1) -> int:
    """The size that `count` rows are padded to, with a power of two of sizes in each octave."""
    step = max(1, (1 << max(count - 1, 1).bit_length() - 1) // in_an_octave)
    return max(least, -(-count // step) * step)


def matrix_class(count: int) -> int:
    """The size of the square system for `count` rows: the larger, the dearer is padding."""
    if count <= 512:
        return max(128, -(-count // 64) * 64)
    return size_class(count, 8 if count <= 4096 else 32)


def in_size_class(
    problem: Problem, epsilon: EitherArray, least: int = 0
) -> tuple[Setting, EitherArray]:
    """The setting and the values, padded unless they are being compiled for their own size.

    Fewer than `least` points are not padded either.
    """
    setting, values = Setting.of(problem, epsilon), problem.inner(problem.y)
    if not is_eager() or len(values) < least:
        return setting, values
    size = matrix_class(len(values))
    return setting.padded(size), pad_rows(values, size)


def first_rows(rows: Any, count: int) -> Any:
    """What `pad_rows` was given, cut out on the host where that can be done."""
    return jax.tree.map(lambda leaf: leaf if len(leaf) == count else on_host(leaf)[:count], rows)


def trimmed(model: Dense, count: int, centers: int | None = None) -> Dense:
    """The model of a padded setting, for its `count` points. `centers` are that many by default."""
    rows = first_rows((model.centers, model.weights, model.residue), centers or count)
    smoothing = model.smoothing
    if smoothing is not None and smoothing.ndim:
        smoothing = first_rows(smoothing, count)
    return replace(model, centers=rows[0], weights=rows[1], residue=rows[2], smoothing=smoothing)
