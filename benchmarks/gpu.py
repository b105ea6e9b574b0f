"""Launches and scratch memory of the main programs, from XLA's GPU compiler. Nothing is run.

`.ci/gpu` makes the environment that this needs. Arguments pick the rows whose names hold them.
"""

import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import optax

import rbfjax
from benchmarks._gpu_compiler import CARDS, compiled_for, count_launches
from benchmarks._harness import table

# A function, and then its arguments. It is made only if it is wanted.
Program = Callable[[], tuple[Any, ...]]

CENTRES, QUERIES, SURVEYED, NODES = 2000, 1_000_000, 43_000, 1201
DERIVATIVES = {"values": rbfjax.evaluate, "gradients": rbfjax.gradient, "Hessians": rbfjax.hessian}


def sample(count: int, dimension: int = 2) -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng(0).random((count, dimension))
    return x, np.sin(3 * x).sum(1)


def shaped(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, np.float32)


def fit_on_nodes(values: Any) -> rbfjax.Model:
    return rbfjax.fit_grid([np.arange(float(NODES))] * 2, values)


def fit_slopes(x: Any, y: Any) -> rbfjax.Model:
    def slope(f: Callable[[Any], Any], point: Any) -> Any:
        return jax.grad(f)(point)[0]

    return rbfjax.fit_equations([(lambda f, point: f(point), x, y), (slope, x, y)], epsilon=30.0)


MODELS: dict[str, Callable[[], Any]] = {
    "Dense": cache(lambda: rbfjax.from_weights(*sample(CENTRES), "gaussian", epsilon=50.0)),
    "Dense thin plate fit": cache(lambda: rbfjax.fit(*sample(CENTRES))),
    "Local": cache(lambda: rbfjax.fit(*sample(SURVEYED))),
    "Local in 3-D": cache(lambda: rbfjax.fit(*sample(SURVEYED // 2, 3))),
    "Grid": cache(lambda: fit_on_nodes(np.zeros((NODES, NODES)))),
    "Hermite": cache(lambda: rbfjax.fit_hermite(*sample(500), gradients=sample(500)[0])),
    "Sphere": cache(lambda: rbfjax.fit_sphere(90 * sample(CENTRES)[0], sample(CENTRES)[1])),
    "Equations": cache(lambda: fit_slopes(*sample(500))),
}
QUERIES_IN_REVERSE = {"Local": 4 * QUERIES, "Local in 3-D": 2 * QUERIES}


def call(function: Callable[..., Any], kind: str, count: int) -> tuple[Any, ...]:
    model = MODELS[kind]()
    return function, model, shaped(count, model.dimension)


def training_step() -> tuple[Any, ...]:
    optimizer, (x, y) = optax.adam(1e-3), sample(4096)
    state = rbfjax.train_state(MODELS["Dense"](), x, y, optimizer=optimizer)
    return rbfjax.train_step, state, x, y


def programs() -> Iterator[tuple[str, Program]]:
    by_leaves = jax.grad(lambda model, points: (model(points) ** 2).sum())
    for kind in MODELS:
        for name, derivative in DERIVATIVES.items():
            yield f"{kind}: {name}", partial(call, derivative, kind, QUERIES)
        count = QUERIES_IN_REVERSE.get(kind, QUERIES)
        yield f"{kind}: reverse mode, {count:,} queries", partial(call, by_leaves, kind, count)
    x, y = sample(CENTRES)
    fits = {
        "dense, 2,000 points": (rbfjax.fit, x, y),
        "least squares, 100,000 points on 500 centres": (
            partial(rbfjax.fit, centers=x[:500]),
            *sample(100_000),
        ),
        "local, 43,000 points": (partial(rbfjax.fit, sample(SURVEYED)[0]), shaped(SURVEYED)),
        "iterative, 20,000 points in 5-D": (
            partial(rbfjax.fit, method="iterative"),
            *sample(20_000, 5),
        ),
        "grid, 1201 x 1201": (fit_on_nodes, shaped(NODES, NODES)),
        "Hermite, 500 points": (rbfjax.fit_hermite, x[:500], y[:500], x[:500]),
        "sphere, 2,000 points": (rbfjax.fit_sphere, x, y),
        "equations, 1,000 rows": (partial(fit_slopes, x[:500]), y[:500]),
    }
    for name, program in fits.items():
        yield f"Fit: {name}", partial(tuple, program)
    yield "A training step: 4,096 samples", training_step


def measured(name: str, program: Program) -> list[str]:
    row, (function, *arguments) = [name], program()
    for card in CARDS:
        compiled = compiled_for(card, function, *arguments)
        scratch = compiled.memory_analysis().temp_size_in_bytes
        row += [f"{count_launches(compiled.as_text()):,}", f"{scratch / 1e6:,.0f} MB"]
    print(*row, sep="  ", file=sys.stderr, flush=True)
    return row


def run(*wanted: str) -> str:
    with jax.enable_x64(False):
        rows = [
            measured(name, program)
            for name, program in programs()
            if not wanted or any(part in name for part in wanted)
        ]
    header = [f"{card}: {figure}" for card in CARDS for figure in ("launches", "scratch")]
    return (
        "## Compiled for a GPU\n\n"
        f"`.ci/gpu` compiles these programs with XLA's GPU compiler (JAX {jax.__version__}), with "
        "x64 off and no device. **None was run.** Models are arguments of `jit`, and are called at "
        "a million queries. Dense ones have 2,000 centres in 2-D, and are narrow gaussians unless "
        "said. Reverse mode is by all of a model's leaves. A branch counts as its dearer way, "
        "which is float64 where a model may need that. A loop whose length depends on the data "
        "(Krylov steps, a local model's levels and their blocks) counts once, and so does a "
        "library call.\n\n" + table(["Program", *header], rows)
    )


if __name__ == "__main__":
    print(run(*sys.argv[1:]))
