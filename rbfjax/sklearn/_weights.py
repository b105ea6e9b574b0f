"""Sample weights in the terms of `fit`: a row of weight w counts as w copies of it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._choosing.search import with_choices
from rbfjax._eager.layout.repeats import label_rows
from rbfjax._fit import fit
from rbfjax._inputs.arrays import as_array, name_rows, require_finite
from rbfjax._inputs.options import automatic, check_smoothing
from rbfjax._inputs.request import requested
from rbfjax._models.model import Model

# Smoothing that rounding hides, but whose ratios between rows still weigh their errors.
_VANISHING = 1e-100


def check_weights(sample_weight: ArrayLike, count: int) -> np.ndarray:
    weights = as_array("sample_weight", sample_weight).astype(float)
    if weights.shape not in ((), (count,)):
        raise ValueError(f"sample_weight must have shape ({count},), not {weights.shape}")
    require_finite("sample_weight", weights)
    weights = np.broadcast_to(weights, count)
    if (weights < 0).any():
        rows = name_rows(np.flatnonzero(weights < 0))
        raise ValueError(f"sample_weight is negative in {rows}; give weights of zero or more")
    if not weights.any():
        raise ValueError("sample_weight is zero in every row; give some row a positive weight")
    return weights


def choose_weighted(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, options: dict[str, Any]
) -> dict[str, Any]:
    """Those of `fit`'s options that are "auto", as chosen. Smoothing is for a row of weight 1."""
    if not (asked := automatic(options)):
        return {}
    given = {name: option for name, option in options.items() if name != "method"}
    if "smoothing" not in asked:
        given["smoothing"] = _smoothing_of_rows(weights, options)
    chosen = with_choices(requested(x, _masked(y, weights), **given), weights)
    return {name: getattr(chosen if name == "epsilon" else chosen.problem, name) for name in asked}


def fit_weighted(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, options: dict[str, Any]
) -> Model:
    smoothing = _smoothing_of_rows(weights, options)
    values = y if smoothing.any() else pooled(x, y, weights)
    options = options | {"smoothing": smoothing}
    return fit(x, _masked(values, weights), **options)


def pooled(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each value replaced by the weighted mean of those at its point, for an exact fit to meet."""
    columns = y.reshape(len(y), -1)
    groups, is_known = label_rows(x), ~np.isnan(columns) & (weights[:, None] > 0)
    if groups.max() + 1 == len(x):
        return y
    shares = np.where(is_known, weights[:, None], 0)
    sums, totals = np.zeros((2, *columns.shape))
    np.add.at(sums, groups, shares * np.nan_to_num(columns))
    np.add.at(totals, groups, shares)
    means = np.divide(sums[groups], totals[groups], out=columns.copy(), where=is_known)
    return means.reshape(y.shape)


def _smoothing_of_rows(weights: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    smoothing = check_smoothing(options["smoothing"], len(weights))
    if not smoothing.any() and options["centers"] is None:
        return smoothing
    return (smoothing if smoothing.any() else _VANISHING) / np.where(weights > 0, weights, 1)


def _masked(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Masking the rows of no weight, unlike deleting them, keeps the others' numbers."""
    return np.ma.masked_array(y, np.broadcast_to(weights == 0, y.shape[::-1]).T)
