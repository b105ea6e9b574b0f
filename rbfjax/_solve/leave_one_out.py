"""Leave-one-out residuals from one factorisation."""

import jax
import jax.numpy as jnp
from jax import Array

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.points import Points, metric_of
from rbfjax._core.kernels.elementary import root
from rbfjax._core.kernels.pairs import kernel_matrix
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.systems.bordered import System
from rbfjax._core.systems.inverse import inverse_of, invert_triangle
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.dense import Factorization
from rbfjax._solve.least_squares import cutoff, ridge_and_trust
from rbfjax._solve.setting import Setting


@tuned_jit()
def left_out_of_dense(setting: Setting, values: Array) -> tuple[Dense, Array, Array]:
    """The fit, the residuals, and the variance with which the other points predict each."""
    factorization = Factorization.of(setting)
    model, system = factorization.fit(values), factorization.system
    diagonal = _inverse_diagonal(system)
    is_spare = _is_spare((system.basis**2).sum(1))
    variances = 1 / jnp.where(is_spare, diagonal, 1)
    residuals = jnp.where(
        is_spare[:, None], to_columns(model.weights) * variances[:, None], jnp.nan
    )
    return model, residuals, jnp.where(is_spare, variances - setting.smoothing, jnp.inf)


def _is_spare(leverage: Array) -> Array:
    return leverage < 1 - 64 * jnp.finfo(leverage.dtype).eps


@jax.custom_jvp
def _inverse_diagonal(system: System) -> Array:
    """How each point's weight follows its own value: the diagonal of P (P K P + ...)⁻¹ P."""
    basis = system.basis
    if system.way == "cholesky":
        inverse = invert_triangle(system.factors)
        return ((inverse - matmul(matmul(inverse, basis), basis.T)) ** 2).sum(0)
    return system.weights(jnp.eye(len(basis), dtype=basis.dtype)).diagonal()


@_inverse_diagonal.defjvp
def _inverse_diagonal_jvp(primals: tuple[System], tangents: tuple[System]) -> tuple[Array, Array]:
    (system,), (step,) = primals, tangents
    weights, coefficients = inverse_of(system)
    moved = matmul(step.matrix, weights) + 2 * matmul(step.basis, coefficients)
    return jnp.diagonal(weights), -(weights * moved).sum(0)


@jax.jit
def left_out_beside_repeats(
    offsets: Array,
    smoothing: Array,
    counts: Array,
    groups: Array,
    residuals: Array,
    variances: Array,
) -> Array:
    """Residuals of rows that lie `offsets` from their group's mean, given those of the means.

    Without one row, its place is predicted by its repeats and by all other places, each counting
    by its precision. Exact repeats outweigh everything else.
    """

    def over_others(array: Array) -> Array:
        return jax.ops.segment_sum(array, groups, len(residuals))[groups] - array

    is_exact, counts = (smoothing == 0)[:, None], counts[:, None]
    exact = jnp.where(is_exact, counts, 0)
    has_exact = over_others(exact) > 0
    trust = jnp.where(is_exact, 0, counts / jnp.where(is_exact, 1, smoothing[:, None]))
    total = jnp.where(has_exact, over_others(exact), over_others(trust))
    weighted = jnp.where(has_exact, over_others(exact * offsets), over_others(trust * offsets))
    from_afar = jnp.where(has_exact, 0, 1 / variances[groups, None])
    weighted -= from_afar * jnp.where(jnp.isinf(variances)[:, None], 0, residuals)[groups]
    return offsets - weighted / (total + from_afar)


@jax.jit
def left_out_of_least_squares(setting: Setting, model: Dense, misfits: Array) -> Array:
    """Each misfit over one less its point's leverage."""
    kernel, centers = find_kernel(setting.kernel), Points(model.centers, model.residue)
    matrix = kernel_matrix(kernel, setting.points, centers, model.epsilon, metric_of(setting.scale))
    count, size = matrix.shape
    ridge, trust = ridge_and_trust(setting)
    basis = setting.polynomial_basis()[0] * jax.lax.stop_gradient(abs(matrix).max() * count**0.5)
    design = trust[:, None] * jnp.concatenate([matrix, basis], axis=1)
    penalty = root(ridge) * jnp.eye(size, design.shape[1], dtype=design.dtype)
    stacked = jnp.concatenate([design, penalty])
    leverage = (design * jnp.linalg.pinv(stacked, cutoff(penalty))[:, :count].T).sum(1)
    return to_columns(misfits) / jnp.where(_is_spare(leverage), 1 - leverage, jnp.nan)[:, None]
