"""Stencils against treverhines-rbf, and how the error of `fit_equations` falls."""

import jax
import jax.numpy as jnp
import numpy as np

import rbfjax
from benchmarks._harness import duration, first_and_warm, in_new_process, once, peak_bytes, table


def laplacian(f, p):
    return jnp.trace(jax.hessian(f)(p))


def stencils(is_ours: bool, count: int, repeats: int) -> tuple[float, float, int]:
    """Seconds for a first and a warm call, and the process's peak bytes."""
    x = np.random.default_rng(0).random((count, 2))
    if is_ours:
        times = first_and_warm(lambda: rbfjax.stencils(x, laplacian, size=24, degree=3), repeats)
    else:
        from rbf.pde.fd import weight_matrix

        bends = [[2, 0], [0, 2]]
        times = first_and_warm(lambda: weight_matrix(x, x, 24, bends, phi="phs3", order=3), repeats)
    return *times, peak_bytes()


def disc(count: int) -> list[np.ndarray]:
    """Points spread inside the unit circle, and points on it at the same spacing."""
    k, around = np.arange(count) + 0.5, int(3.5 * count**0.5)
    inside = np.sqrt(k / count) * (1 - 0.6 / count**0.5) * np.exp(2.39996j * k)
    rim = np.exp(2j * np.pi * (np.arange(around) + 0.25) / around)
    return [np.stack([z.real, z.imag], axis=1) for z in (inside, rim)]


def poisson(count: int) -> list[str]:
    def solution(p):
        return np.sin(3 * p[:, 0]) * np.exp(p[:, 1])

    inside, rim = disc(count)
    right, left = rim[rim[:, 0] > 0], rim[rim[:, 0] <= 0]
    x, y = left.T
    conditions = [
        (laplacian, inside, -8 * solution(inside)),
        (lambda f, p: f(p), right, solution(right)),
        (
            lambda f, p: jax.grad(f)(p) @ p,
            left,
            (3 * x * np.cos(3 * x) + y * np.sin(3 * x)) * np.exp(y),
        ),
    ]
    first, _ = once(lambda: rbfjax.fit_equations(conditions))
    warm, default = once(lambda: rbfjax.fit_equations(conditions))
    options = {"epsilon": 1.5}, {"kernel": "quintic"}
    models = [default, *(rbfjax.fit_equations(conditions, **each) for each in options)]
    places = np.vstack(disc(700))
    errors = [f"{abs(model(places) - solution(places)).max():.1e}" for model in models]
    return [f"{count + len(rim):,}", *errors, duration(first), duration(warm)]


def run() -> str:
    peer, ours, large = (
        in_new_process("benchmarks.equations", f"stencils{case}")
        for case in ((False, 10**5, 3), (True, 10**5, 3), (True, 4 * 10**5, 1))
    )

    def row(name: str, result: tuple[float, float, int]) -> list[str]:
        return [name, *map(duration, result[:2]), f"{result[2] / 1e9:.2f} GB"]

    ratios = [f"{theirs / own:.1f}×" for theirs, own in zip(peer, ours, strict=True)]
    rows = [
        row("`rbf.pde.fd.weight_matrix`, 100,000 nodes", peer),
        row("`rbfjax.stencils`, 100,000 nodes", ours),
        ["Ratio", *ratios],
        row("`rbfjax.stencils`, 400,000 nodes", large),
    ]
    header = ["Points", "Default", "`epsilon=1.5`", "Quintic", "First fit", "Warm fit"]
    return (
        "## Differential equations\n\nStencils of the Laplacian on random nodes in 2-D, with 24 "
        "neighbours, the cubic kernel and degree 3, against treverhines-rbf. Each row has a "
        "process of its own, whose whole peak memory is given.\n\n"
        + table(["", "First call", "Warm call", "Peak memory"], rows)
        + "\n\nThe largest error of `fit_equations` for Poisson's equation on the unit disc, with "
        "values on half of the rim and fluxes on the rest. The solution is sin(3x) exp(y), and "
        "the times are the default's.\n\n" + table(header, map(poisson, (100, 430, 1700)))
    )


if __name__ == "__main__":
    print(run())
