"""Dense evaluation, derivatives and fitting, beside SciPy and interpax."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.interpolate import RBFInterpolator

import rbfjax
from benchmarks._harness import duration, first_and_warm, once, table, warm
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.compile import tuned_jit

CENTRES, QUERIES = 2000, 50_000
# A narrower gaussian would underflow, which slows SciPy unfairly.
KERNELS = {"thin_plate_spline": 1.0, "gaussian": 15.0, "multiquadric": 15.0}


def sample(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng(seed).random((count, 2))
    return x, np.sin(3 * x[:, 0]) + np.cos(2 * x[:, 1])


def bare_kernel_seconds(kernel: str) -> float:
    """The kernel function alone, as often as evaluation calls it, on data that stay in cache."""
    size, depth, function = 2**17, 8, find_kernel(kernel)

    def step(total: jax.Array, shift: jax.Array) -> tuple[jax.Array, None]:
        return total + sum(function(squares + shift[i]) for i in range(depth)), None

    squares = jnp.linspace(0.1, 2, size)
    shifts = jnp.linspace(0, 1, CENTRES * QUERIES // size // depth * depth).reshape(-1, depth)
    loop = tuned_jit()(lambda start, shifts: lax.scan(step, start, shifts)[0])
    return first_and_warm(lambda: loop(squares, shifts))[1]


def evaluation() -> str:
    import interpax

    (x, y), queries = sample(CENTRES), sample(QUERIES, 1)[0]
    values, derivatives = [], []
    for kernel, epsilon in KERNELS.items():
        options: dict[str, Any] = {"kernel": kernel, "epsilon": epsilon, "smoothing": 1e-6}
        model, oracle = rbfjax.fit(x, y, **options), RBFInterpolator(x, y, **options)
        np.testing.assert_allclose(model(queries[:99]), oracle(queries[:99]), atol=1e-6)
        first, ours = first_and_warm(partial(model, queries), 9)
        slopes, bends = (
            first_and_warm(partial(derivative, model, queries))[1]
            for derivative in (rbfjax.gradient, rbfjax.hessian)
        )
        scipy = warm(partial(oracle, queries), 3)
        port = first_and_warm(partial(interpax.RBFInterpolator(x, y, **options), queries), 3)[1]
        ratios = [f"{peer / ours:.1f}×" for peer in (scipy, port)]
        limit = duration(bare_kernel_seconds(kernel))
        values.append([kernel, duration(ours), duration(first - ours), *ratios, limit])
        derivatives.append([kernel, f"{slopes / ours:.1f}×", f"{bends / ours:.1f}×"])
    header = ["Kernel", "Time", "Compiling", "Lead on SciPy", "Lead on interpax", "Bare kernel"]
    return (
        f"{CENTRES:,} centres and {QUERIES:,} queries in 2-D. The bare kernel is the same number "
        "of kernel values with no distances or weights, which is the limit.\n\n"
        f"{table(header, values)}\n\nThe cost of derivatives, over that of values:\n\n"
        + table(["Kernel", "`gradient`", "`hessian`"], derivatives)
    )


def in_float32() -> str:
    (x, y), queries = sample(CENTRES), sample(QUERIES, 1)[0]
    models = {
        "A fitted thin plate, whose weights cancel": lambda: rbfjax.fit(x, y),
        "Narrow gaussians": lambda: rbfjax.from_weights(x, y, "gaussian", epsilon=15.0),
        "Thin plates with positive weights": lambda: rbfjax.from_weights(x, abs(y)),
    }

    def seconds(make: Any, derivative: Any, has_x64: bool) -> float:
        with jax.enable_x64(has_x64):
            return first_and_warm(partial(derivative, make(), queries), 9)[1]

    def shares(make: Any) -> list[str]:
        derivatives = rbfjax.evaluate, rbfjax.gradient
        return [f"{seconds(make, f, False) / seconds(make, f, True):.2f}×" for f in derivatives]

    rows = [[name, *shares(make)] for name, make in models.items()]
    return "The time of the same calls with x64 off, over that with it on:\n\n" + table(
        ["Model", "Values", "`gradient`"], rows
    )


def fitting() -> str:
    rows = []
    for count in (3000, 6000):
        x, y = sample(count)
        first, ours = first_and_warm(partial(rbfjax.fit, x, y, method="dense"), 3)
        scipy = min(once(lambda x=x, y=y: RBFInterpolator(x, y) and None)[0] for _ in range(2))
        rows.append([f"{count:,}", duration(ours), duration(first - ours), f"{scipy / ours:.2f}×"])
    return "A dense thin plate fit:\n\n" + table(
        ["Points", "Time", "Compiling", "Lead on SciPy"], rows
    )


def step_seconds(model: rbfjax.Model, start: Any, rate: float = 1e-4) -> float:
    """One step of gradient descent on the model, inside `lax.scan`."""
    steps = 5000

    @jax.jit
    def descend(model: rbfjax.Model, point: jax.Array) -> jax.Array:
        return lax.scan(lambda p, _: (p - rate * jax.grad(model)(p), None), point, length=steps)[0]

    return first_and_warm(partial(descend, model, jnp.asarray(start)))[1] / steps


def in_an_optimiser() -> str:
    x, y = sample(CENTRES)
    ours, oracle = step_seconds(rbfjax.fit(x, y), [0.4, 0.6]), RBFInterpolator(x, y)
    around = [0.4, 0.6] + 1e-6 * np.array([[0, 0], [1, 0], [0, 1]])
    scipy = warm(lambda: [oracle(around) for _ in range(100)] and None) / 100
    return (
        f"A single-point `jax.grad` inside `lax.scan`, with {CENTRES:,} centres, takes "
        f"{duration(ours)} a step: {scipy / ours:.1f} times as fast as differences from SciPy."
    )


def run() -> str:
    return "\n\n".join(["## Dense fits", evaluation(), in_float32(), in_an_optimiser(), fitting()])


if __name__ == "__main__":
    print(run())
