"""Stand-ins for SciPy's two RBF classes, which also work under `jax.jit` and `jax.grad`."""

from rbfjax.scipy._interpolator import RBFInterpolator
from rbfjax.scipy._legacy import Rbf

__all__ = ["RBFInterpolator", "Rbf"]
