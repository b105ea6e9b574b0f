"""Long evaluations on the host, in batches, so that they show progress and can be stopped."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rbfjax._progress import progress_bar

_LARGEST = 2**17


def batches(
    function: Callable[[np.ndarray], Any], count: int, *, progress: bool
) -> Iterator[np.ndarray]:
    """Yield `function(rows)` for consecutive runs of the row numbers below `count`."""
    parts = -(-count // _LARGEST)
    with progress_bar(count, "evaluating", show=progress and parts > 1, unit="point") as advance:
        size = -(-count // parts)
        for start in range(0, count, size):
            # Repeating the last row gives all batches one shape, which compiles once.
            rows = np.minimum(np.arange(start, start + size), count - 1)
            results = np.asarray(function(rows))[: count - start]
            advance(len(results))
            yield results
