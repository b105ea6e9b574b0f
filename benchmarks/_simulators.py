"""Functions on the unit cube that surrogates are usually tried on. Later axes do nothing."""

from collections.abc import Callable

import numpy as np


def _within(u: np.ndarray, *ranges: tuple[float, float]) -> list[np.ndarray]:
    return [low + (high - low) * axis for axis, (low, high) in zip(u.T, ranges, strict=False)]


def friedman(u: np.ndarray) -> np.ndarray:
    a, b, c, d, e = u.T[:5]
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def impedance(u: np.ndarray) -> np.ndarray:
    r, w, inductance, capacity = _within(u, (0, 100), (40 * np.pi, 560 * np.pi), (0, 1), (1, 11))
    return np.hypot(r, w * inductance - 1 / (w * capacity))


def borehole(u: np.ndarray) -> np.ndarray:
    rw, r, tu, hu = _within(u, (0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110))
    tl, hl, length, kw = _within(u[:, 4:], (63.1, 116), (700, 820), (1120, 1680), (9855, 12045))
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))


def circuit(u: np.ndarray) -> np.ndarray:
    b1, b2, f, c1, c2, gain = _within(
        u, (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)
    )
    load = gain * (c2 + 9)
    return ((12 * b2 / (b1 + b2) + 0.74) * load + 11.35 * f + 0.74 * f * load / c1) / (load + f)


def ishigami(u: np.ndarray) -> np.ndarray:
    a, b, c = np.pi * (2 * u.T[:3] - 1)
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def branin(u: np.ndarray) -> np.ndarray:
    a, b = _within(u, (-5, 10), (0, 15))
    return (b - 5.1 * (a / 2 / np.pi) ** 2 + 5 * a / np.pi - 6) ** 2 + (10 - 1.25 / np.pi) * np.cos(
        a
    )


def peak(u: np.ndarray) -> np.ndarray:
    return np.exp(-(((u[:, :4] - 0.4) * [4, 3, 2, 1]) ** 2).sum(1))


def kinks(u: np.ndarray) -> np.ndarray:
    weights = np.array([0, 1, 4.5, 9])
    return ((abs(4 * u[:, :4] - 2) + weights) / (1 + weights)).prod(1)


def ridge(u: np.ndarray) -> np.ndarray:
    return np.tanh(6 * (u[:, 0] - u[:, 1])) + 0.5 * u[:, 2] ** 2


def ripple(u: np.ndarray) -> np.ndarray:
    return np.cos(u[:, :5] @ [4, 2.5, 1.5, 1, 0.5])


# Each with its number of inputs and of samples.
SIMULATORS: list[tuple[Callable[[np.ndarray], np.ndarray], int, int]] = [
    (friedman, 10, 200),
    (friedman, 20, 200),
    (impedance, 6, 100),
    (borehole, 12, 120),
    (circuit, 10, 100),
    (ishigami, 6, 200),
    (branin, 5, 80),
    (peak, 10, 200),
    (kinks, 8, 200),
    (ridge, 15, 150),
    (ripple, 20, 200),
]
