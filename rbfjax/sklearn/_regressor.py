"""The estimator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any, Literal, Self, overload

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from rbfjax._core.kernels.radial import KernelLike
from rbfjax._core.programs.platform import default_platform
from rbfjax._eager.layout.repeats import merge_repeats
from rbfjax._eager.running.room import require_room
from rbfjax._fit import fit
from rbfjax._fitting.posteriors.base import Posterior
from rbfjax._fitting.solvers.factorize import factorize
from rbfjax._host.progress import progress_bar
from rbfjax._inputs.arrays import rows_where
from rbfjax._inputs.labels import columns_of
from rbfjax._inputs.problem import pose
from rbfjax._models.labelled import with_columns_in_order
from rbfjax._models.local.model import Local
from rbfjax._posterior import posterior
from rbfjax.sklearn._weights import check_weights, choose_weighted, fit_weighted, pooled

_MADE_ON_REQUEST = ("_deviation", "_posterior")


class RBFRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Interpolation or smoothing by radial basis functions, in float64 whatever JAX is set to.

    The options are those of `rbfjax.fit`, whose `score` is `scoring` here.

    Attributes:
        model_: The fitted `rbfjax.Model`. Call it, or differentiate it, under `jax.enable_x64`.
        kernel_: As given, or as chosen for "auto". So too `epsilon_`, `smoothing_` and `scale_`.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.

    >>> regressor = RBFRegressor(kernel="linear").fit([[0.0], [1.0], [2.0]], [0.0, 2.0, 0.0])
    >>> mean, std = regressor.predict([[0.5]], return_std=True)
    >>> print(mean.round(2), std.round(2))
    [1.] [1.]
    """

    def __init__(
        self,
        kernel: KernelLike = "thin_plate_spline",
        *,
        epsilon: ArrayLike | str | None = None,
        degree: int | None = None,
        smoothing: ArrayLike | str = 0.0,
        centers: ArrayLike | None = None,
        method: str = "auto",
        scale: ArrayLike | str | None = None,
        missing: str = "raise",
        scoring: ArrayLike | str = "likelihood",
        progress: bool = False,
    ) -> None:
        self.kernel = kernel
        self.epsilon = epsilon
        self.degree = degree
        self.smoothing = smoothing
        self.centers = centers
        self.method = method
        self.scale = scale
        self.missing = missing
        self.scoring = scoring
        self.progress = progress

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit values y, (n,) or (n, outputs), at points X (n, d).

        A row of weight w counts as w copies of it: its smoothing is divided by w, and 0 leaves it
        out. An exact fit passes through every other row, whatever its weight.
        """
        checks = self._array_checks() | {"copy": True}
        points, values = validate_data(
            self, X, y, validate_separately=(checks, checks | {"ensure_2d": False})
        )
        check_consistent_length(points, values)
        options = with_columns_in_order(self.get_params(deep=False), columns_of(X))
        options["score"] = options.pop("scoring")
        weights = np.ones(len(points))
        with _in_float64(), progress_bar("fitting", show=options.pop("progress")):
            if sample_weight is None:
                self.model_ = fit(points, values, **options)
            else:
                weights = check_weights(sample_weight, len(points))
                options |= choose_weighted(points, values, weights, options)
                self.model_ = fit_weighted(points, values, weights, options)

        self.kernel_ = self.model_.kernel
        self.epsilon_ = _plain(self.model_.epsilon)
        self.scale_ = None if self.model_.scale is None else _plain(self.model_.scale)
        smoothing = options["smoothing"]
        self.smoothing_ = _plain(self.model_.smoothing if isinstance(smoothing, str) else smoothing)
        self._samples = points, values, weights
        for name in _MADE_ON_REQUEST:
            self.__dict__.pop(name, None)
        return self

    @overload
    def predict(
        self, X: ArrayLike, return_std: Literal[False] = False, return_cov: Literal[False] = False
    ) -> np.ndarray: ...

    @overload
    def predict(
        self, X: ArrayLike, return_std: Literal[True], return_cov: Literal[False] = False
    ) -> tuple[np.ndarray, np.ndarray]: ...

    @overload
    def predict(
        self, X: ArrayLike, return_std: Literal[False] = False, *, return_cov: Literal[True]
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def predict(
        self, X: ArrayLike, return_std: bool = False, return_cov: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The values at points X (m, d), and on request their uncertainty, without the noise.

        `return_std` adds the standard deviations, and `return_cov` the covariance, (m, m) or
        (m, m, outputs). The first request for each costs about as much as a fit.
        """
        if return_std and return_cov:
            raise ValueError("return_std and return_cov exclude each other; ask for one of them")
        points = self._queries(X)
        with _in_float64():
            mean = np.array(self.model_(points))
            if return_cov:
                return mean, np.array(self._posterior.covariance(points))
            return (mean, np.array(self._deviation(points))) if return_std else mean

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> np.ndarray:
        """Joint samples at points X (m, d): (m, n_samples), or (m, outputs, n_samples).

        `random_state` is a seed, a `numpy.random.RandomState` or None.
        """
        points, seed = self._queries(X), check_random_state(random_state).randint(2**31 - 1)
        with _in_float64():
            samples = self._posterior.sample(jax.random.key(seed), points, n_samples)
            return np.moveaxis(np.array(samples), 0, -1)

    def _queries(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self, "model_")
        return validate_data(self, X, reset=False, **self._array_checks())

    @cached_property
    def _deviation(self) -> Callable[[np.ndarray], jax.Array]:
        """The standard deviation as a function of points."""
        points, values, options = self._fitted("return_std")
        method = "local" if isinstance(self.model_, Local) else "auto"
        return partial(
            factorize(points, epsilon=self.epsilon_, method=method, **options).std, y=values
        )

    @cached_property
    def _posterior(self) -> Posterior:
        points, values, options = self._fitted("return_cov or sample_y")
        what = f"a joint distribution given {len(points):,} points"
        require_room(len(points), points.dtype, 3, what, "use return_std, or fit fewer points")
        # Copies of a row then count as its weight does.
        merged = merge_repeats(pose(points, values, **options))
        options["smoothing"] = merged.smoothing
        return posterior(merged.x, merged.y, epsilon=self.epsilon_, method="dense", **options)

    def _fitted(self, purpose: str) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """The rows that were fitted, and the options that they were posed with."""
        if self.centers is not None:
            raise ValueError(f"{purpose} needs a centre on every point; leave out centers=")
        points, values, weights = self._samples
        used = (weights > 0) & ~rows_where(np.isnan(points)) & ~rows_where(np.isnan(values))
        smoothing = np.broadcast_to(self.smoothing_, len(points))[used] / weights[used]
        options = {
            "kernel": self.kernel_,
            "degree": self.model_.degree,
            "smoothing": smoothing if np.ptp(smoothing) else smoothing[0],
            "scale": self.scale_,
        }
        values = values if smoothing.any() else pooled(points, values, weights)
        return points[used], values[used], options

    def _array_checks(self) -> dict[str, object]:
        finite = "allow-nan" if self.missing == "drop" else True
        return {"dtype": np.float64, "ensure_all_finite": finite}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in super().__getstate__().items() if k not in _MADE_ON_REQUEST}
        if "model_" in state:
            # Unpickled whole without x64, a model would come back in float32.
            leaves, structure = jax.tree.flatten(self.model_)
            state["model_"] = [np.asarray(leaf) for leaf in leaves], structure
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "model_" in state:
            leaves, structure = state["model_"]
            with _in_float64():
                self.model_ = jax.tree.unflatten(structure, jax.device_put(leaves))


@contextmanager
def _in_float64() -> Iterator[None]:
    """A TPU has none, so there the work goes to the CPU."""
    is_tpu = default_platform() == "tpu"
    placing = jax.default_device(jax.local_devices(backend="cpu")[0]) if is_tpu else nullcontext()
    with jax.enable_x64(True), placing:
        yield


def _plain(numbers: ArrayLike) -> np.ndarray:
    """On the host, and a scalar if it is one number."""
    return np.array(numbers, float)[()]
