"""How a fit went, in a form that survives `jax.jit`, where nothing can be raised."""

from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array

from rbfjax._core.programs.tracing import is_traced


class Status(IntEnum):
    """The outcome of a fit, as `model.status`; `str(status)` gives the cause and the cure.

    From `INACCURATE` on the fit has failed, and one made under `jax.jit` gives NaN.

    >>> import rbfjax
    >>> rbfjax.fit([0.0, 1.0, 2.0], [0.0, 1.0, 4.0]).status == rbfjax.Status.OK
    True
    """

    APPROXIMATE = -1
    OK = 0
    DEGENERATE = 1
    TRUNCATED = 2
    INACCURATE = 3
    REPEATED = 4
    BAD_INPUT = 5
    UNCONVERGED = 6
    UNDETERMINED = 7
    UNSETTLED = 8

    def __str__(self) -> str:
        return _MESSAGES[self]

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)


_MESSAGES = {
    Status.APPROXIMATE: (
        "the local fit may stray from the global one by over 3% of the values' range in the gaps "
        "between clusters of points; add smoothing if the values are noisy, or use method='dense'"
    ),
    Status.OK: "the fit succeeded",
    Status.DEGENERATE: (
        "the points do not determine the polynomial (they are too few, or lie on a line, a plane "
        "or a conic), so the undetermined terms were dropped; add points off it or lower degree"
    ),
    Status.TRUNCATED: (
        "the basis functions are so alike (ill-conditioned) that most of their combinations were "
        "lost to rounding, which limits the fit; raise epsilon, add smoothing or use fewer centers"
    ),
    Status.INACCURATE: (
        "the solve lost its accuracy because the system is ill-conditioned, so the model misses "
        "its data; raise epsilon, add smoothing or choose a rougher kernel"
    ),
    Status.REPEATED: (
        "x holds repeated points with conflicting values, which cannot be merged while x is "
        "traced; fit outside jit, pass x as a constant, or add smoothing"
    ),
    Status.BAD_INPUT: (
        "an argument holds NaN or infinity, or smoothing, epsilon, scale or a bound is out of "
        "range; fit outside jit to learn which"
    ),
    Status.UNCONVERGED: (
        "the iterative solve did not converge because the system is ill-conditioned, so the model "
        "misses its data; raise epsilon, add smoothing or choose a rougher kernel"
    ),
    Status.UNDETERMINED: (
        "the conditions leave the solution undetermined: a constant or another polynomial could be "
        "added to it; add a condition on the value itself, if only at one point, or lower degree"
    ),
    Status.UNSETTLED: (
        "the fit within bounds did not settle, so the model may miss them or its data; look "
        "for rows at one point that disagree, raise epsilon, or choose a rougher definite kernel"
    ),
}


def read_status(code: Array) -> Any:
    """A `Status` for one concrete fit; under `jit` or `vmap`, an integer array of their values."""
    if is_traced(code) or code.ndim:
        return jnp.round(code).astype(jnp.int32)
    return Status(round(float(code)))


def nan_if_failed(array: Array, code: Array) -> Array:
    # A product, unlike a selection, takes the NaN into derivatives too.
    return array * jnp.where(code >= Status.INACCURATE, jnp.nan, 1).astype(array.dtype)
