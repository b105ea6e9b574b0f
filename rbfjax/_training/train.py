"""The front door for training: checks the input, sets the run going and reports the outcome."""

from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from numpy.typing import ArrayLike

from rbfjax._core.programs.sharding import layout_of
from rbfjax._core.programs.tracing import is_traced
from rbfjax._host.warnings import warn
from rbfjax._inputs.labels import columns_of
from rbfjax._models.labelled import with_columns
from rbfjax._models.sums.dense import Dense
from rbfjax._training.checks import (
    PARTS,
    check_count,
    check_key,
    check_model,
    check_trainable,
    with_ellipsoids,
)
from rbfjax._training.frame import is_far, model_of, trained_from
from rbfjax._training.loop import Ending, Outcome, Plan
from rbfjax._training.optimizers import Method, choose_method
from rbfjax._training.samples import Loss, Samples, gather, in_spatial_order
from rbfjax._training.taming import better_of, cancels, in_full_precision, survey_tamed

if TYPE_CHECKING:
    from optax import GradientTransformation

_LEAST_PATIENCE = 20


def train(
    model: Dense,
    x: ArrayLike,
    y: ArrayLike,
    trainable: str | tuple[str, ...] = PARTS,
    optimizer: "GradientTransformation | None" = None,
    steps: int | None = None,
    *,
    ellipsoids: bool = False,
    batch_size: int | None = None,
    key: Array | int = 0,
    sample_weight: ArrayLike | None = None,
    loss: Loss | None = None,
    validation: tuple[ArrayLike, ...] | None = None,
    patience: int | None = None,
    missing: str = "raise",
    progress: bool = True,
) -> tuple[Dense, Array]:
    """Train some or all parts of a model on values y (n, *out) at points x (n, d).

    Args:
        model: The start, from `from_weights` or from a dense or least-squares `fit`.
        x: The points. If they are sharded over devices, or a mesh is set, so is each batch.
        y: The values. With `loss`, any array that has a row a point.
        trainable: Any of "centers", "epsilon", "weights" and "polynomial"; the others come back
            bit for bit. A scalar epsilon becomes one a centre if the centres are trained too.
        optimizer: Any optax optimizer. It sees parameters and a loss of order one, whatever the
            data's units. By default a method is chosen that needs no learning rate.
        steps: How many to take. By default, as many as suit the optimizer.
        ellipsoids: Give each round centre a matrix, so that it can stretch and turn. The model's
            epsilon is then (centres, d, d). One that has ellipsoids keeps them either way.
        batch_size: Samples a step. By default all, unless the default optimizer finds that slow.
        key: A JAX random key, or a seed, for the minibatches.
        sample_weight: How much each sample counts, (n,).
        loss: `loss(model, x, y)`, giving one number or a row a sample, to minimise in place of
            the mean squared error.
        validation: Held-out `(x, y)` or `(x, y, sample_weight)`. The model that does best on it is
            the one returned.
        patience: Stop after this many steps with no gain on `validation`; by default a quarter
            of `steps`, and 20 at least.
        missing: "drop" leaves out rows that hold NaN. Masked rows are always left out.
        progress: Whether to show a bar in a terminal or notebook. Scripts never get one.

    Returns:
        The trained model, and the loss before each step (steps,) in the data's units. A run that
        diverges stops with a warning, and gives the best model that it had reached.

    >>> import rbfjax
    >>> x = np.linspace(0, 10, 50)
    >>> start = rbfjax.from_weights([5.0], [1.0], kernel="gaussian")
    >>> model, history = rbfjax.train(start, x, 3 * np.exp(-((x - 6) / 2) ** 2))
    >>> print(f"{model.centers[0, 0]:.2f} {model.epsilon:.2f} {model.weights[0]:.2f}")
    6.00 0.50 3.00
    """
    model = with_ellipsoids(check_model(model), ellipsoids)
    if is_traced(model, x, y, sample_weight, validation, key):
        raise ValueError(
            "train compiles its own loop and cannot run inside jit, grad or vmap; "
            "use rbfjax.train_state and rbfjax.train_step there"
        )
    if model.columns is None and columns_of(x):
        model = with_columns(model, columns_of(x))
    parts = check_trainable(model, trainable)
    if "weights" not in parts and model.centers.dtype == np.float32 and cancels(model):
        again = partial(
            train,
            x=x,
            y=y,
            trainable=parts,
            optimizer=optimizer,
            steps=steps,
            batch_size=batch_size,
            key=key,
            sample_weight=sample_weight,
            loss=loss,
            validation=validation,
            patience=patience,
            missing=missing,
            progress=progress,
        )
        return in_full_precision(again, model)
    steps = None if steps is None else check_count("steps", steps, least=0)
    batch_size = None if batch_size is None else check_count("batch_size", batch_size)
    patience = None if patience is None else check_count("patience", patience)
    if patience is not None and validation is None:
        raise ValueError("patience counts steps without gain on held-out data; pass validation=")
    samples = gather(model, x, y, sample_weight, loss, missing)
    held_out = None if validation is None else _gather_held_out(model, validation, loss, missing)
    if loss is not None and samples.points.residue is not None and is_far(samples.points.rounded):
        warn(
            "x lies far from zero for its extent, and a loss of your own receives it rounded to "
            "float32; subtract an origin from x and the centres, or enable x64"
        )
    if steps == 0:
        return model, jnp.zeros(0, model.centers.dtype)

    if {"centers", "epsilon"} <= set(parts) and model.epsilon.ndim == 0 and len(model.centers) > 1:
        # Centres that cluster where the detail is need narrower kernels there.
        model = model._with_epsilon(partial(jnp.full, len(model.centers)))

    mesh = _find_mesh(x)
    with nullcontext() if mesh is None else jax.set_mesh(mesh):
        frame, start = survey_tamed(
            model if mesh is None else jax.device_get(model), samples, parts
        )
        if float(frame.overlap) < 1e-8:
            warn(
                "the basis functions vanish at the data, so they cannot learn from it; "
                "lower epsilon, which is an inverse width, or put the centres among the points"
            )
        method = choose_method(frame, start, samples, optimizer, loss, batch_size)
        count = method.steps if steps is None else steps
        size = _batch_size(method, batch_size, samples, mesh)
        if size < samples.size or method.skips_far_centres:
            samples = in_spatial_order(samples, frame.anchor, has_no_jumps=method.skips_far_centres)
        plan = Plan(
            samples=samples,
            validation=held_out,
            key=check_key(key),
            steps=np.int32(count),
            patience=np.int32(patience or max(_LEAST_PATIENCE, count // 4)),
            batch_size=size,
            loss=loss,
            sharding=None if mesh is None else NamedSharding(mesh, jax.P(mesh.axis_names)),
        )
        outcome = method.run(frame, start, plan, progress)
        history = _report(outcome, count, fill=steps is not None)
        if outcome.parameters is not None:
            trained = trained_from(model, model_of(frame, outcome.parameters))
            # Weights that cancel can fit more closely than any that float32 is able to train.
            is_guarded = cancels(model) and (optimizer is None or outcome.ending == Ending.DIVERGED)
            model = better_of(trained, model, plan) if is_guarded else trained
    if mesh is not None:
        # Off our own mesh, the model works with the user's.
        model = jax.tree.map(jnp.asarray, jax.device_get(model))
    return model, jax.device_put(history)


def _gather_held_out(model: Dense, validation: tuple, loss: Loss | None, missing: str) -> Samples:
    if not isinstance(validation, tuple | list) or len(validation) not in (2, 3):
        raise ValueError("validation must be a tuple (x, y), or (x, y, sample_weight)")
    x, y = validation[:2]
    sample_weight = validation[2] if len(validation) == 3 else None
    try:
        return gather(model, x, y, sample_weight, loss, missing)
    except ValueError as error:
        raise ValueError(f"in validation, {error}") from None


def _find_mesh(x: object) -> Mesh | None:
    """The devices of x's mesh or the one that is set, along one axis that the compiler manages."""
    layout = layout_of(x.reshape(len(x), -1)) if isinstance(x, jax.Array) else None
    mesh = jax.sharding.get_mesh() if layout is None else layout.mesh
    return None if mesh.empty else Mesh(mesh.devices.ravel(), ("samples",))


def _batch_size(method: Method, asked: int | None, samples: Samples, mesh: Mesh | None) -> int:
    size = asked or method.batch_size or samples.size
    devices = 1 if mesh is None else mesh.size
    return min(-(-size // devices) * devices, samples.size)


def _report(outcome: Outcome, steps: int, fill: bool) -> np.ndarray:
    """Raise or warn as the outcome calls for, and give the history."""
    losses = outcome.losses
    if not np.isfinite(losses[0]):
        raise ValueError(
            f"the loss of the starting model is {losses[0]}; check that the model and the loss "
            "are finite on the data, and that the squares of y fit the precision"
        )
    if outcome.ending == Ending.DIVERGED:
        warn(
            f"training diverged at step {len(losses) - 1}, where the loss had gone from "
            f"{losses[0]:.3g} to {losses[-1]:.3g}; the best model before that is returned. "
            "Lower the learning rate, or check that the loss has finite derivatives"
        )
        losses = losses[np.isfinite(losses)]
    elif outcome.ending == Ending.FRUITLESS:
        warn(
            "training on minibatches found nothing better than the starting model, which is "
            "returned; take more steps, or refine it with optimizer=optax.lbfgs()"
        )
    elif outcome.ending == Ending.SETTLED and fill:
        # Further steps would have changed nothing.
        losses = np.pad(losses, (0, max(0, steps - len(losses))), mode="edge")
    return losses[:steps]
