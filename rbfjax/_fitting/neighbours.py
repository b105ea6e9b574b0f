"""Neighbour search on the host."""

from typing import Any

import numpy as np


def search_tree(points: np.ndarray) -> Any:
    """A k-d tree of the kind that is quickest to build, since most serve few queries."""
    from scipy.spatial import KDTree

    return KDTree(points, leafsize=24, balanced_tree=False, compact_nodes=False)


def workers_for(queries: Any) -> int:
    """All cores, unless starting threads would take longer than the search."""
    return -1 if len(queries) >= 2048 else 1
