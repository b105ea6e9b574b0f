"""Timing and tables for the benchmarks. Importing this switches JAX to float64."""

import ast
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("RBFJAX_DATA", ROOT.parent / "shared" / "data"))


def data_file(name: str) -> Path:
    if not (DATA / name).exists():
        raise FileNotFoundError(f"{name} is absent; set RBFJAX_DATA to the folder of real data")
    return DATA / name


def once(work: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds for one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def warm(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median seconds of several calls, for work that has already been called once."""
    return statistics.median(once(work)[0] for _ in range(repeats))


def first_and_warm(work: Callable[[], Any], repeats: int = 5) -> tuple[float, float]:
    """Seconds for the first call, which compiles, and the median of those after it."""
    return once(work)[0], warm(work, repeats)


def in_new_process(module: str, call: str) -> Any:
    """The value of `module.call`, a Python literal, where nothing is compiled or allocated yet."""
    code = f"import {module}; print(repr({module}.{call}))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, check=True
    )
    return ast.literal_eval(done.stdout.decode().splitlines()[-1])


def peak_bytes() -> int:
    """The most memory that this process has held."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}" if seconds / size < 999 else f"{seconds:.2f} s"
    return f"{seconds * 1e6:.3g} µs"


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    names = list(header)
    lines = [names, ["---"] * len(names), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
