"""From the locations of rows to the sites of the graph."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from geonngp._errors import InputError, Notes, whole
from geonngp._types import Array
from geonngp.fitting._settings import Settings
from geonngp.process._graph import Graph, build_graph
from geonngp.process._search import unique_rows

MAX_SITES = 20_000_000
_SAME_METRES, _SAME_SHARE = 0.01, 1e-6  # locations closer than this, or than this share of a planar extent, are one
_LINKS = 4


@dataclass(frozen=True)
class ReferenceGrid:
    """A reference set of about ``n`` points, on a square lattice over the data's bounding box."""

    n: int

    def __post_init__(self) -> None:
        whole(self.n, "ReferenceGrid's n", 4, MAX_SITES)


class Layout(NamedTuple):
    graph: Graph
    site: Array  # of each row
    spacing: float
    extent: float


def lattice(grid: ReferenceGrid, points: Array) -> Array:
    low, sides = points.min(axis=0), np.ptp(points, axis=0)
    step = max(np.sqrt(sides.prod() / grid.n), sides.max() / grid.n, 1e-300)
    counts = np.maximum(np.round(sides / step), 1).astype(int)
    axes = (start + side * (np.arange(count) + 0.5) / count for start, side, count in zip(low, sides, counts))
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)


def merge_locations(points: Array, planar: bool) -> tuple[Array, Array]:
    """The distinct sites, and the site of each point."""
    distinct, _, inverse = unique_rows(points)
    extent, n = float(np.linalg.norm(np.ptp(distinct, axis=0))), len(distinct)
    tolerance = _SAME_SHARE * extent if planar else min(_SAME_METRES, 100 * _SAME_SHARE * extent)
    near = cKDTree(distinct, balanced_tree=False).query(distinct, _LINKS, distance_upper_bound=tolerance)[1]
    rows, slots = np.nonzero(near < n)
    groups = connected_components(
        sparse.coo_array((np.ones(len(rows)), (rows, near[rows, slots])), shape=(n, n)), False
    )[1]
    return distinct[np.unique(groups, return_index=True)[1]], groups[inverse]


def with_along(points: Array, along: Array | None) -> Array:
    return points if along is None else np.column_stack([points, along])


def lay_out(
    points: Array,
    reference: Array | None,
    settings: Settings,
    planar: bool,
    spatial: bool,
    notes: Notes,
    pace: float | None = None,
) -> Layout:
    """With a ``pace``, the points' last axis is not of space, and one unit on it counts as that distance."""
    places = points if pace is None else points[:, :-1]
    sites, site = merge_locations(places if reference is None else np.vstack([places, reference]), planar)
    site, chosen = site[: len(points)], np.unique(site[len(points) :])
    observed = sites[np.unique(site)]
    if not spatial:
        return Layout(single_site(), np.zeros(len(points), int), 1.0, 1.0)
    if len(observed) < 3:
        raise InputError(f"The rows lie at only {len(observed)} places. Check the coordinates, or use varying=[].")
    if len(observed) < len(points) and not settings.structure.revisited:
        notes.note(f"The {len(points):,} observations lie at {len(observed):,} distinct sites.")
    some = observed[:: len(observed) // 20_000 + 1]
    spacing = float(np.median(cKDTree(observed, balanced_tree=False).query(some, 2)[0][:, 1]))
    # Twice the greatest distance from the middle does not change when the points are rotated.
    extent = 2 * float(np.linalg.norm(observed - observed.mean(axis=0), axis=1).max())

    leaves = None
    if pace is not None:
        sites, _, site = unique_rows(with_along(sites[site], points[:, -1]))
    elif settings.structure.noisy:  # their nugget lets every row be a site of its own
        sites, site = sites[site], np.arange(len(site))
    elif reference is not None:
        order = np.concatenate([chosen, np.setdiff1d(np.arange(len(sites)), chosen)])
        sites, leaves, site = sites[chosen], sites[order[len(chosen) :]], np.argsort(order)[site]
    graph, position = build_graph(
        sites,
        settings.neighbors,
        settings.ordering,
        settings.neighbor_rule,
        leaves=leaves,
        seed=settings.seed,
        pace=pace,
    )
    return Layout(graph, position[site], spacing, extent)


def single_site() -> Graph:
    """The graph of a model without a surface."""
    return Graph(np.zeros((1, 2)), np.zeros((1, 1), np.uint32), np.zeros(1, np.int32), np.zeros(1, int), 1)
