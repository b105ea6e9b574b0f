"""Choosing how to train, and running each way from start to finish."""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from rbfjax._core.programs.compile import tuned_jit
from rbfjax._training.annealing import Annealing
from rbfjax._training.descent import Descent
from rbfjax._training.frame import Frame, Parameters
from rbfjax._training.gauss_newton import GaussNewton, count_moves
from rbfjax._training.linear import count_unknowns, solve_linear
from rbfjax._training.loop import Ending, Outcome, Plan, run
from rbfjax._training.samples import Loss, Samples, measure

if TYPE_CHECKING:
    from optax import GradientTransformation

# A factorisation's work is its rows times its columns squared. These are the most that may go on
# each Gauss-Newton step, on the solve that ends a minibatch run, and on one that is the whole run.
_STEP_WORK, _FINAL_WORK, _SOLE_WORK = 5e8, 1e10, 2e12
_MOST_JACOBIAN_ENTRIES = 2**22
_MOST_UNKNOWNS = 4096
# Of samples and centres, for L-BFGS.
_MOST_PAIRS = 2**22


class Method(NamedTuple):
    run: Callable[[Frame, Parameters, Plan, bool], Outcome]
    # What suits it, unless the user says otherwise. No batch size means all the samples.
    steps: int
    batch_size: int | None = None


def choose_method(
    start: Parameters,
    count: int,
    samples: Samples,
    optimizer: "GradientTransformation | None",
    loss: Loss | None,
    batch_size: int | None,
) -> Method:
    """The way to train these parameters of a model with `count` centres."""
    if optimizer is not None:
        return Method(partial(_descend, optimizer), steps=1000)
    if batch_size is None or batch_size >= samples.size:
        if loss is not None and samples.size * count <= _MOST_PAIRS:
            return Method(partial(_descend, _lbfgs()), steps=1000)
        if loss is None and not count_moves(start) and _can_solve(start, samples, _SOLE_WORK):
            return Method(_solve, steps=2)
        if loss is None and count_moves(start) and _is_small(start, count, samples):
            return Method(_project, steps=300)
    return Method(_anneal, steps=4000, batch_size=int(np.clip(2 * count, 1024, 8192)))


def _can_solve(start: Parameters, samples: Samples, most_work: float) -> bool:
    size = count_unknowns(start)
    return 0 < size <= _MOST_UNKNOWNS and samples.size * size**2 <= most_work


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


def _solve(frame: Frame, start: Parameters, plan: Plan, progress: bool) -> Outcome:
    candidates = [start, solve_linear(frame, start, plan.samples, frame.unit.dtype.type(0))]
    losses = np.array([_loss_of(frame, each, plan.samples, loss=None) for each in candidates])
    scores = losses if plan.validation is None else _scores(frame, candidates, plan)
    kept = candidates[1] if scores[1] < scores[0] else None
    return Outcome(kept, np.fmin.accumulate(losses), Ending.SETTLED)


def _anneal(frame: Frame, start: Parameters, plan: Plan, progress: bool) -> Outcome:
    state = _start_annealing(frame, start, plan.samples, plan.steps, loss=plan.loss)
    reached, losses, ending = run(state, plan, progress)
    if ending == Ending.DIVERGED:
        return Outcome(reached, losses, ending)
    candidates = [start, reached or start]
    if plan.loss is None and _can_solve(start, plan.samples, _FINAL_WORK):
        # The ridge that suits noise as large as the misfit, and weights of some ten spreads.
        ridge = losses[-1] / (10 * np.asarray(frame.spread)) ** 2
        candidates.append(solve_linear(frame, candidates[1], plan.samples, ridge))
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
_start_annealing = tuned_jit("loss")(Annealing.start)
