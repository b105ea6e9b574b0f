"""A progress bar for long work, which loops at any depth move without being handed it.

A front door opens the bar. Below it, `part` and `tracked` divide the share of the bar that their
caller was given, and `reached` moves within it. With no bar open, they do nothing.
"""

import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from importlib.util import find_spec
from typing import TypeVar

from rbfjax._host.extras import require
from rbfjax._host.warnings import warn

Item = TypeVar("Item")

_WHOLE = (0.0, 1.0)
# The smallest fits would feel the cost of entering a generator.
_NOTHING = nullcontext()
# Until some share is done, there is nothing to tell but the time spent.
_WAITING = "{desc} [{elapsed}]"
_MOVING = "{desc} {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"


class _Bar:
    def __init__(self, title: str) -> None:
        # Without smoothing, the time left follows from the whole pace so far.
        self.drawn = require("tqdm", "progress").tqdm(
            total=1.0, desc=title, bar_format=_WAITING, smoothing=0, miniters=0, leave=False
        )
        self.title, self.done = title, 0.0
        self.span = _WHOLE  # The start and the width of the innermost part.

    def restart(self, title: str) -> None:
        self.title, self.done = title, 0.0
        self.drawn.bar_format = _WAITING
        self.drawn.set_description_str(title, refresh=False)
        self.drawn.reset()

    def move_to(self, share: float) -> None:
        if (share := min(share, 1.0)) > self.done:
            is_first, self.done = not self.done, share
            self.drawn.bar_format, self.drawn.n = _MOVING, share
            if is_first:
                self.drawn.refresh()


# Worker threads start without it, so only the thread that opened a bar moves it.
_open_bar: ContextVar[_Bar | None] = ContextVar("rbfjax_progress", default=None)


def is_watched() -> bool:
    """Whether to show a bar that nobody asked for: in a terminal or a notebook, given tqdm."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    on_screen = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    return on_screen and find_spec("tqdm") is not None


def progress_bar(title: str, *, show: bool) -> AbstractContextManager[None]:
    """Show how far the block has got, on standard error. Within another bar, it moves that one."""
    return _shown(title) if show and _open_bar.get() is None else _NOTHING


@contextmanager
def _shown(title: str) -> Iterator[None]:
    try:
        bar = _Bar(title)
    except ModuleNotFoundError as error:
        # Work must not fail for want of a bar.
        warn(f"there is no progress bar, since {error}")
        yield
        return
    closed = threading.Event()

    def draw() -> None:
        while not closed.wait(0.2):
            bar.drawn.refresh()

    painter = threading.Thread(target=draw, daemon=True)
    painter.start()
    _open_bar.set(bar)
    try:
        yield
        bar.move_to(1.0)
        bar.drawn.refresh()
    finally:
        _open_bar.set(None)
        closed.set()
        painter.join()
        bar.drawn.close()


def stage(title: str) -> AbstractContextManager[None]:
    """Give the block the whole bar, under its own title, and then start the bar afresh.

    This suits work whose cost cannot be weighed against what follows. In a part, it does nothing.
    """
    bar = _open_bar.get()
    return _NOTHING if bar is None or bar.span is not _WHOLE else _staged(bar, title)


@contextmanager
def _staged(bar: _Bar, title: str) -> Iterator[None]:
    former = bar.title
    bar.restart(title)
    yield
    bar.restart(former)


def part(start: float, end: float) -> AbstractContextManager[None]:
    """The block does the present part's work from the share `start` to the share `end`."""
    return _NOTHING if (bar := _open_bar.get()) is None else _narrowed(bar, start, end)


@contextmanager
def _narrowed(bar: _Bar, start: float, end: float) -> Iterator[None]:
    low, width = outer = bar.span
    bar.span = low + width * start, width * (end - start)
    try:
        yield
        reached(1.0)
    finally:
        bar.span = outer


def reached(share: float) -> None:
    """Say that this share of the present part is done. The bar never goes back."""
    if (bar := _open_bar.get()) is not None:
        bar.move_to(bar.span[0] + bar.span[1] * share)


def tracked(items: Iterable[Item], costs: Sequence[float] | None = None) -> Iterable[Item]:
    """The items of a loop that fills the present part, each turn being a part of it in turn.

    `costs` weighs the turns. Without it they are equal, and `items` is first made a list.
    """
    if _open_bar.get() is None:
        return items
    if costs is None:
        items = list(items)
        costs = [1.0] * len(items)
    return _in_parts(items, costs)


def _in_parts(items: Iterable[Item], costs: Sequence[float]) -> Iterator[Item]:
    total, done = float(sum(costs)) or 1.0, 0.0
    for item, cost in zip(items, map(float, costs), strict=True):
        with part(done / total, (done + cost) / total):
            yield item
        done += cost
