"""The dense solve under SciPy's rules: it takes any numbers, and refuses singular systems."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._fitting.exact import Factorization, Setting
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.room import require_room
from rbfjax._fitting.small.fit import fit_small
from rbfjax._host.warnings import warn
from rbfjax._kernels.pairs import offsets_between, squared_lengths
from rbfjax._kernels.polynomial import count_terms, monomials, orthonormalizer
from rbfjax._kernels.system import Way
from rbfjax._models.dense import Dense
from rbfjax._models.status import Status, nan_if_failed
from rbfjax._numerics.arrays import as_array, in_precision, working_dtype
from rbfjax._numerics.compile import tuned_jit
from rbfjax._numerics.points import EitherArray, is_traced, matmul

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


def setting_of(problem: Problem, epsilon: Array | float) -> Setting:
    return LenientSetting.of(problem, epsilon if is_traced(epsilon) else np.asarray(epsilon))


def fit_whole(problem: Problem, epsilon: EitherArray) -> Dense:
    """The checked model through all the points. The host solves for a few, so nothing compiles."""
    count, dimension = problem.x.shape
    is_plain = count and problem.is_small and problem.squares[:-count].all()
    if is_plain and (model := fit_small(problem, epsilon)) is not None:
        return model
    values = in_precision(problem.y, problem.dtype)
    model, rank = solve(setting_of(problem, epsilon), values, way=way_for(problem.smoothing))
    terms = count_terms(dimension, problem.degree)
    return replace(model, weights=checked(model.weights, model.code, rank, terms))


def way_for(smoothing: EitherArray) -> Way | None:
    """Negative smoothing, which SciPy allows, can make any kernel indefinite."""
    return "lu" if is_traced(smoothing) or (smoothing < 0).any() else None


def require_dense_room(count: int, way_out: str) -> None:
    require_room(count, widest_dtype(), 3, f"a dense fit of {count:,} points", way_out)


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
            "add smoothing, or use float64.",
            LinAlgWarning,
        )
    return result
