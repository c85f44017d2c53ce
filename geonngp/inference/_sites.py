"""From the locations of rows to the sites of the graph."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from geonngp._errors import InputError, Notes, whole
from geonngp._types import Array
from geonngp.model._options import Options
from geonngp.model.data._locations import merge_locations, with_along
from geonngp.nngp._graph import Graph, build_graph
from geonngp.nngp._search import unique_rows

MAX_SITES = 20_000_000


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


def lay_out(
    points: Array,
    reference: Array | None,
    options: Options,
    planar: bool,
    spatial: bool,
    notes: Notes,
    axis_scale: float | None = None,
) -> Layout:
    """Merge the points into sites and build their graph.

    With an ``axis_scale``, the last axis is not of space, and one unit on it counts as that distance.
    """
    places = points if axis_scale is None else points[:, :-1]
    sites, site = merge_locations(places if reference is None else np.vstack([places, reference]), planar)
    site, chosen = site[: len(points)], np.unique(site[len(points) :])
    observed = sites[np.unique(site)]
    if not spatial:
        return Layout(single_site(), np.zeros(len(points), int), 1.0, 1.0)
    if len(observed) < 3:
        raise InputError(f"The rows lie at only {len(observed)} places. Check the coordinates, or use varying=[].")
    if len(observed) < len(points) and not options.structure.revisited:
        notes.note(f"The {len(points):,} observations lie at {len(observed):,} distinct sites.")
    some = observed[:: len(observed) // 20_000 + 1]
    spacing = float(np.median(cKDTree(observed, balanced_tree=False).query(some, 2)[0][:, 1]))
    # Twice the greatest distance from the middle does not change when the points are rotated.
    extent = 2 * float(np.linalg.norm(observed - observed.mean(axis=0), axis=1).max())

    leaves = None
    if axis_scale is not None:
        sites, _, site = unique_rows(with_along(sites[site], points[:, -1]))
    elif options.structure.noisy:  # their nugget lets every row be a site of its own
        sites, site = sites[site], np.arange(len(site))
    elif reference is not None:
        order = np.concatenate([chosen, np.setdiff1d(np.arange(len(sites)), chosen)])
        sites, leaves, site = sites[chosen], sites[order[len(chosen) :]], np.argsort(order)[site]
    graph, position = build_graph(
        sites,
        options.neighbors,
        options.ordering,
        options.neighbor_rule,
        leaves=leaves,
        seed=options.seed,
        axis_scale=axis_scale,
    )
    return Layout(graph, position[site], spacing, extent)


def single_site() -> Graph:
    """Return the graph of a model without a surface."""
    return Graph(np.zeros((1, 2)), np.zeros((1, 1), np.uint32), np.zeros(1, np.int32), np.zeros(1, int), 1)
