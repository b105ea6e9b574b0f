"""The dense solve under SciPy's rules: it takes any numbers, and refuses singular systems."""

from contextlib import suppress
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray, matmul
from rbfjax._core.arrays.precision import FLOAT64, in_precision, working_dtype
from rbfjax._core.kernels.pairs import offsets_between, squared_lengths
from rbfjax._core.kernels.polynomial import count_terms, monomials, orthonormalizer
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.float64 import inner_dtype
from rbfjax._core.programs.tracing import is_traced
from rbfjax._core.systems.bordered import Way
from rbfjax._eager.host.fit import factorize_on_host, fit_on_host, is_small
from rbfjax._eager.running.room import require_room
from rbfjax._host.warnings import warn
from rbfjax._inputs.arrays import as_array
from rbfjax._inputs.problem import Problem
from rbfjax._models.status import Status, nan_if_failed
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.dense import Factorization
from rbfjax._solve.setting import Setting

SINGULAR = Status.REPEATED


def as_double(name: str, value: object, allow_complex: bool = False) -> EitherArray:
    """An array as SciPy reads it: at the widest precision, and with no regard for a mask."""
    value = value.data if np.ma.isMaskedArray(value) else value
    array = as_array(name, value, allow_complex=allow_complex)
    return in_precision(array, widest_dtype() if is_traced(array) else np.dtype(float))


def widest_dtype() -> np.dtype:
    return working_dtype(np.zeros(()))


def like_input(result: EitherArray, *inputs: object) -> EitherArray:
    """A NumPy array, which ported code may write to, unless JAX is in play."""
    if is_traced(result) or any(isinstance(array, jax.Array) for array in inputs):
        return jnp.asarray(result)
    return np.array(result)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LenientSetting(Setting):
    def polynomial_basis(self) -> tuple[Array, Array]:
        """Each axis is measured by its own extent, so a thin domain loses no terms."""
        centred = self.points.minus(self.origin)
        extent = lax.stop_gradient(abs(centred).max(0))
        is_flat = extent <= 4 * self.precision * abs(self.origin)
        shrink = jnp.where(is_flat, 0, 1 / jnp.where(is_flat, 1, extent))
        blur = abs(self.origin * shrink).max() * self.precision / 2
        change = orthonormalizer(centred * shrink[None], self.degree, blur)
        change *= monomials(shrink, self.degree)[:, None]
        return matmul(monomials(centred, self.degree), change), change

    def is_valid(self, values: Array) -> Array:
        return jnp.asarray(True)


def problem_of(
    points: EitherArray, values: EitherArray, smoothing: EitherArray, kernel: str, degree: int
) -> Problem:
    rows = np.arange(len(points))
    return Problem(points, values, smoothing, None, rows, kernel, degree, widest_dtype())


def setting_of(problem: Problem, epsilon: Array | float, dtype: np.dtype | None = None) -> Setting:
    return LenientSetting.of(problem, as_array("epsilon", epsilon), dtype)


def fit_whole(problem: Problem, epsilon: EitherArray) -> Dense:
    """The checked model through all the points, in the precision that it is solved in."""
    count, dimension = problem.x.shape
    way = way_for_smoothing(problem.smoothing)
    if count and is_small(problem, epsilon) and len(np.unique(problem.x, axis=0)) == count:
        # The host solves for a few, so nothing compiles; it leaves every doubt to the rules below.
        setting = Setting.of(problem, as_array("epsilon", epsilon), FLOAT64)
        with suppress(np.linalg.LinAlgError):
            if (model := fit_on_host(factorize_on_host(setting, way), problem.y)).code == Status.OK:
                return model
    model, rank = solve(setting_of(problem, epsilon), problem.inner(problem.y), way=way)
    terms = count_terms(dimension, problem.degree)
    return replace(model, weights=checked(model.weights, model.code, rank, terms))


def way_for_smoothing(smoothing: EitherArray) -> Way | None:
    """Negative smoothing, which SciPy allows, can make any kernel indefinite."""
    return "lu" if is_traced(smoothing) or (smoothing < 0).any() else None


def require_dense_room(count: int, way_out: str) -> None:
    require_room(count, inner_dtype(widest_dtype()), 3, f"a dense fit of {count:,} points", way_out)


@tuned_jit("way")
def solve(setting: Setting, values: Array, way: Way | None) -> tuple[Dense, Array]:
    """The model, whose status is not yet acted on, and the rank of its polynomial."""
    factorization = Factorization.of(setting, way)
    model, dropped = factorization.fit(values), factorization.system.dropped
    is_exact = jnp.broadcast_to(setting.smoothing == 0, len(values))
    is_same = squared_lengths(offsets_between(setting.points, setting.points)) == 0
    has_repeats = (is_same & is_exact[None] & is_exact[:, None]).sum() > is_exact.sum()

    # NaN in the data is no failure of the solve: as in SciPy, it shows in the result.
    is_finite = jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves((setting, values))]).all()
    is_singular = has_repeats | dropped.any() | (is_finite & ~jnp.isfinite(model.weights).all())
    code = jnp.where(is_singular, SINGULAR.value, jnp.where(is_finite, model.code, Status.OK.value))
    return replace(model, code=code.astype(model.code.dtype)), (~dropped).sum()


def checked(
    result: EitherArray, codes: EitherArray, ranks: Array | int = 0, terms: int = 0
) -> EitherArray:
    """A result of solves with these statuses: raise or warn if they can be seen, or else NaN."""
    if is_traced(codes):
        return nan_if_failed(result, codes.reshape(codes.shape + (1,) * (result.ndim - codes.ndim)))
    from scipy.linalg import LinAlgWarning

    if (rank := np.min(np.asarray(ranks))) < terms:
        raise np.linalg.LinAlgError(
            "Singular matrix. The matrix of monomials evaluated at the data point coordinates "
            f"does not have full column rank ({rank}/{terms})."
        )
    worst = np.max(np.asarray(codes))
    if worst == SINGULAR:
        raise np.linalg.LinAlgError(
            "Singular matrix. If points repeat, add smoothing, or let rbfjax.fit merge them."
        )
    if worst == Status.INACCURATE:
        warn(
            "Ill-conditioned matrix: the interpolant misses its data. Make the kernel narrower, "
            "or add smoothing.",
            LinAlgWarning,
        )
    return result
