"""Fitting centres other than the points, in memory that does not grow with the points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.points import Points, metric_of
from rbfjax._core.arrays.rows import into_blocks
from rbfjax._core.kernels.pairs import kernel_matrix
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.blocks import sum_blocks
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.sharding import varying_alike
from rbfjax._core.systems.bordered import dropped_terms
from rbfjax._models.status import Status
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.setting import Setting, tolerance

_LEAST_BLOCK_ROWS = 8192

# Rows of the design matrix and of the values, from rows of the data and their weights.
Design = Callable[[Any, Array], tuple[Array, Array]]


@tuned_jit("has_ridge", work="solves")
def solve_least_squares(setting: Setting, centers: Points, values: Array, has_ridge: bool) -> Dense:
    """Minimise the squared errors plus smoothing times the squared weights.

    With one smoothing a point, each squared error is divided by its own instead.
    """
    kernel, metric = find_kernel(setting.kernel), metric_of(setting.scale)
    basis, change = setting.polynomial_basis()
    columns = to_columns(values)
    (count, terms), size = basis.shape, len(centers.rounded)

    def kernels(points: Points) -> Array:
        return kernel_matrix(kernel, points, centers, setting.epsilon, metric)

    # Polynomial columns as large as the kernel's are never the ones that rounding hides.
    sample = kernels(setting.points.at(slice(None, None, max(1, count // 256))))
    balance = lax.stop_gradient(abs(sample).max() * count**0.5)
    balance = jnp.where(balance > 0, balance, 1)

    least, trust = ridge_and_trust(setting)

    def design(rows: tuple[Points, Array, Array], trust: Array) -> tuple[Array, Array]:
        points, basis, columns = rows
        matrix = jnp.concatenate([kernels(points), balance * basis], axis=1)
        return trust[:, None] * matrix, trust[:, None] * columns

    rows = (setting.points, basis, columns)
    if count < size + terms and not has_ridge:
        matrix = setting.masked(kernels(setting.points))
        # Only weights count towards the least norm, so the polynomial takes all that it can.
        taken = matmul(basis.T, matrix)
        wide = jnp.concatenate([matrix - matmul(basis, taken), balance * basis], axis=1)
        solution, lost = _least_norm(wide, setting.masked(columns))
        weights = solution[:size]
        coefficients = balance * solution[size:] - matmul(taken, weights)
    else:
        ridge = jnp.where(jnp.arange(size + terms) < size, least, 0)
        solution, lost = _least_squares(design, rows, trust, ridge)
        weights, coefficients = solution[:size], balance * solution[size:]

    code = jnp.where(dropped_terms(basis).any(), Status.DEGENERATE, Status.OK)
    is_truncated = (lost > tolerance(columns, setting.degree) * count**0.5).any()
    code = jnp.where(is_truncated, Status.TRUNCATED, code)
    code = jnp.where(jnp.isfinite(solution).all(), code, Status.INACCURATE)
    return setting.model(centers, weights, matmul(change, coefficients), values, code)


def ridge_and_trust(setting: Setting) -> tuple[Array, Array]:
    """The price of the squared weights, and what each row is multiplied by."""
    smoothing, count = setting.smoothing, len(setting.points.rounded)
    least = smoothing.min()
    is_uniform = smoothing == least
    trust = jnp.sqrt(jnp.where(is_uniform, 1, least / jnp.where(is_uniform, 1, smoothing)))
    return least, setting.masked(jnp.broadcast_to(trust, (count,)))


def _decompose(matrix: Array, targets: Array) -> tuple[Array, Array, Array]:
    """The least-norm solution; R with R'R = (A'A)⁺; and what of the targets rounding hid.

    That last is counted only if most directions were lost, as a few are lost to repeated centres.
    """
    left, sizes, right = jnp.linalg.svd(matrix, full_matrices=False)
    kept = sizes > cutoff(matrix) * sizes[0]
    whitener = jnp.where(kept, 1 / sizes, 0)[:, None] * right
    components = matmul(left.T, targets)
    lost = jnp.linalg.norm(components * ~kept[:, None], axis=0) * (kept.mean() < 0.5)
    return matmul(whitener.T, components), whitener, lost


def cutoff(matrix: Array) -> float:
    return float(jnp.finfo(matrix.dtype).eps) * 2 * max(matrix.shape) ** 0.5


@jax.custom_jvp
def _least_norm(matrix: Array, targets: Array) -> tuple[Array, Array]:
    """Applying the decomposition in steps is more accurate than forming the pseudo-inverse."""
    solution, _, lost = _decompose(matrix, targets)
    return solution, lost


@_least_norm.defjvp
def _least_norm_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (matrix, targets), (matrix_step, targets_step) = primals, tangents
    solution, lost = _least_norm(matrix, targets)
    inverse = jnp.linalg.pinv(matrix, cutoff(matrix))
    # Golub and Pereyra's derivative, applied to vectors, which keeps far more digits.
    turned = matmul(matrix_step.T, matmul(inverse.T, solution))
    missed = matmul(inverse.T, matmul(matrix_step.T, targets - matmul(matrix, solution)))
    moved = targets_step - matmul(matrix_step, solution) - matmul(matrix, turned) + missed
    change = matmul(inverse, moved) + turned
    return (solution, lost), (change, jnp.zeros_like(lost))


def reduce_rows(design: Design, rows: Any, trust: Array, ridge: Array) -> Array:
    """The triangle [R, Q'y] of the rows and the ridge, by QR, block by block."""
    size, width = len(ridge), rows[-1].shape[1]
    block = max(_LEAST_BLOCK_ROWS, 4 * size)

    def absorb(triangle: Array, block: tuple[Any, Array]) -> tuple[Array, None]:
        stacked = jnp.concatenate([triangle, jnp.concatenate(design(*block), axis=1)])
        return jnp.linalg.qr(lax.stop_gradient(stacked), mode="r")[:size], None

    start = jnp.pad(jnp.diag(jnp.sqrt(lax.stop_gradient(ridge))), ((0, 0), (0, width)))
    blocks = into_blocks(rows, block), into_blocks(trust, block, mode="constant")
    return lax.stop_gradient(lax.scan(absorb, varying_alike(start, blocks), blocks)[0])


def _least_squares(design: Design, rows: Any, trust: Array, ridge: Array) -> tuple[Array, Array]:
    """Solve from the triangle; differentiate the normal equations."""
    size, block = len(ridge), max(_LEAST_BLOCK_ROWS, 4 * len(ridge))
    triangle = reduce_rows(design, rows, trust, ridge)
    solution, whitener, lost = _decompose(triangle[:, :size], triangle[:, size:])

    def slope(solution: Array) -> Array:
        def of_block(rows: Any, trust: Array) -> Array:
            matrix, targets = design(rows, trust)
            return matmul(matrix.T, matmul(matrix, solution) - targets)

        return sum_blocks(of_block, rows, trust, block) + ridge[:, None] * solution

    def invert(normal: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(
            normal, right, lambda _, b: matmul(whitener.T, matmul(whitener, b)), symmetric=True
        )

    return lax.custom_root(slope, solution, lambda _, found: found, invert), lost
