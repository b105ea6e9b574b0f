"""Operators, a disc and a solution that the tests of equations share."""

import jax
import jax.numpy as jnp
import numpy as np


def value(f, p):
    return f(p)


def laplacian(f, p):
    return jnp.trace(jax.hessian(f)(p))


def outflow(f, p):
    """The slope across the unit circle."""
    return jax.grad(f)(p) @ p


def disc(count):
    """This many points spread inside the unit circle, and points on it at the same spacing."""
    k, around = np.arange(count) + 0.5, int(3.5 * count**0.5)
    inside = np.sqrt(k / count) * (1 - 0.6 / count**0.5) * np.exp(2.39996j * k)
    rim = np.exp(2j * np.pi * (np.arange(around) + 0.25) / around)
    return (np.stack([z.real, z.imag], axis=1) for z in (inside, rim))


def wave(p):
    """Its Laplacian is -8 times itself."""
    return np.sin(3 * p[..., 0]) * np.exp(p[..., 1])


def wave_gradient(p):
    return np.stack([3 * np.cos(3 * p[..., 0]) * np.exp(p[..., 1]), wave(p)], axis=-1)
