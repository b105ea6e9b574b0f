"""Float32 starts whose weights cancel too finely for float32, in which they are to be trained."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.columns import from_columns
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.float64 import has_float64
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.running.placing import on_device, on_host
from rbfjax._models.autodiff import differentiable_jet
from rbfjax._models.sums.dense import Dense
from rbfjax._training.frame import Frame, Parameters, model_of, survey
from rbfjax._training.linear import LINEAR, choose_solver
from rbfjax._training.loop import Plan, choose
from rbfjax._training.samples import Samples, measure

# In spreads of the values. Float32 sums of larger weights keep under four digits.
_MOST_WEIGHT = 1e3
# The root of the ridge, as a share of the design matrix's size.
_DAMPING = 1e-5


def cancels(model: Dense) -> bool:
    """Whether the model may need its low digits."""
    return has_float64() and (is_traced(model._cancels) or bool(model._cancels))


def survey_tamed(
    model: Dense, samples: Samples, trainable: tuple[str, ...]
) -> tuple[Frame, Parameters]:
    """As `survey`, but huge weights make way for small ones that give nearly the same values.

    If they are frozen they keep their low digits instead.
    """
    if not cancels(model):
        return survey(model, samples, trainable)
    if "weights" not in trainable:
        frame, start = survey(model, samples, trainable)
        return frame._replace(anchor=replace(frame.anchor, digits=model.digits)), start
    own, is_wild = _own_values(model, samples)
    if is_traced(is_wild) or is_wild:
        linear = tuple(name for name in LINEAR if name in trainable)
        frame, start = survey(model, own, linear)
        if solve := choose_solver(frame, start, own, is_sole=True):
            ridge = own.size * (_DAMPING * jnp.maximum(frame.overlap, 1)) ** 2
            tamed = model_of(frame, solve(frame, start, own, ridge))
            model = choose(is_wild, tamed, frame.anchor)
    return survey(model, samples, trainable)


def in_full_precision(
    train: Callable[[Dense], tuple[Dense, Array]], model: Dense
) -> tuple[Dense, Array]:
    """Train in float64, which frozen weights that cancel leave no way round."""
    with jax.enable_x64(True):
        wide = on_host(model)._in_float64()
        wide = replace(wide, code=wide.code.astype(float), columns=model.columns)
        trained, history = on_host(train(on_device(wide)))
        narrow = trained._in_float32(model.residue is not None)
    return on_device((replace(narrow, smoothing=model.smoothing), history.astype(np.float32)))


def better_of(first: Dense, second: Dense, plan: Plan) -> Dense:
    losses = [
        _measure(model, plan.validation or plan.samples, loss=plan.loss)
        for model in (first, second)
    ]
    return second if losses[1] < losses[0] else first


_measure = tuned_jit("loss")(measure)


@tuned_jit()
def _own_values(model: Dense, samples: Samples) -> tuple[Samples, Array]:
    """The model's values at the samples, and whether its weights dwarf them."""
    points = samples.points
    columns = differentiable_jet(0, model, points)[0]
    values = from_columns(columns, model.output_shape, model.dtype.kind == "c")
    is_wild = abs(model.weights).max() > _MOST_WEIGHT * columns.std(0).max()
    return Samples(points, values, None), is_wild
