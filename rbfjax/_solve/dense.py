"""The global solve, with a centre on every point."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray, constant, library_for, matmul
from rbfjax._core.kernels.pairs import offsets_between, squared_lengths
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.systems.bordered import System, Way, factorized
from rbfjax._models.status import Status
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.setting import Setting, tolerance


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Factorization:
    """A setting with its system factorised, which any values can then be fitted to."""

    setting: Setting
    system: System
    change: EitherArray  # From coefficients of the system's basis to those of a model's tail.

    @classmethod
    def of(cls, setting: Setting, way: Way | None = None) -> "Factorization":
        basis, change = setting.polynomial_basis()
        return cls(
            setting, factorized(setting.kernel_matrix(), basis, way or way_for(setting)), change
        )

    def fit(self, values: EitherArray) -> Dense:
        """The model through values (n, *out), with its status; a failed one is not yet NaN."""
        columns = to_columns(values)
        right = self.setting.masked(columns)
        weights, coefficients = self.system.solve(right)
        where = library_for(weights).where
        code = where(self.system.dropped.any(), Status.DEGENERATE.value, Status.OK.value)
        if self.system.way != "pseudo-inverse":
            misfit = constant(self.system.misfit(right, weights, coefficients))
            is_accurate = (abs(misfit) <= tolerance(columns, self.setting.degree)[None]).all()
            code = where(is_accurate, code, Status.INACCURATE.value)
        weights, tail = self.setting.masked(weights), matmul(self.change, coefficients)
        return self.setting.model(self.setting.points, weights, tail, values, code)


def way_for(setting: Setting) -> Way:
    is_definite = find_kernel(setting.kernel).is_definite(setting.degree, len(setting.origin))
    return "cholesky" if is_definite else "lu"


@tuned_jit("way", "may_repeat", work="solves")
def solve_dense(setting: Setting, values: Array, way: Way | None, may_repeat: bool) -> Dense:
    """`may_repeat` says that nobody has merged repeated points, which may then be the fault."""
    model = Factorization.of(setting, way).fit(values)
    if not may_repeat:
        return model
    is_equal = squared_lengths(offsets_between(setting.points, setting.points)) == 0
    has_repeats = (setting.masked(setting.masked(is_equal.astype(jnp.int32)).sum(0)) > 1).any()
    is_cause = (model.code == Status.INACCURATE) & has_repeats
    return replace(model, code=jnp.where(is_cause, Status.REPEATED, model.code))
