"""A dense fit on the host in float64, whatever precision JAX is in."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rbfjax._fitting.exact import Setting
from rbfjax._fitting.problem import Problem
from rbfjax._kernels.polynomial import monomials, orthonormalizer
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._models.dense import Dense
from rbfjax._models.status import Status
from rbfjax._numerics.columns import from_columns
from rbfjax._numerics.points import EitherArray, is_traced, metric_of, place, stretch
from rbfjax._numerics.threads import on_threads

_PAIRS_IN_A_BLOCK = 2**17


def kernel_values(kernel: KernelLike, squares: np.ndarray) -> np.ndarray:
    """The kernel at squared distances, in float64. One that closes over a tracer gives a tracer."""
    if isinstance(kernel, str):
        return find_kernel(kernel)(squares)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        values = find_kernel(kernel)(squares)
    return values if is_traced(values) else np.asarray(values)


def is_settled(problem: Problem, epsilon: np.ndarray) -> bool:
    """Whether the matrix of a problem can be seen, as it must be for a fit on the host."""
    return not is_traced(problem.smoothing, epsilon, kernel_values(problem.kernel, np.ones(1)))


class HostFit:
    """The factorised system of a problem's points, for values that come later.

    Elimination on the bordered matrix keeps the small entries between a crowd's points apart from
    the large ones. Projecting the polynomials out first, as the dense method does, would mix them.
    """

    def __init__(self, problem: Problem, epsilon: np.ndarray) -> None:
        from scipy.linalg import LinAlgWarning, lu_factor

        self.problem, self.epsilon, count = problem, epsilon, len(problem.x)
        self._origin = problem.x.mean(0, dtype=float).astype(problem.dtype)
        self._metric = metric_of(None if problem.scale is None else problem.scale.astype(float))
        self._points = self._centred(problem.x)
        blur = (
            abs(stretch(np.diag(self._origin), self._metric)).max() * np.finfo(problem.x.dtype).eps
        )
        self._change = orthonormalizer(self._points, problem.degree, blur / 2)
        self._is_dropped = ~self._change.any(0)

        system = np.zeros((count + len(self._change),) * 2)
        self._for_blocks(problem.x, system[:count].__setitem__)
        system[count:, :count] = system[:count, count:].T
        self._size = abs(system[0, :count]).max()
        # What rounding would add anyway, but of one sign: detail too fine to resolve is smoothed.
        rounding = 8 * np.finfo(float).eps * self._size
        diagonal = np.append(np.zeros(count) + problem.smoothing + rounding, self._is_dropped)
        system[np.diag_indices_from(system)] += diagonal
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            self._factors = lu_factor(system.T, overwrite_a=True, check_finite=False)

    @property
    def status(self) -> Status:
        return Status.DEGENERATE if self._is_dropped.any() else Status.OK

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """The weights, and then the polynomial's coefficients, that fit values (n, columns)."""
        return self._solve(np.pad(columns, ((0, len(self._change)), (0, 0))))

    def values(self, solution: np.ndarray, places: np.ndarray) -> np.ndarray:
        values = np.empty((len(places), solution.shape[1]))
        self._for_blocks(places, lambda rows, block: values.__setitem__(rows, block @ solution))
        return values

    def shares(self, places: np.ndarray) -> np.ndarray:
        """The matrix (places, n) that takes the points' values to the fit's at these places."""
        design = np.empty((len(places), len(self._factors[0])))
        self._for_blocks(places, design.__setitem__)
        return self._solve(design.T)[: len(self._points)].T

    def model(self, columns: np.ndarray, like: np.ndarray, allowed: EitherArray) -> Dense:
        """The model of values shaped `like` y, with NumPy leaves in the working precision.

        It is inaccurate if, evaluated in that precision, it would miss by more than is `allowed`.
        """
        count, setting = len(self._points), Setting.of(self.problem, self.epsilon)
        solution = self.solve(columns)
        fitted = self.values(solution, self.problem.x)
        misfit = fitted + np.reshape(self.problem.smoothing, (-1, 1)) * solution[:count] - columns
        # A term is about half the largest, and is rounded by about half a step.
        step = np.finfo(self.problem.dtype).eps * self._size
        noise = step / 4 * np.hypot.reduce(solution[:count])
        is_accurate = (abs(misfit).max(0) + noise <= allowed).all()
        weights, tail = (
            from_columns(part.astype(self.problem.dtype), like.shape[1:], np.iscomplexobj(like))
            for part in (solution[:count], self._change @ solution[count:])
        )
        code: Any = np.array(self.status if is_accurate else Status.INACCURATE, self.problem.dtype)
        centers = place(self.problem.x, self.problem.dtype)
        return Dense(
            centers=centers.rounded,
            weights=weights,
            epsilon=setting.epsilon,
            tail=tail,
            code=code,
            origin=self._origin,
            scale=setting.scale,
            residue=centers.residue,
            smoothing=setting.smoothing,
            kernel=self.problem.kernel,
        )

    def _solve(self, right: np.ndarray) -> np.ndarray:
        from scipy.linalg import lu_solve

        return lu_solve(self._factors, right, check_finite=False)

    def _centred(self, places: np.ndarray) -> np.ndarray:
        return stretch(places.astype(float) - self._origin, self._metric)

    def _for_blocks(self, places: np.ndarray, use: Callable[[slice, np.ndarray], None]) -> None:
        """Hand over the basis functions' values at the places, in blocks that fit a cache."""
        from scipy.spatial.distance import cdist

        centred, size = self._centred(places), max(1, _PAIRS_IN_A_BLOCK // len(self._points))
        terms = monomials(centred, self.problem.degree) @ self._change

        def run(start: int) -> None:
            rows = slice(start, start + size)
            squares = cdist(centred[rows], self._points, "sqeuclidean")
            squares *= float(self.epsilon) ** 2
            use(rows, np.hstack([kernel_values(self.problem.kernel, squares), terms[rows]]))

        on_threads(run, range(0, len(places), size))
