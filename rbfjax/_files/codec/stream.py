"""A range-coded stream of integers, whose statistics are learnt as it goes.

Writing and reading run the same code: every method takes the values to write, or None to read
them, and returns them either way. Probabilities come from integer arithmetic alone, because a
reader whose rounding differed from the writer's in one bit would decode noise from there on.
"""

import functools
import zlib

import numpy as np

from rbfjax._host.extras import require

ONE = 4096  # a magnitude of 1, in the fixed point of expected magnitudes
_SEEN = 1 << 16  # what one symbol adds to its count
_PRIOR = 48  # how many symbols the starting counts are worth

# A token stands for the magnitudes from its floor to the next: one each at first, then four
# tokens an octave. What it leaves open, and the sign, are sent as plain bits.
_FLOORS = np.array([*range(8), *(m << e for e in range(1, 38) for m in (4, 5, 6, 7))])
_OPEN_BITS = np.array([0] * 8 + [e for e in range(1, 38) for _ in range(4)])
# Expected magnitudes share a context in steps of a quarter of an octave, or more where tiny.
_CONTEXTS = np.array([8, 16, 32, 48, 64, 96, *(m << e for e in range(5, 22) for m in (4, 5, 6, 7))])


class Damaged(ValueError):
    """The bytes are not what the writer of this format would have made."""


class Stream:
    """A writer, or given `data` a reader. `seed` ties the checks to the header of the file."""

    def __init__(self, seed: bytes, data: bytes | None = None) -> None:
        library = require("constriction", "terrain").stream
        self._models = library.model
        self._digest = zlib.crc32(seed)
        self._writing = data is None
        if data is None:
            self._coder = library.queue.RangeEncoder()
        else:
            self._coder = library.queue.RangeDecoder(np.frombuffer(data, "<u4").astype(np.uint32))

    def written(self) -> bytes:
        return self._coder.get_compressed().astype("<u4").tobytes()

    def uniform(self, values: np.ndarray | None, count: int, limit: int) -> np.ndarray:
        """`count` integers below `limit`, all equally likely."""
        return self._exchange(values, count, self._models.Uniform(limit))

    def symbols(
        self, values: np.ndarray | None, contexts: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """One symbol for each of `contexts` (uint8), by that row of `counts`, which learns."""
        order = np.argsort(contexts, kind="stable")
        result = np.empty(len(contexts), np.int32)
        start = 0
        for row, end in zip(counts, np.cumsum(np.bincount(contexts)), strict=False):
            while start < end:
                # Short runs while the row knows little, so that it learns within one call.
                total = int(row.sum())
                run = order[start : min(end, start + max(32, total // _SEEN // 2))]
                model = self._models.Categorical(row.astype(np.float64), perfect=False)
                found = self._exchange(None if values is None else values[run], len(run), model)
                result[run] = found
                if total > 4096 * _SEEN:
                    row -= row >> 1
                row += _SEEN * np.bincount(found, minlength=len(row))
                start += len(run)
        return result

    def integers(
        self, values: np.ndarray | None, expected: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Signed integers of about the `expected` magnitudes; `counts` from `magnitude_counts`."""
        given = None if values is None else _token(np.abs(values))
        tokens = self.symbols(given, _context(expected), counts)
        where = np.flatnonzero(tokens)
        floors, widths = _FLOORS[tokens[where]], _OPEN_BITS[tokens[where]]
        signs = self.uniform(None if values is None else values[where] < 0, len(where), 2)
        magnitudes = floors.copy()
        for bit in range(widths.max(initial=0)):
            wide = np.flatnonzero(widths > bit)
            bits = None if values is None else np.abs(values[where[wide]]) >> bit & 1
            magnitudes[wide] += self.uniform(bits, len(wide), 2).astype(np.int64) << bit
        result = np.zeros(len(tokens), np.int64)
        result[where] = np.where(signs, -magnitudes, magnitudes)
        return result

    def check(self) -> None:
        """Exchange a byte of the digest so far, so that a reader gone astray stops early."""
        mine = np.array([self._digest & 255])
        if self.uniform(mine if self._writing else None, 1, 256) != mine:
            raise Damaged("its data do not match its header")

    def _exchange(self, values: np.ndarray | None, count: int, model: object) -> np.ndarray:
        if values is None:
            try:
                values = self._coder.decode(model, count)
            except AssertionError as error:  # how constriction reports impossible data
                raise Damaged("its data cannot be decoded") from error
        else:
            values = values.astype(np.int32)
            self._coder.encode(values, model)
        self._digest = zlib.crc32(values.astype(np.uint8).tobytes(), self._digest)
        return values


def even_counts(contexts: int, symbols: int) -> np.ndarray:
    """Starting counts that favour no symbol."""
    return np.full((contexts, symbols), _SEEN // 2, np.int64)


def magnitude_counts() -> np.ndarray:
    """Starting counts for `Stream.integers`."""
    return _starting_counts().copy()


def price(magnitudes: np.ndarray, expected: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """About how many bits `Stream.integers` would spend on each of `magnitudes`."""
    bits = np.log2(counts.sum(1, keepdims=True) / counts) + _OPEN_BITS + (_FLOORS > 0)
    return bits[_context(expected), _token(magnitudes)]


@functools.cache
def _starting_counts() -> np.ndarray:
    """In each context, a law of about that mean, with a tail that falls as the eighth power."""
    rows = []
    # Python's own integers, which neither round nor overflow.
    floors, total = _FLOORS[1:].tolist(), _PRIOR * _SEEN
    for mean in [4, *_CONTEXTS.tolist()]:
        nonzero, scale = total * mean // (mean + ONE * 2 // 3), 7 * (mean + ONE // 6)
        tail = [nonzero * scale**8 // (scale + (floor - 1) * ONE) ** 8 for floor in floors]
        rows.append(1 - np.diff([total, *tail, 0]))
    return np.array(rows, np.int64)


def _token(magnitudes: np.ndarray) -> np.ndarray:
    tokens = np.minimum(magnitudes, 8)
    large = np.flatnonzero(tokens == 8)
    tokens[large] = np.searchsorted(_FLOORS, magnitudes[large], side="right") - 1
    return tokens


def _context(expected: np.ndarray) -> np.ndarray:
    return np.searchsorted(_CONTEXTS, expected, side="right").astype(np.uint8)
