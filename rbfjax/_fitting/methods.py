"""Picking the method for a request, and solving by it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rbfjax._core.arrays.library import EitherArray
from rbfjax._eager.host.sums import MOST_HOST_POINTS
from rbfjax._eager.layout.repeats import merge_repeats
from rbfjax._eager.layout.spacing import default_epsilon, dense_epsilon
from rbfjax._eager.patches.local_plan import why_not_local
from rbfjax._eager.running.placing import on_device
from rbfjax._eager.running.room import has_room, require_room
from rbfjax._fitting.bounded import check_bounded, fit_bounded
from rbfjax._fitting.dense import fit_dense, fit_least_squares
from rbfjax._fitting.iterative import fit_iterative, why_not_iterative
from rbfjax._fitting.patches import fit_local
from rbfjax._fitting.precision import precisely
from rbfjax._inputs.problem import Problem
from rbfjax._inputs.request import MASKING_METHODS, Request
from rbfjax._models.local.model import Local
from rbfjax._models.sums.dense import Dense

MOST_POINTS_FOR_AUTO_DENSE = 2000
_GLOBAL_FITS: dict[str, Callable[[Problem, EitherArray], Dense]] = {
    "dense": fit_dense,
    "iterative": fit_iterative,
    "lstsq": partial(fit_dense, way="pseudo-inverse"),
}


def solved(request: Request) -> Dense | Local:
    """The model for a request whose options are all chosen. Its status is not yet acted on."""
    problem, epsilon = request.problem, request.epsilon
    if request.bounds is not None:
        check_bounded(request)
        epsilon = dense_epsilon(problem) if epsilon is None else epsilon
        return precisely(fit_bounded, problem, epsilon, request.bounds)
    if request.centers is not None:
        return precisely(fit_least_squares, problem, request.centers, epsilon_for_centers(request))
    method = _choose_method(problem, request.method)
    problem = problem if method in MASKING_METHODS else problem.unmasked()
    merged = problem if method == "lstsq" else merge_repeats(problem, by_values=True)
    model: Dense | Local
    if method == "local":
        model = fit_local(merged, epsilon)
    else:
        epsilon = dense_epsilon(merged) if epsilon is None else epsilon
        model = precisely(_GLOBAL_FITS[method], merged, epsilon)
    if merged is problem or problem.smoothing.ndim:
        return model
    # Merging divides the smoothing among a place's rows; the record is of what was asked.
    return replace(model, smoothing=on_device(problem.smoothing.astype(problem.dtype)))


def epsilon_for_centers(request: Request) -> EitherArray:
    problem, centers = request.problem, request.centers
    assert centers is not None
    if request.epsilon is not None:
        return request.epsilon
    spaced = problem.stretched(centers) if len(centers) > 1 else problem.places
    return default_epsilon(problem.kernel, spaced)


def _choose_method(problem: Problem, method: str) -> str:
    """Settle "auto", and refuse at once a method that cannot do this problem."""
    count, dtype = len(problem.x), problem.inner_dtype
    if method in ("auto", "dense") and count <= MOST_HOST_POINTS:
        return "dense"
    obstacles = {"local": why_not_local(problem), "iterative": why_not_iterative(problem)}
    usable = [name for name, obstacle in obstacles.items() if not obstacle]
    if method == "auto":
        if "local" in usable and count > MOST_POINTS_FOR_AUTO_DENSE:
            return "local"
        method = "dense" if has_room(count, dtype, 3) or not usable else usable[0]
    if method in usable:
        return method
    way_out = "use " + "".join(f"method={name!r}, or " for name in usable)
    way_out += "fewer centres with centers="
    if method in obstacles:
        raise ValueError(
            f"method={method!r} does not apply: {obstacles[method]}; method='dense' needs about "
            f"{3 * count**2 * dtype.itemsize / 1e9:,.2g} GB; or {way_out}"
        )
    for name, obstacle in obstacles.items():
        way_out += f" (the {name} fit does not apply: {obstacle})" if obstacle else ""
    copies = 6 if method == "lstsq" else 3
    require_room(count, dtype, copies, f"a dense fit of {count:,} points", way_out)
    return method
