"""Choosing how to train, and running each way from start to finish."""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from rbfjax._core.kernels.near import can_skip
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._eager.host.sparse import bumps_on_host, is_sparse
from rbfjax._host.progress import is_watched, progress_bar
from rbfjax._models.sums.dense import Dense
from rbfjax._training.annealing import Annealing
from rbfjax._training.descent import Descent
from rbfjax._training.frame import Frame, Parameters
from rbfjax._training.gauss_newton import GaussNewton, count_moves
from rbfjax._training.linear import (
    Solver,
    choose_solver,
    count_unknowns,
)
from rbfjax._training.loop import Ending, Outcome, Plan, run
from rbfjax._training.samples import Loss, Samples, measure
from rbfjax._training.slopes import ROUGH_DEPTH, Way, roughly

if TYPE_CHECKING:
    from optax import GradientTransformation

# The most that may go on each Gauss-Newton step: its rows times its columns squared.
_STEP_WORK = 5e8
_MOST_JACOBIAN_ENTRIES = 2**22
# Of samples and centres, for L-BFGS.
_MOST_PAIRS = 2**22
# Minibatches visit only near centres if there are so many.
_LEAST_CENTRES_TO_SKIP = 768
# From here a run is long, and trades a little error for time. Ellipsoids have more to spare.
_LEAST_CENTRES_TO_HURRY = 2048


class Method(NamedTuple):
    run: Callable[[Frame, Parameters, Plan, bool], Outcome]
    # What suits it, unless the user says otherwise. No batch size means all the samples.
    steps: int
    batch_size: int | None = None
    skips_far_centres: bool = False


def choose_method(
    frame: Frame,
    start: Parameters,
    samples: Samples,
    optimizer: "GradientTransformation | None",
    loss: Loss | None,
    batch_size: int | None,
) -> Method:
    """The way to train these parameters."""
    count = len(frame.anchor.centers)
    if optimizer is not None:
        return Method(partial(_descend, optimizer), steps=1000)
    if batch_size is None or batch_size >= samples.size:
        if loss is not None and samples.size * count <= _MOST_PAIRS:
            return Method(partial(_descend, _lbfgs()), steps=1000)
        if (
            loss is None
            and not count_moves(start)
            and (solve := choose_solver(frame, start, samples, is_sole=True))
        ):
            return Method(partial(_solve, solve), steps=2)
        if loss is None and count_moves(start) and _is_small(start, count, samples):
            return Method(_project, steps=300)
    if loss is None and _is_sparse(frame.anchor, samples):
        hurried = 2000 if frame.anchor.epsilon.ndim == 3 else 3000
        steps = 4000 if count < _LEAST_CENTRES_TO_HURRY else hurried
        return Method(partial(_anneal, roughly), steps, 2 * count, skips_far_centres=True)
    return Method(partial(_anneal, None), 4000, int(np.clip(2 * count, 1024, 8192)))


def _is_sparse(model: Dense, samples: Samples) -> bool:
    kernel = find_kernel(model.kernel)
    if len(model.centers) < _LEAST_CENTRES_TO_SKIP or not can_skip(kernel, model.dimension):
        return False
    bumps = bumps_on_host(model)
    return is_sparse(kernel, bumps, samples.points.joined(), ROUGH_DEPTH)


def _is_small(start: Parameters, count: int, samples: Samples) -> bool:
    width = count_moves(start) + max(count, count_unknowns(start))
    height = samples.values.size * (2 if np.iscomplexobj(samples.values) else 1) + width
    return height * width <= _MOST_JACOBIAN_ENTRIES and height * width**2 <= _STEP_WORK


@cache
def _lbfgs() -> "GradientTransformation":
    """One object for all calls, since a new optimizer means a new compilation."""
    import optax

    return optax.lbfgs(memory_size=30)


def _descend(
    optimizer: "GradientTransformation", frame: Frame, start: Parameters, plan: Plan, progress: bool
) -> Outcome:
    return run(Descent.start(frame, start, optimizer, plan.loss), plan, progress)


def _project(frame: Frame, start: Parameters, plan: Plan, progress: bool) -> Outcome:
    return run(_start_projecting(frame, start, plan.samples), plan, progress)


def _solve(solve: Solver, frame: Frame, start: Parameters, plan: Plan, progress: bool) -> Outcome:
    candidates = [start, solve(frame, start, plan.samples, frame.unit.dtype.type(0))]
    losses = np.array([_loss_of(frame, each, plan.samples, loss=None) for each in candidates])
    scores = losses if plan.validation is None else _scores(frame, candidates, plan)
    kept = candidates[1] if scores[1] < scores[0] else None
    return Outcome(kept, np.fmin.accumulate(losses), Ending.SETTLED)


def _anneal(
    way: Way | None, frame: Frame, start: Parameters, plan: Plan, progress: bool
) -> Outcome:
    state = _start_annealing(frame, start, plan.samples, plan.steps, loss=plan.loss, way=way)
    # The loops over near centres are many, and too short to gain from being split among threads.
    reached, losses, ending = run(state, plan, progress, "sums" if way is None else "patches")
    if ending == Ending.DIVERGED:
        return Outcome(reached, losses, ending)
    candidates = [start, reached or start]
    if plan.loss is None and (
        solve := choose_solver(frame, candidates[1], plan.samples, is_sole=False)
    ):
        # The ridge that suits noise as large as the misfit, and weights of some ten spreads.
        ridge = losses[-1] / (10 * np.asarray(frame.spread)) ** 2
        with progress_bar("solving", show=progress and is_watched()):
            candidates.append(solve(frame, candidates[1], plan.samples, ridge))
    best = np.nan_to_num(_scores(frame, candidates, plan), nan=np.inf).argmin()
    if best == 0:
        return Outcome(None, losses, Ending.FRUITLESS)
    return Outcome(candidates[best], losses, ending)


def _scores(frame: Frame, candidates: list[Parameters], plan: Plan) -> np.ndarray:
    samples = plan.validation or plan.samples
    return np.array([_loss_of(frame, each, samples, loss=plan.loss) for each in candidates])


@tuned_jit("loss")
def _loss_of(frame: Frame, parameters: Parameters, samples: Samples, loss: Loss | None) -> Array:
    return measure(frame.model(parameters), samples, loss)


_start_projecting = tuned_jit()(GaussNewton.start)
_start_annealing = tuned_jit("loss", "way")(Annealing.start)
