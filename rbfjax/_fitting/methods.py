"""Picking the method for a problem, and reporting how its fit went."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from rbfjax._fitting.exact import fit_exact
from rbfjax._fitting.float32 import MOST_SHARE_MISSED, may_round_badly, share_missed
from rbfjax._fitting.iterative import fit_iterative, why_not_iterative
from rbfjax._fitting.least_squares import fit_least_squares
from rbfjax._fitting.local.fit import fit_local, why_not_local
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.repeats import merge_repeats
from rbfjax._fitting.room import has_room, require_room
from rbfjax._fitting.small.fit import fit_small
from rbfjax._fitting.spacing import default_epsilon, dense_epsilon
from rbfjax._host.warnings import warn
from rbfjax._kernels.radial import KernelLike
from rbfjax._models.dense import Dense
from rbfjax._models.held import is_held
from rbfjax._models.host_copy import MOST_HOST_POINTS
from rbfjax._models.local.patches import Local, in_place_of
from rbfjax._models.status import Status, nan_if_failed
from rbfjax._numerics.arrays import as_points, require_finite
from rbfjax._numerics.compile import is_transforming
from rbfjax._numerics.options import check_epsilon, check_method, check_one_epsilon
from rbfjax._numerics.points import EitherArray, is_traced

Fitted = TypeVar("Fitted", Dense, Local)

MOST_POINTS_FOR_AUTO_DENSE = 2000
_GLOBAL_FITS: dict[str, Callable[[Problem, EitherArray], Dense]] = {
    "dense": lambda *given: fit_small(*given) or fit_exact(*given),
    "iterative": fit_iterative,
    "lstsq": partial(fit_exact, way="pseudo-inverse"),
}
_MASKING_METHODS = ("dense", "lstsq")


class CommonOptions(TypedDict, total=False):
    """The options of `fit` that do not decide the kind of model."""

    kernel: KernelLike
    epsilon: ArrayLike | str | None
    degree: int | None
    smoothing: ArrayLike | str
    scale: ArrayLike | str | None
    missing: str
    where: ArrayLike | None
    score: ArrayLike | str
    progress: bool


class FitOptions(CommonOptions, total=False):
    centers: ArrayLike | None
    method: str


def method_for(method: object, where: object) -> str:
    """The checked method. A mask that is traced needs one whose shapes do not depend on it."""
    method = check_method(method)
    if method in _MASKING_METHODS or where is None or not is_traced(where):
        return method
    if method != "auto":
        raise ValueError(
            f"method={method!r} must see where= to lay out its work, and here it is traced; "
            "use method='dense', or give the mask as a NumPy array"
        )
    return "dense"


def fit_problem(
    problem: Problem, epsilon: EitherArray, centers: ArrayLike | None, method: str
) -> Dense | Local:
    """The model for a checked problem, with its status set but not yet acted on."""
    if centers is not None:
        return _fit_centers(problem, epsilon, centers, method)
    if epsilon is not None:
        epsilon = check_one_epsilon(epsilon)

    chosen = _choose_method(problem, method)
    if chosen not in _MASKING_METHODS:
        problem = problem.unmasked()
    merged = problem if chosen == "lstsq" else merge_repeats(problem, by_values=True)

    def recorded(model: Fitted) -> Fitted:
        """Merging divides the smoothing among a place's rows; the record is of what was asked."""
        if merged is problem or problem.smoothing.ndim:
            return model
        return replace(model, smoothing=jnp.asarray(problem.smoothing, problem.dtype))

    if chosen == "local":
        return recorded(fit_local(merged, epsilon))
    model = _GLOBAL_FITS[chosen](merged, dense_epsilon(merged) if epsilon is None else epsilon)
    if method == "auto" and (local := _less_rounded(model, merged, epsilon)):
        return in_place_of(recorded(model), recorded(local))
    return recorded(model)


def _less_rounded(dense: Dense, problem: Problem, epsilon: EitherArray) -> Local | None:
    """Float32 can lose much of a sum over all the points, which a local one keeps."""
    if problem.dtype != np.float32 or len(problem.x) <= MOST_HOST_POINTS:
        return None
    if is_transforming() or why_not_local(problem) or not may_round_badly(dense, problem):
        return None
    if (missed := share_missed(dense, problem)) <= MOST_SHARE_MISSED:
        return None
    local = fit_local(problem, epsilon)
    if not problem.smoothing.any():
        return local if share_missed(local, problem) < missed else None
    # A smoothed local fit misses by design, so only its status can speak for it.
    return local if abs(local.status) <= abs(dense.status) else None


def _choose_method(problem: Problem, method: str) -> str:
    """Settle "auto", and refuse at once a method that cannot do this problem."""
    if method in ("auto", "dense") and problem.is_small:
        return "dense"
    count = len(problem.x)
    obstacles = {"local": why_not_local(problem), "iterative": why_not_iterative(problem)}
    usable = [name for name, obstacle in obstacles.items() if not obstacle]
    if method == "auto":
        if "local" in usable and count > MOST_POINTS_FOR_AUTO_DENSE:
            return "local"
        method = "dense" if has_room(count, problem.dtype, 3) or not usable else usable[0]
    if method in usable:
        return method
    way_out = "use " + "".join(f"method={name!r}, or " for name in usable)
    way_out += "fewer centres with centers="
    if method in obstacles:
        raise ValueError(
            f"method={method!r} does not apply: {obstacles[method]}; method='dense' needs about "
            f"{3 * count**2 * problem.dtype.itemsize / 1e9:,.2g} GB; or {way_out}"
        )
    for name, obstacle in obstacles.items():
        way_out += f" (the {name} fit does not apply: {obstacle})" if obstacle else ""
    copies = 6 if method == "lstsq" else 3
    require_room(count, problem.dtype, copies, f"a dense fit of {count:,} points", way_out)
    return method


def _fit_centers(problem: Problem, epsilon: EitherArray, centers: ArrayLike, method: str) -> Dense:
    if method in ("local", "iterative"):
        raise ValueError(
            f"centers= makes a least-squares fit, not the {method} one; leave out method="
        )
    points = as_points("centers", centers, problem.x.shape[1])
    require_finite("centers", points)
    count = len(points)
    require_room(count, problem.dtype, 16, f"a fit of {count:,} centers", "use fewer centers")
    if epsilon is None:
        spaced = problem.stretched(points) if count > 1 else problem.places
        epsilon = default_epsilon(problem.kernel, spaced)
    return fit_least_squares(problem, points, check_epsilon(epsilon, count))


def reported(model: Any) -> Any:
    """Act on a new model's status: warn or raise if it can be seen, and else let failure be NaN."""
    if is_held(model):
        return model  # It is sound, and asking would place its leaves.

    def is_weights(path: jax.tree_util.KeyPath) -> bool:
        return getattr(path[-1], "name", None) == "weights"

    if is_traced(model):
        return jax.tree.map_with_path(
            lambda path, leaf: nan_if_failed(leaf, model.code) if is_weights(path) else leaf, model
        )
    weights = (leaf for path, leaf in jax.tree.leaves_with_path(model) if is_weights(path))
    if model.status >= Status.INACCURATE and not all(np.isfinite(w).all() for w in weights):
        raise np.linalg.LinAlgError(
            "the system is singular or overflows; add smoothing, use the kernel's default degree, "
            "bring the distances nearer to 1 with scale=, or try method='lstsq'"
        )
    if model.status != Status.OK:
        warn(model.status)
    return model
