"""Replacing groups of rows by their means, which for points at one place changes no fit."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rbfjax._core.arrays.library import EitherArray, add_at, library_for
from rbfjax._core.arrays.rows import filled
from rbfjax._core.programs.tracing import is_traced
from rbfjax._inputs.problem import Problem


class Merging(NamedTuple):
    groups: EitherArray  # (n,): the group of each row,
    shares: EitherArray  # (n,): and what it counts for there.
    first: EitherArray  # (m,): a row of each group.

    def total(self, array: EitherArray) -> EitherArray:
        return add_at(
            np.zeros((len(self.first), *array.shape[1:]), array.dtype), self.groups, array
        )

    def mean(self, array: EitherArray) -> EitherArray:
        # Averaging offsets keeps a group of equal entries exactly as it was.
        array = library_for(array, *self).asarray(array)
        shares = self.shares.reshape(-1, *(1,) * (array.ndim - 1))
        offsets = (array - array[self.first][self.groups]) * shares
        return array[self.first] + self.total(offsets).astype(array.dtype)


def merging_of(problem: Problem, groups: np.ndarray) -> tuple[Merging, EitherArray, EitherArray]:
    """How the values merge, and the groups' smoothing and which of them are kept.

    A point counts by 1 / smoothing, so in a group that has exact points only those count.
    """
    groups, first = groups.astype(np.int32), np.unique(groups, return_index=True)[1]
    evenly = Merging(groups, 1 / np.bincount(groups)[groups], first.astype(np.int32))
    total, kept = evenly.total, problem.kept
    counts: EitherArray = np.ones(len(groups))
    if kept is not None:
        # A group with no row kept is left out in its turn, so any of its rows may stand for it.
        counts = kept.astype(problem.dtype)
        kept = total(counts) > 0
        counts = jnp.where(kept[groups], counts, 1)
    if problem.smoothing.ndim == 0:
        is_exact = not is_traced(problem.smoothing) and problem.smoothing == 0
        shares = counts / total(counts)[groups]
        smoothing = problem.smoothing if is_exact else problem.smoothing / total(counts)
    else:
        where = library_for(problem.smoothing, counts).where
        exact = where(problem.smoothing == 0, counts, 0)
        has_exact = total(exact) > 0
        trust = counts / where(problem.smoothing == 0, 1, problem.smoothing)
        trust = where(has_exact[groups], exact, trust)
        shares, smoothing = trust / total(trust)[groups], where(has_exact, 0, 1 / total(trust))
    return evenly._replace(shares=shares), smoothing, kept


def merge_groups(problem: Problem, groups: np.ndarray) -> Problem:
    merging, smoothing, kept = merging_of(problem, groups)
    # The points must stay in sight.
    evenly = merging._replace(shares=1 / np.bincount(groups)[groups])
    return replace(
        problem,
        x=(evenly if is_traced(merging) else merging).mean(problem.x),
        y=filled(merging.mean(problem.y), kept),
        smoothing=filled(smoothing, kept) if smoothing.ndim else smoothing,
        rows=problem.rows[merging.first],
        kept=kept,
    )
