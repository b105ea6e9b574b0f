"""The default for large problems: Adam on minibatches, cooled, and helped out of poor minima."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.points import Points, metric_of, stretch
from rbfjax._core.kernels.ellipsoids import inverse_widths
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._models.sums.dense import Dense
from rbfjax._training.frame import Frame, Parameters
from rbfjax._training.linear import LINEAR
from rbfjax._training.loop import choose
from rbfjax._training.samples import Loss, Samples
from rbfjax._training.shapes import resizing, sizes_of
from rbfjax._training.slopes import Way, loss_and_slopes

if TYPE_CHECKING:
    from optax import GradientTransformation, ScaleByAdamState

# The peak learning rates: in spacings, in the logarithm, and the last two in the data's spread.
_RATES = {"centers": 0.05, "epsilon": 0.04, "weights": 0.1, "polynomial": 0.01}
_WARM_UP = 0.03
# Shorter runs have no time to cool from the full rates.
_STEPS_FOR_FULL_RATES = 1000
# Without decay, neighbours hold large weights that cancel, and two centres do the work of one.
_DECAY = 0.015
# The overlap of bumps at their usual width, for which the rates were chosen.
_USUAL_OVERLAP = 1.7
# Weights above this many spreads cancel so finely that no minibatch step can keep them in balance.
_MOST_WEIGHT = 2.0

# One centre in this many is relocated at a time, every so many steps, in this part of the run.
_RELOCATED, _PERIOD, _SEASON = 128, 20, (0.1, 0.75)
_LEAST_CENTERS_TO_RELOCATE = 64
# A relocated centre starts this many times narrower than the usual width.
_NARROWING = 3.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Annealing:
    frame: Frame
    parameters: Parameters
    moments: "ScaleByAdamState"
    steps: Array
    # The bound on the parameter of epsilon that keeps a basis function wider than one sample.
    narrowest: Array
    loss: Loss | None = field(metadata={"static": True})
    way: Way | None = field(metadata={"static": True})

    is_settled = False

    @classmethod
    def start(
        cls,
        frame: Frame,
        parameters: Parameters,
        samples: Samples,
        steps: Array,
        loss: Loss | None,
        way: Way | None,
    ) -> Self:
        anchor = frame.anchor
        if loss is None and "weights" in parameters:
            flat = {k: jnp.zeros_like(v) if k in LINEAR else v for k, v in parameters.items()}
            size = jnp.sqrt((parameters["weights"] ** 2).mean()) * frame.unit / frame.spread
            # The unit exceeds the spread only if the start is worse than a flat model.
            is_poor = (frame.unit > frame.spread) | (size > _MOST_WEIGHT)
            parameters = choose(is_poor, flat, parameters)
        clustering = (samples.size / len(anchor.centers)) ** (1 / anchor.dimension)
        narrowest = jnp.full_like(inverse_widths(anchor.epsilon), jnp.inf)
        if find_kernel(anchor.kernel).reach is not None:
            narrowest = jnp.maximum(_narrowed(frame, clustering), 0)
        return cls(frame, parameters, _adam().init(parameters), steps, narrowest, loss, way)

    def step(self, batch: Samples) -> tuple[Self, Array]:
        frame, count = self.frame, self.moments.count

        value, slope, misses = loss_and_slopes(frame, self.parameters, batch, self.loss, self.way)
        directions, moments = _adam().update(slope, self.moments)

        steps = self.steps.astype(value.dtype)
        done = count.astype(value.dtype) / steps
        heat = jnp.clip((done + 1 / steps) / _WARM_UP, 0, 1 - done)
        heat *= jnp.sqrt(jnp.minimum(1, steps / _STEPS_FOR_FULL_RATES))
        spread = frame.spread / frame.unit
        sizes = {
            "centers": frame.spacing / frame.stride,
            "weights": spread / jnp.maximum(1, frame.overlap / _USUAL_OVERLAP),
            "polynomial": spread,
        }
        has_bumps = self.loss is None and "weights" in slope and _is_bump(frame.anchor)
        if has_bumps and len(slope.keys() - LINEAR):
            directions["weights"] += _DECAY / spread * self.parameters["weights"]
        parameters = {
            name: part - heat * _RATES[name] * sizes.get(name, 1) * directions[name]
            for name, part in self.parameters.items()
        }
        if has_bumps and misses is not None and _can_relocate(parameters):
            is_due = (count % _PERIOD == 0) & (_SEASON[0] < done) & (done < _SEASON[1])
            parameters = lax.cond(
                is_due,
                lambda: _relocated(frame, parameters, moments.nu["weights"], batch, misses),
                lambda: parameters,
            )
        if "epsilon" in parameters:
            part = parameters["epsilon"]
            parameters["epsilon"] -= resizing(part, jnp.maximum(sizes_of(part) - self.narrowest, 0))
        return replace(self, parameters=parameters, moments=moments), value * frame.spread**2


def _adam() -> "GradientTransformation":
    import optax

    return optax.scale_by_adam(b2=0.99, eps=1e-12)


def _is_bump(model: Dense) -> bool:
    """Whether the kernel falls from 1 to 0, so that each centre acts on its own neighbourhood."""
    kernel = find_kernel(model.kernel)
    return kernel.reach is not None and kernel.least_degree == -1


def _can_relocate(parameters: Parameters) -> bool:
    has_own_widths = "epsilon" in parameters and parameters["epsilon"].ndim > 0
    return has_own_widths and len(parameters.get("centers", ())) >= _LEAST_CENTERS_TO_RELOCATE


def _narrowed(frame: Frame, times: float) -> Array:
    """The parameter of epsilon for a width so many times narrower than the spacing suggests."""
    reach = find_kernel(frame.anchor.kernel).reach or 1
    return jnp.log(times / (reach * frame.spacing * inverse_widths(frame.anchor.epsilon)))


def _relocated(
    frame: Frame, parameters: Parameters, activity: Array, batch: Samples, misses: Array
) -> Parameters:
    """Move the centres that do least to the samples that are missed most.

    Gradients alone never carry a centre from smooth ground to rough. Adam's mean squared gradient
    by a weight, `activity`, tells at no cost how much data its basis function touches.
    """
    anchor = frame.anchor
    count = min(max(1, len(anchor.centers) // _RELOCATED), batch.size)
    idle = lax.top_k(-(parameters["weights"] ** 2 * activity).sum(1), count)[1]
    need = (misses**2).sum(1) * (1 if batch.importance is None else batch.importance)
    worst = lax.top_k(need, count)[1]
    moves = batch.points.at(worst).minus(Points(anchor.centers, anchor.residue).at(idle))
    fresh = {
        "centers": stretch(moves, metric_of(anchor.scale)) / frame.stride,
        "epsilon": resizing(anchor.epsilon, _narrowed(frame, _NARROWING)[idle]),
        "weights": -0.5 * misses[worst] * frame.spread / frame.unit,
    }
    return parameters | {name: parameters[name].at[idle].set(new) for name, new in fresh.items()}
