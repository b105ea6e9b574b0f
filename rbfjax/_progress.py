"""A progress bar for long work, shown only where somebody is watching."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rbfjax._extras import require


@contextmanager
def progress_bar(
    total: int | None, description: str, *, show: bool = True, unit: str = "step"
) -> Iterator[Callable[..., object]]:
    """Yield `advance(count=1)`, which moves a bar on standard error towards `total`."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (show and watched):
        yield lambda count=1: None
        return
    tqdm = require("tqdm", "progress").tqdm
    large = total is not None and total >= 10_000
    with tqdm(total=total, desc=description, unit=unit, unit_scale=large, leave=False) as bar:
        yield bar.update
