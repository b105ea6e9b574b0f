"""The compiled loop that every optimizer runs in, with its watch for divergence and overfitting."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.programs.compile import Work, tuned_jit
from rbfjax._host.progress import is_watched, progress_bar, reached
from rbfjax._training.frame import Frame, Parameters
from rbfjax._training.samples import Loss, Samples, draw, measure

Tree = TypeVar("Tree")

# The loop comes back to the host about this often, to show progress and to heed Ctrl-C.
_SECONDS_A_LAP, _MOST_STEPS_A_LAP = 0.25, 512
# In multiples of the first loss or the data's mean square, whichever is larger: what stops a run,
# and what it must not end above. Adam can overshoot far on its way and still come back.
_CEILING, _FINAL_CEILING = 1e8, 10.0


class Ending(IntEnum):
    RUNNING = 0
    FINISHED = 1
    SETTLED = 2
    STOPPED_EARLY = 3
    DIVERGED = 4
    FRUITLESS = 5


class Outcome(NamedTuple):
    parameters: Parameters | None  # The ones to keep; None for the starting model.
    losses: np.ndarray  # Of each that was reached, in turn.
    ending: Ending


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Plan:
    """What a run works on. Counts are leaves, so that changing them compiles nothing."""

    samples: Samples
    validation: Samples | None
    key: Array
    steps: Array | np.int32
    patience: Array | np.int32
    batch_size: int = field(metadata={"static": True})
    loss: Loss | None = field(metadata={"static": True})
    sharding: jax.NamedSharding | None = field(metadata={"static": True})

    def batch(self, step: Array | np.int32) -> Samples:
        batch = self.samples
        if self.batch_size < batch.size:
            batch = draw(batch, self.batch_size, jax.random.fold_in(self.key, step))
        if self.sharding is not None and batch.size % self.sharding.mesh.size == 0:
            batch = lax.with_sharding_constraint(batch, self.sharding)
        return batch


class State(Protocol):
    """An optimizer at work, as a pytree."""

    @property
    def frame(self) -> Frame: ...

    @property
    def parameters(self) -> Parameters: ...

    @property
    def is_settled(self) -> Array | bool: ...

    def step(self, batch: Samples, /) -> tuple[Self, Array]:
        """The next state, and the loss of this one."""


class _Run(NamedTuple):
    state: State
    measured: Array | np.int32  # How many losses so far.
    ending: Array | np.int32
    usual: Array  # The loss that divergence is judged against.
    last: Parameters  # The latest whose loss is known.
    best: Parameters  # By the validation loss if there is one, and else by the training loss.
    best_score: Array
    best_step: Array | np.int32


def choose(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """One pytree or the other."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def run(state: State, plan: Plan, progress: bool, work: Work = "sums") -> Outcome:
    """Step an optimizer's state until the run ends."""
    dtype = state.frame.unit.dtype
    zero, start = np.int32(0), state.parameters
    now = _Run(state, zero, zero, dtype.type(0), start, start, dtype.type(np.inf), zero)
    if plan.sharding is None:
        now, plan = jax.device_put((now, plan))
    else:
        now, plan = jax.device_put((now, plan), plan.sharding.update(spec=jax.P()))
    history, lap = [], 1
    with progress_bar("training", show=progress and is_watched()):
        while int(now.ending) == Ending.RUNNING:
            before, started = int(now.measured), time.perf_counter()
            now, losses = _compiled_lap(work)(now, plan, np.int32(lap))
            history.append(np.asarray(losses)[: int(now.measured) - before])
            reached(int(now.measured) / (int(plan.steps) + 1))
            pace = _SECONDS_A_LAP / max(time.perf_counter() - started, 1e-6)
            lap = int(np.clip(lap * pace, 1, _MOST_STEPS_A_LAP))
    ending = Ending(int(now.ending))
    keeps_best = ending == Ending.DIVERGED or plan.validation is not None
    return Outcome(now.best if keeps_best else now.last, np.concatenate(history), ending)


@cache
def _compiled_lap(work: Work) -> Callable[..., tuple[_Run, Array]]:
    return tuned_jit(work=work)(_lap)


def _lap(now: _Run, plan: Plan, length: Array) -> tuple[_Run, Array]:
    first = now.measured

    def goes_on(carry: tuple[_Run, Array]) -> Array:
        return (carry[0].ending == Ending.RUNNING.value) & (carry[0].measured < first + length)

    def advance(carry: tuple[_Run, Array]) -> tuple[_Run, Array]:
        after, loss = _advance(carry[0], plan)
        return after, carry[1].at[carry[0].measured - first].set(loss)

    return lax.while_loop(goes_on, advance, (now, jnp.zeros(_MOST_STEPS_A_LAP, now.usual.dtype)))


def _advance(now: _Run, plan: Plan) -> tuple[_Run, Array]:
    """One step. A run takes one more than it was asked for, only to learn its final loss."""
    frame, parameters = now.state.frame, now.state.parameters
    state, loss = now.state.step(plan.batch(now.measured))
    is_last = now.measured >= plan.steps

    usual = jnp.where(now.measured == 0, jnp.maximum(abs(loss), frame.spread**2), now.usual)
    is_sound = jnp.isfinite(loss) & (loss / usual <= jnp.where(is_last, _FINAL_CEILING, _CEILING))
    for part in parameters.values():
        is_sound &= jnp.isfinite(part).all()

    score, is_stale = loss, jnp.asarray(False)
    if (held_out := plan.validation) is not None:
        # Looking this seldom costs a fraction of what the steps between do.
        is_due = (now.measured % -(-held_out.size // plan.batch_size) == 0) | is_last
        score = lax.cond(
            is_due,
            lambda: measure(frame.model(parameters), held_out, plan.loss),
            lambda: jnp.full_like(loss, jnp.inf),
        )
        is_stale = is_due & (now.measured - now.best_step >= plan.patience)
    is_best = is_sound & (score < now.best_score)
    best = choose(
        is_best, (parameters, score, now.measured), (now.best, now.best_score, now.best_step)
    )

    ending = jnp.select(
        [~is_sound, is_last, is_stale & ~is_best, jnp.asarray(now.state.is_settled)],
        [int(e) for e in (Ending.DIVERGED, Ending.FINISHED, Ending.STOPPED_EARLY, Ending.SETTLED)],
    ).astype(jnp.int32)
    return _Run(state, now.measured + 1, ending, usual, parameters, *best), loss
