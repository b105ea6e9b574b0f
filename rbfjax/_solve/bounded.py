"""The fit within bounds: the plain fit to the data and to those bounds that it touches."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.library import constant, matmul
from rbfjax._core.arrays.rows import filled
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.systems.interior import Contacts, find_contacts
from rbfjax._models.status import Status
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.dense import Factorization
from rbfjax._solve.setting import Setting, tolerance


@tuned_jit("sizes", work="solves")
def solve_bounded(setting: Setting, values: Array, bounds: Array, sizes: tuple[int, ...]) -> Dense:
    """A row with a finite bound (n, 2) asks only for that, and its value is one that meets it.

    The search runs in the first of `sizes` that holds all such rows.
    """
    given, values = values, values.reshape(-1)
    kept = jnp.ones_like(values) if setting.kept is None else setting.kept
    is_bound = jnp.isfinite(bounds).any(1) & (kept > 0)
    bounds = jnp.where(is_bound[:, None], bounds, jnp.array([-jnp.inf, jnp.inf], bounds.dtype))
    setting = replace(setting, smoothing=jnp.where(is_bound, 0, setting.smoothing), kept=kept)
    inputs = jax.tree.map(constant, (setting, values, bounds, is_bound))
    (smoothest, (at_low, at_high), is_settled), is_loose = _search(sizes, *inputs)

    free = jnp.where(is_bound & is_settled, smoothest, values)
    targets = jnp.where(at_low, bounds[:, 0], jnp.where(at_high, bounds[:, 1], free))
    # If many polynomials fit between the bounds, the one that the search came to is taken.
    targets = jnp.where(is_loose, free.clip(*bounds.T), targets)
    counts = ~is_bound | at_low | at_high | is_loose
    model = Factorization.of(replace(setting, kept=kept * counts)).fit(targets.reshape(given.shape))

    fixed, points, targets = jax.tree.map(constant, (model, setting.points, targets))
    reached = fixed._jet(points, 0, False)[0].reshape(-1)
    # A bound need be met no more closely than rounding lets the data be.
    room = 4 * abs(kept * counts * (setting.smoothing == 0) * (reached - targets)).max()
    room += tolerance(filled(targets, kept)[:, None], setting.degree)[0]
    is_met = ((bounds[:, 0] - room <= reached) & (reached <= bounds[:, 1] + room)).all()
    is_met &= model.code < Status.INACCURATE
    code = jnp.where(is_settled & is_met, model.code, Status.UNSETTLED.value)
    is_valid = setting.is_valid(values)
    return replace(model, code=jnp.where(is_valid, code, Status.BAD_INPUT.value))


def _search(
    sizes: tuple[int, ...], setting: Setting, values: Array, bounds: Array, is_bound: Array
) -> tuple[Contacts, Array]:
    """The contacts, and whether they and the data leave some polynomial open."""
    assert setting.kept is not None
    order = jnp.argsort(is_bound, stable=True)
    kept, values, bounds = setting.kept[order], values[order], bounds[order]
    points, smoothing = setting.points.at(order), setting.smoothing[order]
    setting = replace(setting, points=points, smoothing=smoothing, kept=kept)
    system = Factorization.of(setting, "cholesky").system

    middle = (values * kept).sum() / kept.sum() if setting.degree >= 0 else 0
    spread = abs((values - middle) * kept).max()
    spread = jnp.where(spread > 0, spread, 1)
    searches = [partial(find_contacts, size=size) for size in sizes]
    units = (values - middle) / spread * kept, (bounds.T - middle) / spread
    found = lax.switch((is_bound.sum() > jnp.array(sizes)).sum(), searches, system, *units)

    held = system.basis * (~is_bound[order] | found.touches.any(0))[:, None]
    pivots = jnp.linalg.cholesky(matmul(held.T, held) + jnp.diag(system.dropped)).diagonal()
    is_loose = ~(pivots**2 > len(values) * jnp.finfo(values.dtype).eps).all()
    back = jnp.argsort(order)
    smoothest = found.values[back] * spread + middle
    return Contacts(smoothest, found.touches[:, back], found.is_settled), is_loose
