"""Radial basis function interpolation and approximation in JAX."""

import rbfjax._compat
import rbfjax._eager.calls.quickest  # noqa: F401
from rbfjax import geometry, plot, scipy, terrain
from rbfjax._choosing.folds import make_folds
from rbfjax._choosing.k_fold import kfold_residuals
from rbfjax._choosing.leave_one_out import loo_residuals
from rbfjax._choosing.validation_map import validation_map
from rbfjax._choosing.widths import estimate_width
from rbfjax._files.saving import load, save
from rbfjax._fit import fit
from rbfjax._fitting.equations.fit import fit_equations
from rbfjax._fitting.equations.stencils import stencils
from rbfjax._fitting.grid.fit import fit_grid
from rbfjax._fitting.hermite import fit_hermite
from rbfjax._fitting.solvers.factorize import factorize
from rbfjax._fitting.weights import from_weights
from rbfjax._models.model import Model, evaluate, gradient, hessian
from rbfjax._models.status import Status
from rbfjax._posterior import posterior
from rbfjax._sphere import fit_sphere
from rbfjax._training.descent import train_state, train_step
from rbfjax._training.hammersley import hammersley
from rbfjax._training.placement import place_centers
from rbfjax._training.train import train

__all__ = [
    "Model",
    "Status",
    "estimate_width",
    "evaluate",
    "factorize",
    "fit",
    "fit_equations",
    "fit_grid",
    "fit_hermite",
    "fit_sphere",
    "from_weights",
    "geometry",
    "gradient",
    "hammersley",
    "hessian",
    "kfold_residuals",
    "load",
    "loo_residuals",
    "make_folds",
    "place_centers",
    "plot",
    "posterior",
    "save",
    "scipy",
    "stencils",
    "terrain",
    "train",
    "train_state",
    "train_step",
    "validation_map",
]
