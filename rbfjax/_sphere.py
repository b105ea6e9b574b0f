"""The front door for data on a sphere."""

from dataclasses import replace
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from rbfjax._choosing.retreat import solved_with_care
from rbfjax._choosing.search import with_choices
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.kernels.polynomial import exponents
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.running.reporting import reported
from rbfjax._host.progress import progress_bar
from rbfjax._inputs.arrays import as_points, name_rows
from rbfjax._inputs.bounds import requested_within
from rbfjax._inputs.request import BoundedOptions
from rbfjax._models.labelled import by_label
from rbfjax._models.spherical import Spherical, on_sphere
from rbfjax._models.status import Status


@by_label
def fit_sphere(x: ArrayLike, y: ArrayLike, **options: Unpack[BoundedOptions]) -> Spherical:
    """Fit values y (n, *out) at x (n, 2), longitude then latitude in degrees, with no seam.

    `options` are those of `fit`, but for `scale`. Distances are chords of a sphere of radius 1, so
    `epsilon` is roughly per radian. The model is called with (longitude, latitude), and its
    derivatives are per degree.

    >>> x = [[0, 0], [90, 0], [180, 0], [-90, 0], [0, 90], [0, -90]]
    >>> model = fit_sphere(x, [1.0, 2.0, 3.0, 4.0, 5.0, 6.0])
    >>> print(f"{model([-180, 0]):.2f} {model([123, 90]):.2f}")
    3.00 5.00
    """
    if options.get("scale") is not None:
        raise ValueError("a sphere has no axes to scale; leave out scale=")
    points = _as_places("x", x)
    if options.get("centers") is not None:
        options["centers"] = _as_places("centers", options["centers"])
    with progress_bar("fitting", show=options.pop("progress", False)):
        request = requested_within(points, y, **options)
        inner = solved_with_care(with_choices(request))
    is_degenerate = not is_traced(points, inner) and inner.status == Status.DEGENERATE
    if is_degenerate and _span_the_sphere(request.problem.x, inner.degree):
        inner = replace(inner, code=jnp.zeros_like(inner.code))
    return Spherical(reported(inner))


def _as_places(name: str, given: EitherArray) -> EitherArray:
    degrees = as_points(name, given, 2)
    if is_traced(degrees):
        return on_sphere(degrees)
    beyond = np.flatnonzero((abs(degrees[:, 1]) > 90) | np.isinf(degrees[:, 0]))
    if len(beyond):
        raise ValueError(
            f"{name} is {degrees[beyond[0]].tolist()} in {name_rows(beyond)}, which is off the "
            "globe; give longitude first, then a latitude from -90 to 90 degrees"
        )
    places = on_sphere(degrees)
    if np.ma.is_masked(given):
        return np.ma.array(
            places, mask=np.ma.getmaskarray(given).any(1, keepdims=True).repeat(3, 1)
        )
    return places


def _span_the_sphere(points: np.ndarray, degree: int) -> bool:
    """Whether the only terms lost are those that x² + y² + z² = 1 makes needless."""
    design = np.stack([(points**powers).prod(1) for powers in exponents(3, degree)], axis=1)
    return degree >= 2 and bool(np.linalg.matrix_rank(design) >= (degree + 1) ** 2)
