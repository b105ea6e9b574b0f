"""The front door for fitting. Data go one way: checked and posed, options chosen, solved."""

from typing import Literal, Unpack, overload

from numpy.typing import ArrayLike

from rbfjax._choosing.retreat import solved_with_care
from rbfjax._choosing.search import with_choices
from rbfjax._core.kernels.radial import KernelLike
from rbfjax._eager.running.placing import mesh_of
from rbfjax._eager.running.reporting import reported
from rbfjax._host.progress import progress_bar
from rbfjax._inputs.bounds import requested_within
from rbfjax._inputs.request import BoundedOptions, CommonOptions
from rbfjax._models.labelled import by_label
from rbfjax._models.local.model import Local
from rbfjax._models.sums.dense import Dense


@overload
def fit(
    x: ArrayLike,
    y: ArrayLike,
    *,
    method: Literal["dense", "iterative", "lstsq"],
    centers: ArrayLike | None = None,
    **options: Unpack[CommonOptions],
) -> Dense: ...
@overload
def fit(
    x: ArrayLike, y: ArrayLike, *, centers: ArrayLike, **options: Unpack[CommonOptions]
) -> Dense: ...
@overload
def fit(x: ArrayLike, y: ArrayLike, **options: Unpack[BoundedOptions]) -> Dense | Local: ...
@by_label
def fit(
    x: ArrayLike,
    y: ArrayLike,
    *,
    kernel: KernelLike = "thin_plate_spline",
    epsilon: ArrayLike | str | None = None,
    degree: int | None = None,
    smoothing: ArrayLike | str = 0.0,
    centers: ArrayLike | None = None,
    method: str = "auto",
    scale: ArrayLike | str | None = None,
    missing: str = "raise",
    where: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    score: ArrayLike | str = "likelihood",
    progress: bool = False,
) -> Dense | Local:
    """Fit a smooth function to values y (n, *out) at points x (n, d), or (n,) in one dimension.

    Args:
        x: The points. Give map coordinates as float64 NumPy arrays, even when JAX is in float32.
        y: The values, real or complex.
        kernel: A kernel's name, or a JAX function of the distance times `epsilon`.
        epsilon: The inverse width. By default it follows from the spacing of the points, or is 1
            for scale-free kernels. With `centers`, it may be one a centre.
        degree: Of the polynomial added to the sum; -1 for none. By default, the kernel's own.
        smoothing: Added to the diagonal: one number, or one a point. 0 passes through the data.
        centers: Other centres (m, d) than the points, fitted by least squares.
        method: "dense" for the exact global solve, "iterative" for the same without its matrix,
            "lstsq" for its pseudo-inverse, "local" for smoothly blended local fits at a cost
            linear in n. "auto" is dense up to 2,000 points and local above, where local applies;
            otherwise dense while its matrix fits, and then iterative.
        scale: Divides each axis before distances are taken: (d,), or a (d, d) matrix.
        missing: "drop" leaves out rows that hold NaN. Masked rows are always left out.
        where: Which rows to fit, (n,) booleans. It may be traced, so that a buffer of a fixed
            size can hold more or fewer points under `jax.jit`. The other rows may hold NaN.
        lower: One number, or one a point. Where y is NaN, the model is at least this, whatever the
            smoothing. The result is the smoothest such model, and is always a dense one.
        upper: Likewise, the most that the model may be. NaN or infinity means no bound.
        score: Any of `kernel`, `epsilon`, `smoothing` and `scale` may be "auto", outside `jax.jit`.
            It is then chosen by restricted "likelihood", by leave-one-out error ("loo"), or by
            the error over folds from `make_folds`, and can be read from the model.
        progress: Whether to show a bar with the share done and the time left.

    Returns:
        A model: an immutable pytree, called with points (..., d). Under `jax.jit` a failed fit
        cannot raise, so it gives NaN, and `model.status` says why.

    >>> model = fit([[0, 0], [1, 0], [0, 1], [1, 1]], [0.0, 1.0, 1.0, 3.0])
    >>> print(f"{model([0.5, 0.5]):.2f}")
    1.25
    """
    with progress_bar("fitting", show=progress), mesh_of(x, y):
        request = requested_within(
            x,
            y,
            kernel=kernel,
            epsilon=epsilon,
            degree=degree,
            smoothing=smoothing,
            centers=centers,
            method=method,
            scale=scale,
            missing=missing,
            where=where,
            lower=lower,
            upper=upper,
            score=score,
        )
        return reported(solved_with_care(with_choices(request)))
