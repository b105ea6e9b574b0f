"""Longitude and latitude on the whole sphere, fitted as points on a ball in three dimensions.

Straight distances through the ball keep every kernel definite, which great-circle ones do not.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rbfjax._arrays import as_points, name_rows
from rbfjax._fit import fit_problem, reported
from rbfjax._jets import Jet, jet_by_autodiff
from rbfjax._model import Model
from rbfjax._options import check_method
from rbfjax._points import HIGHEST, Points, is_traced
from rbfjax._polynomial import exponents
from rbfjax._select.search import automatic, fit_with_care, settle
from rbfjax._status import Status
from rbfjax._wrapper import Wrapper


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Spherical(Wrapper):
    """A function of (longitude, latitude) in degrees: `inner` at that point of the unit sphere."""

    inner: Model

    @property
    def dimension(self) -> int:
        return 2

    @property
    def bounds(self) -> np.ndarray:
        return np.array([-180.0, -90.0, 180.0, 90.0])

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        place = jet_by_autodiff(_on_sphere, queries.minus(0), order)
        inner = self.inner._jet(Points(place[0]), order, reversible)

        def contract(rule: str, *terms: Any) -> Any:
            return jnp.einsum(rule, *terms, precision=HIGHEST)

        jet = [inner[0]]
        if order >= 1:
            jet.append(contract("nci,nia->nca", inner[1], place[1]))
        if order >= 2:
            bend = contract("ncij,nia,njb->ncab", inner[2], place[1], place[1])
            jet.append(bend + contract("nci,niab->ncab", inner[1], place[2]))
        return tuple(jet)

    def _placed(self) -> Self:
        return replace(self, inner=self.inner._placed())


def fit_sphere(x: ArrayLike, y: ArrayLike, **options: Any) -> Spherical:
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
    method = check_method(options.pop("method", "auto"))
    fit_with = partial(fit_problem, centers=options.get("centers"), method=method)
    problem, epsilon = settle(points, y, **options)
    inner = fit_with_care(fit_with, problem, epsilon, automatic(options))
    is_degenerate = not is_traced(points, inner) and inner.status == Status.DEGENERATE
    if is_degenerate and _span_the_sphere(problem.x, inner.degree):
        inner = replace(inner, code=jnp.zeros_like(inner.code))
    return Spherical(reported(inner))


def _as_places(name: str, given: Any) -> Any:
    degrees = as_points(name, given, 2)
    if is_traced(degrees):
        return _on_sphere(degrees)
    beyond = np.flatnonzero((abs(degrees[:, 1]) > 90) | np.isinf(degrees[:, 0]))
    if len(beyond):
        raise ValueError(
            f"{name} is {degrees[beyond[0]].tolist()} in {name_rows(beyond)}, which is off the "
            "globe; give longitude first, then a latitude from -90 to 90 degrees"
        )
    places = _on_sphere(degrees)
    if np.ma.is_masked(given):
        return np.ma.array(
            places, mask=np.ma.getmaskarray(given).any(1, keepdims=True).repeat(3, 1)
        )
    return places


def _on_sphere(degrees: Any) -> Any:
    """Unit vectors (n, 3), exactly equal for every way to write a pole or the date line."""
    numpy: Any = np if isinstance(degrees, np.ndarray) else jnp
    longitude, latitude = degrees[:, 0], degrees[:, 1]
    longitude = numpy.radians(longitude - 360 * numpy.floor(longitude / 360 + 0.5))
    from_pole = 90 - numpy.where(latitude < 0, -latitude, latitude)
    across = numpy.sin(numpy.radians(from_pole)) * numpy.where(from_pole < 0, numpy.nan, 1)
    up = numpy.sin(numpy.radians(latitude))
    return numpy.stack([across * numpy.cos(longitude), across * numpy.sin(longitude), up], axis=1)


def _span_the_sphere(points: np.ndarray, degree: int) -> bool:
    """Whether the only terms lost are those that x² + y² + z² = 1 makes needless."""
    design = np.stack([(points**powers).prod(1) for powers in exponents(3, degree)], axis=1)
    return degree >= 2 and bool(np.linalg.matrix_rank(design) >= (degree + 1) ** 2)
