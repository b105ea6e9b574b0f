"""Point sets that fill space more evenly than random ones."""

import itertools
import math
from collections.abc import Iterator

import numpy as np


def hammersley(n: int, dimension: int = 2) -> np.ndarray:
    """The Hammersley set: (n, dimension) evenly spread points in the unit cube, in float64.

    Point i is i / n, followed by the digits of i in bases 2, 3, 5, ... mirrored at the point.

    >>> hammersley(4, 2).tolist()
    [[0.0, 0.0], [0.25, 0.5], [0.5, 0.25], [0.75, 0.75]]
    """
    for name, count in (("n", n), ("dimension", dimension)):
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"{name} is {count!r}; it must be a whole number, 1 or more")
    bases = itertools.islice(_primes(), dimension - 1)
    return np.column_stack([np.arange(n) / n, *(_mirrored(n, base) for base in bases)])


def _mirrored(n: int, base: int) -> np.ndarray:
    rest, numerator, denominator = np.arange(n), np.zeros(n, np.int64), 1
    while denominator < n:
        rest, digit = np.divmod(rest, base)
        numerator = numerator * base + digit
        denominator *= base
    return numerator / denominator


def _primes() -> Iterator[int]:
    for number in itertools.count(2):
        if all(number % factor for factor in range(2, math.isqrt(number) + 1)):
            yield number
