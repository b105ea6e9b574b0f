"""The table of a local model's patches."""

from dataclasses import dataclass

import jax
from jax import Array

from rbfjax._core.arrays.picking import pick
from rbfjax._core.programs.split import Split, join_tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Patches:
    """Small dense fits, one a row. Spare rows, which keep shapes alike between fits, are zero."""

    keys: Array  # (p, 1 + d): the level, counted from 1, and the node.
    anchors: Array  # (p, d): where the node lies.
    anchor_residues: Array | None
    centers: Array  # (p, d, k), as offsets from the anchor.
    weights: Array  # (p, columns, k)
    tails: Array  # (p, terms, columns), in stretched offsets from the anchor.
    standalone: Array  # (p,): 1 or 0.


def read_rows(table: Array | Split, rows: Array) -> Array:
    """Some rows of one of the patches' arrays."""
    return join_tree(jax.tree.map(lambda part: pick(part, rows), table))
