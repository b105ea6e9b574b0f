"""One use of each kind of sample, made alike when the sample is stored and when it is tested.

Pickles name this module's kernel and optimizer, as they would a user's, so those may not move.
"""

import jax
import jax.numpy as jnp
import numpy as np

import rbfjax

# What a user can read from a sample, where it has the attribute.
FACTS = (
    *("columns", "kernel", "degree", "epsilon", "smoothing", "scale", "status", "dimension"),
    *("output_shape", "dtype", "shape", "crs", "bounds", "neighbors", "kernel_", "epsilon_"),
    *("smoothing_", "scale_", "n_features_in_", "feature_names_in_"),
)


def own_kernel(r):
    return 1 / (1 + r**2) ** 2


def start_momentum(parameters):
    return jax.tree.map(jnp.zeros_like, parameters)


def update_momentum(slopes, speeds, parameters=None):
    speeds = jax.tree.map(lambda slope, speed: 0.9 * speed - 0.01 * slope, slopes, speeds)
    return speeds, speeds


def as_table(points):
    """With its columns in the other order, which only their labels can put right."""
    import pandas as pd

    return pd.DataFrame(points, columns=["east", "north"]).iloc[:, ::-1]


def call(model, *points):
    return model(*points)


def call_by_label(model, points):
    return model(as_table(points))


def fit(solver, points, y):
    return solver.fit(y)(points)


def fit_with_error_bars(solver, points, y):
    return fit(solver, points, y), solver.std(points, y)


def fit_by_label(solver, points, y):
    import pandas as pd

    return fit_with_error_bars(solver, as_table(points), pd.Series(y))


def multiply(stencils, values):
    return stencils @ values


def predict(regressor, points):
    return regressor.predict(points)


def predict_by_label(regressor, points):
    return regressor.predict(as_table(points).iloc[:, ::-1], return_std=True)


def step(state, x, y):
    state, loss = rbfjax.train_step(state, x, y)
    return state.model(x), loss


def read(result, *names):
    return [getattr(result, name) for name in names]


def resume(trained, points):
    model, history = trained
    return model(points), history


def facts_of(sample):
    facts = {name: getattr(sample, name, None) for name in FACTS}
    facts = {name: fact for name, fact in facts.items() if fact is not None and not callable(fact)}
    return {
        name: np.asarray(str(fact) if name == "dtype" else fact) for name, fact in facts.items()
    }
