"""The front door for the part of a fit that needs only the points."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.kernels.radial import KernelLike
from rbfjax._eager.patches.local_plan import plan_local
from rbfjax._fitting.solvers.checks import takes_local
from rbfjax._fitting.solvers.dense import Solver
from rbfjax._fitting.solvers.local import LocalSolver
from rbfjax._fitting.solvers.rows import Rows
from rbfjax._inputs.arrays import as_points
from rbfjax._inputs.labels import RowLabels, columns_of, rows_of
from rbfjax._inputs.options import check_choice, check_one_epsilon, refuse_automatic
from rbfjax._inputs.problem import pose
from rbfjax._inputs.request import method_for
from rbfjax._models.labelled import by_label


@by_label
def factorize(
    x: ArrayLike,
    *,
    kernel: KernelLike = "thin_plate_spline",
    epsilon: ArrayLike | None = None,
    degree: int | None = None,
    smoothing: ArrayLike = 0.0,
    scale: ArrayLike | None = None,
    where: ArrayLike | None = None,
    method: str = "auto",
) -> Solver | LocalSolver:
    """Do the part of a fit that needs only the points x (n, d), once. Options are as in `fit`.

    The result's `.fit(y)` gives the model for any values, and `.std(points, y)` the standard
    deviation of its predictions. `method` is "dense" or "local"; "auto" is dense while its matrices
    fit in memory, up to 40,000 points, and local beyond.

    >>> solver = factorize([0.0, 1.0, 2.0], kernel="linear")
    >>> print(f"{solver.fit([0.0, 2.0, 0.0])(0.5):.2f} {solver.std(0.5, [0.0, 2.0, 0.0]):.2f}")
    1.00 1.00
    """
    method = method_for(check_choice("method", method, ("auto", "dense", "local")), where)
    options: Any = {"kernel": kernel, "smoothing": smoothing, "scale": scale}
    refuse_automatic("factorize has no values to choose by", epsilon=epsilon, **options)
    count = len(as_points("x", x))
    given = pose(
        x, np.zeros(count, np.float32), degree=degree, where=where, takes_mask=True, **options
    )
    epsilon = epsilon if epsilon is None else check_one_epsilon(epsilon)
    is_local = takes_local(given, method, 3, f"factorising {len(given.x):,} points", "use fit")
    labels = None if (index := rows_of(x)) is None else RowLabels.of(index)
    rows, problem = Rows.of(given, count, columns_of(x), labels)
    if is_local and len(problem.x) > 1:
        return LocalSolver.of(plan_local(problem, epsilon), given.smoothing, rows)
    return Solver.of(problem, epsilon, given.smoothing, rows)
