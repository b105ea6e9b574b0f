"""Neighbour search on the host."""

from typing import Any

import numpy as np

from rbfjax._host.limits import count_cores


def search_tree(points: np.ndarray) -> Any:
    """A k-d tree of the kind that is quickest to build, since most serve few queries."""
    from scipy.spatial import KDTree

    return KDTree(points, leafsize=24, balanced_tree=False, compact_nodes=False)


def workers_for(queries: Any, neighbours: int = 1) -> int:
    """All cores, unless starting threads would take longer than the search."""
    return count_cores() if len(queries) * (1 + neighbours // 4) >= 2048 else 1
