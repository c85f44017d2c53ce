"""Which rows lie at one site."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from geonngp._types import Array
from geonngp.nngp._search import unique_rows

_SAME_METRES, _SAME_FRACTION = 0.01, 1e-6  # locations closer than this, or than this share of a planar extent, are one
_LINKS = 4


def merge_locations(points: Array, planar: bool) -> tuple[Array, Array]:
    """Return the distinct sites, and the site of each point."""
    distinct, _, inverse = unique_rows(points)
    extent, n = float(np.linalg.norm(np.ptp(distinct, axis=0))), len(distinct)
    tolerance = _SAME_FRACTION * extent if planar else min(_SAME_METRES, 100 * _SAME_FRACTION * extent)
    near = cKDTree(distinct, balanced_tree=False).query(distinct, _LINKS, distance_upper_bound=tolerance)[1]
    rows, slots = np.nonzero(near < n)
    groups = connected_components(
        sparse.coo_array((np.ones(len(rows)), (rows, near[rows, slots])), shape=(n, n)), False
    )[1]
    return distinct[np.unique(groups, return_index=True)[1]], groups[inverse]


def with_along(points: Array, along: Array | None) -> Array:
    return points if along is None else np.column_stack([points, along])
