"""Fitting every level of a local model in one loop, which compiles once however many there are."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.rows import out_of_blocks
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.platform import by_platform, lowering_for
from rbfjax._core.programs.sharding import across_mesh, count_devices
from rbfjax._models.local.level import untouched
from rbfjax._models.local.model import Local
from rbfjax._solve.patches import PatchData, PatchFits, Shared, solve_patches

_PATCHES_ON_A_CPU, _PATCHES_ON_AN_ACCELERATOR = 256, 4096
_PROBES_AT_ONCE = 2**15


class Steps(NamedTuple):
    """An entry for each level."""

    depth: EitherArray  # Counted from 0.
    radius: EitherArray
    start: EitherArray  # Its first row in the table of patches,
    count: EitherArray  # and how many it has.
    awaited: EitherArray  # How many of the probes finer levels still need.


class Schedule(NamedTuple):
    """What each patch is fitted to. A probe is a point where some patch corrects coarser levels."""

    steps: Steps
    probes: EitherArray  # (m,): their rows, with those that are needed longest first.
    places: Points  # (m, d)
    entries: EitherArray  # (m,): the depth at which each is admitted; -1 for the top.
    sources: EitherArray  # (p, k): rows of the values, then of what is left at the probes, then 0.
    is_used: EitherArray  # (p, k)
    degrees: EitherArray  # (p,)


@tuned_jit("degree", "most_patches", work="solves")
def solve_levels(
    blank: Local,
    schedule: Schedule,
    values: Array,
    smoothing: Array,
    degree: int,
    most_patches: int,
) -> PatchFits:
    """The whole table's weights and tails for values (n, columns), and each level's misfits.

    `most_patches` is the count at the level that has most.
    """
    # Or the compiler would work out, slowly, all that follows from constants.
    schedule, centers = lax.optimization_barrier((schedule, blank.patches.centers))
    power = find_kernel(blank.kernel).power or 0
    wanted, at_probes = values[schedule.probes], smoothing[schedule.probes]
    smoothing = jnp.concatenate([smoothing, at_probes, jnp.zeros_like(smoothing[:1])])

    def fit_level(step: Steps, left: Array) -> PatchFits:
        # What smoothing has left at a settled point is meant to stay.
        is_kept = (schedule.entries < step.depth) & (at_probes > 0)
        left = jnp.where(is_kept[:, None], 0, left)
        targets = jnp.concatenate([values, left, jnp.zeros_like(values[:1])])
        shared = Shared(blank.epsilons[step.depth], step.radius, blank.scale)
        shrink = (blank.epsilon * step.radius) ** -power

        def of_batch(numbers: Array) -> PatchFits:
            rows = step.start + numbers
            sources = schedule.sources[rows]
            given = targets[sources], smoothing[sources] * shrink
            data = PatchData(centers[rows], *given, schedule.is_used[rows], schedule.degrees[rows])
            return across_mesh(lambda *both: solve_patches(blank.kernel, degree, *both))(
                shared, data
            )

        def in_batches(size: int) -> PatchFits:
            return _for_the_first(step.count, of_batch, most_patches, size, count_devices())

        return by_platform(
            cpu=lowering_for("cpu")(partial(in_batches, _PATCHES_ON_A_CPU)),
            other=partial(in_batches, _PATCHES_ON_AN_ACCELERATOR),
        )

    def advance(state: tuple[Array, Array, Array], step: Steps) -> tuple[Any, Array]:
        weights, tails, fitted = state
        fits = fit_level(step, wanted - fitted)
        numbers = jnp.arange(len(fits.weights), dtype=jnp.int32)
        rows = jnp.where(numbers < step.count, step.start + numbers, len(weights) + numbers)
        weights, tails = (
            table.at[rows].set(part, mode="drop", unique_indices=True)
            for table, part in ((weights, fits.weights), (tails, fits.tails))
        )
        table = replace(blank.patches, centers=centers, weights=weights, tails=tails)
        level = replace(blank, patches=table)._level(step.depth)

        def refined(numbers: Array) -> Array:
            queries = schedule.places.at(numbers)
            (own,), (share,) = level.add(queries, untouched(queries.rounded, values.shape[1], 0))
            return own + share * fitted[numbers]

        if len(fitted):
            fitted = _for_the_first(step.awaited, refined, len(fitted), _PROBES_AT_ONCE)
        return (weights, tails, fitted), fits.misfits.max(0)

    coarse = blank.top._jet(schedule.places, 0, True)[0] if len(wanted) else wanted
    start = blank.patches.weights, blank.patches.tails, coarse
    (weights, tails, _), misfits = lax.scan(advance, start, schedule.steps)
    return PatchFits(weights, tails, misfits)


def _for_the_first(
    count: Array, function: Callable[[Array], Any], total: int, size: int, devices: int = 1
) -> Any:
    """`function` of the numbers below `count`, `size` a device at once, padded to `total` rows."""
    batches = -(-total // (size * devices))
    size = -(-total // (batches * devices)) * devices
    function = jax.jit(function)  # Traced once, for its shapes and for the branch.

    def skip(numbers: Array) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, numbers))

    def of_batch(first: Array) -> Any:
        numbers = jnp.minimum(first + jnp.arange(size, dtype=jnp.int32), count - 1)
        return lax.cond(first < count, function, skip, numbers)

    firsts = size * jnp.arange(batches, dtype=jnp.int32)
    results = lax.map(jax.checkpoint(of_batch, prevent_cse=False), firsts)
    return out_of_blocks(results, total)
