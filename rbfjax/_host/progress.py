"""A progress bar for long work, shown only where somebody is watching."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from rbfjax._host.extras import require


@contextmanager
def progress_bar(
    total: int | None, description: str, *, show: bool = True, unit: str = "step"
) -> Iterator[Callable[..., object]]:
    """Yield `advance(count=1)`, which moves a bar on standard error towards `total`."""
    if not (show and _is_watched()):
        yield lambda count=1: None
        return
    tqdm = require("tqdm", "progress").tqdm
    large = total is not None and total >= 10_000
    with tqdm(total=total, desc=description, unit=unit, unit_scale=large, leave=False) as bar:
        yield bar.update


@contextmanager
def busy(description: str) -> Iterator[None]:
    """Show the time spent on work that cannot say how far it has got."""
    if not _is_watched():
        yield
        return
    done = threading.Event()
    with require("tqdm", "progress").tqdm(
        desc=description, bar_format="{desc} [{elapsed}]", leave=False
    ) as bar:

        def tick() -> None:
            while not done.wait(0.5):
                bar.refresh()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield
        finally:
            done.set()
            ticker.join()


def _is_watched() -> bool:
    # Work must not fail for want of a bar, so without tqdm there is none.
    on_screen = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return on_screen and find_spec("tqdm") is not None
