"""Checking where results will go, before the work starts."""

import os
from collections.abc import Sequence

from rbfjax._host.paths import writable


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str]) -> None:
    taken = {os.path.realpath(name) for name in inputs}
    for name in outputs:
        if name is None:
            continue
        if name == "-":
            raise ValueError("this result cannot go to standard output; name a file")
        target = writable(name)
        if str(target) in taken or (
            target.exists() and any(os.path.exists(old) and target.samefile(old) for old in taken)
        ):
            raise ValueError(f"{name} is named twice, and would be overwritten; give another name")
        taken.add(str(target))
