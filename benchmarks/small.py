"""Small and growing fits, where waiting for the compiler would be most of the time."""

import logging
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.interpolate import RBFInterpolator

import rbfjax
from benchmarks._harness import duration, in_new_process, once, table
from benchmarks.dense import sample

X, Y = sample(4000)
QUERIES = sample(60_000, 1)[0]


class Compiles(logging.Handler):
    """Counts the programs that JAX compiles from now on."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0
        jax.config.update("jax_log_compiles", True)
        logging.getLogger("jax").handlers = [self]

    def emit(self, record: logging.LogRecord) -> None:
        self.count += record.getMessage().startswith("Compiling")


def growing(who: str) -> float:
    fit = rbfjax.fit if who == "rbfjax" else RBFInterpolator
    return once(lambda: [fit(X[:n], Y[:n])(QUERIES[:1500]) for n in range(30, 130)])[0]


def growing_with_derivatives() -> tuple[int, float]:
    def round_of(count: int) -> Any:
        x, y, queries = X[:count], Y[:count], QUERIES[:1500]
        model = rbfjax.fit(x, y)
        slopes = rbfjax.gradient(model, queries), jax.grad(model)(queries[0])
        errors = rbfjax.loo_residuals(x, y), rbfjax.factorize(x).std(queries, y)
        return slopes, rbfjax.hessian(model, queries), errors

    compiles = Compiles()
    seconds = once(lambda: [round_of(count) for count in range(40, 70)])[0]
    return compiles.count, seconds


def query_counts() -> int:
    models, compiles = (rbfjax.fit(X[:1000], Y[:1000]), rbfjax.fit(X, Y)), Compiles()
    for count in np.linspace(20_000, 60_000, 20).astype(int):
        jax.block_until_ready([model(QUERIES[:count]) for model in models])
    return compiles.count


def held_after_many_sizes(is_shuffled: bool) -> list[tuple[int, int]]:
    """Megabytes and memory maps after every 500 sizes."""
    held, counts = [], np.random.default_rng(0).permutation(2000) + 1
    for done, count in enumerate(counts if is_shuffled else np.sort(counts), 1):
        rbfjax.fit(X[: count + 9], Y[: count + 9], method="dense")(QUERIES[:count])
        if done % 500 == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            held.append((pages * 4096 // 10**6, Path("/proc/self/maps").read_text().count("\n")))
    return held


def memory() -> str:
    rows = []
    for name, is_shuffled in (("In random order", True), ("Ever larger", False)):
        held = in_new_process(__spec__.name, f"held_after_many_sizes({is_shuffled})")
        rows.append([name, *(f"{megabytes:,} MB, {maps:,} maps" for megabytes, maps in held)])
    return table(["Sizes", "After 500", "1,000", "1,500", "2,000"], rows)


def side_by_side(ours: Callable[[], Any], scipy: Callable[[], Any], calls: int) -> list[str]:
    turns = [[timeit.timeit(f, number=calls) / calls for f in (ours, scipy)] for _ in range(41)]
    # The two times of one turn met the same load on the computer.
    return compared(*sorted(turns, key=lambda turn: turn[1] / turn[0])[len(turns) // 2])


def compared(ours: float, scipy: float) -> list[str]:
    return [duration(ours), duration(scipy), f"{scipy / ours:.2f}×"]


def times() -> str:
    def fresh(who: str) -> float:
        return min(in_new_process(__spec__.name, f"growing({who!r})") for _ in range(3))

    loop = "100 fits of 30 to 130 points, each at 1,500 queries, in a new process"
    rows = [[loop, *compared(fresh("rbfjax"), fresh("scipy"))]]
    for count, calls in ((30, 100), (300, 5)):
        x, y = X[:count], Y[:count]
        ours, scipy = partial(rbfjax.fit, x, y), partial(RBFInterpolator, x, y)
        rows.append([f"A fit of {count} points", *side_by_side(ours, scipy, calls)])
    models = rbfjax.fit(X[:60], Y[:60]), RBFInterpolator(X[:60], Y[:60])
    calls = (lambda model=model: model(QUERIES[:1]) for model in models)
    rows.append(["One point from Python, 60 centres", *side_by_side(*calls, 500)])
    return table(["Work", "rbfjax", "SciPy", "Lead"], rows)


def run() -> str:
    compiles, seconds = in_new_process(__spec__.name, "growing_with_derivatives()")
    return (
        f"## Small and growing fits\n\n{times()}\n\n"
        "In a new process, 30 growing rounds with `gradient`, `hessian`, `jax.grad`, "
        f"`loo_residuals` and `std` compile {compiles} programs and take {duration(seconds)}. "
        "A dense and a local model, each at 20 counts of queries from 20,000 to 60,000, compile "
        f"{in_new_process(__spec__.name, 'query_counts()')}."
        "\n\nWhat a process holds after dense fits and calls of 2,000 different sizes, up to "
        f"2,009 points:\n\n{memory()}"
    )


if __name__ == "__main__":
    print(run())
