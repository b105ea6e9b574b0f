"""All of a problem but its values, as the solves take it, and how closely a fit must meet them."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.columns import from_columns
from rbfjax._core.arrays.library import EitherArray, library_for, matmul
from rbfjax._core.arrays.points import Points, metric_of, place, stretch
from rbfjax._core.arrays.precision import cast
from rbfjax._core.arrays.rows import filled, pad_rows, where_rows
from rbfjax._core.kernels.pairs import kernel_matrix
from rbfjax._core.kernels.polynomial import monomials, orthonormalizer
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._inputs.problem import Problem
from rbfjax._models.status import Status
from rbfjax._models.sums.dense import Dense


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Setting:
    points: Points  # (n, d)
    origin: EitherArray  # (d,): the mean of the points, which the polynomial is measured from.
    epsilon: EitherArray
    smoothing: EitherArray
    scale: EitherArray | None
    precision: EitherArray  # The relative rounding error of the coordinates as given.
    kernel: KernelLike = field(metadata={"static": True})
    degree: int = field(metadata={"static": True})
    # 1 for each row that counts, and 0 for a copy that pads or stands in for a row left out.
    kept: EitherArray | None = None

    @classmethod
    def of(cls, problem: Problem, epsilon: EitherArray, dtype: np.dtype | None = None) -> Self:
        """In the precision that the problem is solved in, unless another is named."""
        dtype = dtype or problem.inner_dtype
        given = epsilon, problem.smoothing, problem.scale, np.finfo(problem.x.dtype).eps
        epsilon, smoothing, scale, precision, kept = cast((*given, problem.kept), dtype)
        # Rows that turn out not to count may hide how far from zero the others lie.
        points = filled((place if kept is None else Points.split)(problem.x, dtype), problem.kept)
        offsets = points.rounded - points.rounded[:1]
        mean = offsets.mean(0) if kept is None else (offsets * kept[:, None]).sum(0) / kept.sum()
        # Ending in a sum makes it rounded. A compiler may fuse a quotient into its uses.
        origin = points.rounded[0] + mean
        options = epsilon, smoothing, scale, precision, problem.kernel, problem.degree
        return cls(points, origin, *options, kept)

    def padded(self, size: int) -> Self:
        """The same setting in `size` rows."""
        ones = np.ones(len(self.points.rounded), self.origin.dtype)
        kept = pad_rows(ones if self.kept is None else self.kept, size, "constant")
        smoothing = pad_rows(self.smoothing, size) if self.smoothing.ndim else self.smoothing
        return replace(self, points=pad_rows(self.points, size), smoothing=smoothing, kept=kept)

    def masked(self, rows: Array) -> Array:
        """An array (n, ...), with zeros in the rows that do not count."""
        return rows if self.kept is None else where_rows(self.kept, rows, 0)

    def kernel_matrix(self) -> Array:
        """Kernels and smoothing (n, n). A row that does not count is an equation of its own."""
        kernel, metric = find_kernel(self.kernel), metric_of(self.scale)
        is_diagonal = jnp.eye(len(self.points.rounded), dtype=bool)
        matrix = kernel_matrix(kernel, self.points, self.points, self.epsilon, metric)
        matrix += jnp.where(is_diagonal, self.smoothing.reshape(-1, 1), 0)
        if self.kept is None:
            return matrix
        first = kernel_matrix(kernel, self.points.at(slice(1)), self.points, self.epsilon, metric)
        size = lax.stop_gradient(abs(first).max() + self.smoothing.min())
        apart = jnp.where(is_diagonal, jnp.where(size > 0, size, 1), 0)
        return jnp.where(self.kept[:, None] * self.kept[None] > 0, matrix, apart)

    def polynomial_basis(self) -> tuple[EitherArray, EitherArray]:
        """An orthonormal basis (n, terms), and the matrix from its coefficients to a model's."""
        metric = metric_of(self.scale)
        centred = stretch(self.points.minus(self.origin), metric)
        offsets = stretch(library_for(self.origin).diag(self.origin), metric)
        change = orthonormalizer(
            centred, self.degree, abs(offsets).max() * self.precision / 2, self.kept
        )
        return self.masked(matmul(monomials(centred, self.degree), change)), change

    def is_valid(self, values: EitherArray) -> EitherArray:
        """What the checks on the host would have found, had they seen the values."""
        arrays = jax.tree.leaves((self, values, metric_of(self.scale)))
        library = library_for(*arrays)
        checks = [library.isfinite(array).all() for array in arrays]
        checks += [(self.smoothing >= 0).all(), (self.epsilon > 0).all()]
        if self.kept is not None:
            checks.append(self.kept.any())
        if self.scale is not None and self.scale.ndim == 1:
            checks.append((self.scale > 0).all())
        return library.array(checks).all()

    def model(
        self, centers: Points, weights: Array, tail: Array, like: Array, code: Array
    ) -> Dense:
        """The model with these real columns of coefficients, whose values are shaped `like` y."""
        weights, tail = (
            from_columns(columns, like.shape[1:], like.dtype.kind == "c")
            for columns in (weights, tail)
        )
        return Dense(
            centers=centers.rounded,
            weights=weights,
            epsilon=self.epsilon,
            tail=tail,
            code=library_for(code, weights)
            .where(self.is_valid(like), code, Status.BAD_INPUT.value)
            .astype(self.origin.dtype),
            origin=self.origin,
            scale=self.scale,
            residue=centers.residue,
            smoothing=self.smoothing,
            kernel=self.kernel,
        )


def tolerance(columns: EitherArray, degree: int) -> EitherArray:
    """How far rounding may make a fit miss each column: 6e-6 of its range, or 1e-4 in float32."""
    eps, low, high = float(np.finfo(columns.dtype).eps), columns.min(0), columns.max(0)
    size = library_for(columns).maximum(high, -low)
    return min(eps ** (1 / 3), 1e-4) * (high - low if degree >= 0 else size) + 64 * eps * size
