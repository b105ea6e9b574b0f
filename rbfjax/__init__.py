"""Radial basis function interpolation and approximation in JAX."""

from rbfjax import plot, terrain
from rbfjax._dense import from_weights
from rbfjax._fit import fit
from rbfjax._io import load, save
from rbfjax._model import Model, evaluate, gradient, hessian
from rbfjax._sampling import hammersley
from rbfjax._status import Status

__all__ = [
    "Model",
    "Status",
    "evaluate",
    "fit",
    "from_weights",
    "gradient",
    "hammersley",
    "hessian",
    "load",
    "plot",
    "save",
    "terrain",
]
