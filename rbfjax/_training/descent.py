"""One pure step of any optax optimizer."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import jax
from jax import Array, lax
from numpy.typing import ArrayLike

from rbfjax._core.arrays.points import Points
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._models.labelled import with_columns
from rbfjax._models.sums.dense import Dense
from rbfjax._training.checks import PARTS, check_model, check_trainable, with_ellipsoids
from rbfjax._training.frame import Frame, Parameters, model_of
from rbfjax._training.optax_calls import looks_ahead, offsets_for, update
from rbfjax._training.samples import Loss, Samples, gather
from rbfjax._training.slopes import loss_and_slopes, scaled_loss
from rbfjax._training.taming import survey_tamed

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Descent:
    """The state of an optax optimizer at work on a model; `.model` is the model so far."""

    frame: Frame
    parameters: Parameters
    memory: "OptState"
    optimizer: "GradientTransformation" = field(metadata={"static": True})
    loss: Loss | None = field(metadata={"static": True})
    offsets: Parameters | None = None  # The optimizer sees the parameters with these added.
    slow: Parameters | None = None  # For lookahead.

    is_settled = False

    @classmethod
    def start(
        cls,
        frame: Frame,
        parameters: Parameters,
        optimizer: "GradientTransformation",
        loss: Loss | None,
    ) -> Self:
        if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
            raise ValueError(
                f"optimizer must be an optax optimizer such as optax.adam(0.01), not {optimizer!r}"
            )
        memory, offsets, slow = _begin(parameters, optimizer=optimizer)
        return cls(frame, parameters, memory, optimizer, loss, offsets, slow)

    @property
    def model(self) -> Dense:
        return with_columns(model_of(self.frame, self.parameters), self.frame.anchor.columns)

    def step(self, batch: Samples) -> tuple[Self, Array]:
        import optax

        def objective(seen: Parameters) -> Array:
            return scaled_loss(self.frame, _shifted(seen, self.offsets, -1), batch, self.loss)

        value, slope, _ = loss_and_slopes(self.frame, self.parameters, batch, self.loss)
        seen, slow = _shifted(self.parameters, self.offsets, 1), self.slow
        shown = seen if slow is None else optax.LookaheadParams(seen, slow)
        updates, memory = update(self.optimizer, self.memory, shown, value, slope, objective)
        if slow is not None:
            updates, slow = updates.fast, optax.apply_updates(slow, updates.slow)
        parameters = optax.apply_updates(self.parameters, updates)
        stepped = replace(
            self, parameters=parameters, memory=_typed_like(memory, self.memory), slow=slow
        )
        return stepped, value * self.frame.spread**2


@tuned_jit("optimizer")
def _begin(
    parameters: Parameters, optimizer: "GradientTransformation"
) -> tuple["OptState", Parameters | None, Parameters | None]:
    import optax

    if looks_ahead(optimizer, parameters):
        offsets, slow = None, parameters
        memory = optimizer.init(optax.LookaheadParams.init_synced(parameters))
    else:
        offsets, slow = offsets_for(optimizer, parameters), None
        memory = optimizer.init(_shifted(parameters, offsets, 1))
    return _typed_like(memory, memory), offsets, slow


def _shifted(parameters: Parameters, offsets: Parameters | None, sign: int) -> Parameters:
    if offsets is None:
        return parameters
    return {name: part + sign * offsets[name] for name, part in parameters.items()}


def _typed_like(tree: "OptState", pattern: "OptState") -> "OptState":
    """A state whose types drift, if only from weak to strong, would be compiled for again."""
    return jax.tree.map(
        lambda leaf, like: (
            lax.convert_element_type(leaf, jax.typeof(like).dtype)
            if not jax.dtypes.issubdtype(jax.typeof(like).dtype, jax.dtypes.prng_key)
            else leaf
        ),
        tree,
        pattern,
    )


def train_state(
    model: Dense,
    x: ArrayLike,
    y: ArrayLike,
    *,
    optimizer: "GradientTransformation",
    trainable: str | tuple[str, ...] = PARTS,
    loss: Loss | None = None,
    ellipsoids: bool = False,
) -> Descent:
    """The starting state for `train_step`: a pytree whose `.model` is the model so far.

    The data, x (n, d) and y (n, *out), only set the units that the optimizer works in, so a
    fair sample serves. The options are those of `train`.

    >>> import optax, rbfjax
    >>> bump = rbfjax.from_weights([0.0], [1.0], kernel="gaussian")
    >>> state = rbfjax.train_state(bump, [0.0, 1.0], [3.0, 1.0], optimizer=optax.adam(0.1))
    >>> print(f"{state.model(0.0):.1f}")
    1.0
    """
    model = with_ellipsoids(check_model(model), ellipsoids)
    frame, parameters = survey_tamed(
        model, gather(model, x, y, None, loss), check_trainable(model, trainable)
    )
    return Descent.start(with_columns(frame, model.columns), parameters, optimizer, loss)


def train_step(
    state: Descent, x: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
) -> tuple[Descent, Array]:
    """The state after one step on the batch x (n, d), y (n, *out), and the loss before it.

    The step is pure and compiled, and works inside `jax.jit`, `jax.vmap` and `jax.lax.scan`.

    >>> import optax, rbfjax
    >>> bump = rbfjax.from_weights([0.0], [1.0], kernel="gaussian")
    >>> state = rbfjax.train_state(bump, [0.0], [3.0], optimizer=optax.adam(0.1))
    >>> state, loss = rbfjax.train_step(state, [0.0], [3.0])
    >>> print(f"{loss:.1f}")
    4.0
    """
    if not isinstance(state, Descent):
        raise ValueError(f"state must come from rbfjax.train_state, not be {type(state).__name__}")
    batch = gather(state.frame.anchor, x, y, sample_weight, state.loss)
    if isinstance(x, jax.Array) and x.shape == batch.points.rounded.shape:
        # The checks read x on the host; the step should find it on the devices that hold it.
        batch = batch._replace(points=Points.split(x, batch.points.rounded.dtype))
    stepped, loss = _step(state, batch)
    return replace(stepped, frame=state.frame), loss


@tuned_jit()
def _step(state: Descent, batch: Samples) -> tuple[Descent, Array]:
    return state.step(batch)
