"""The order of the sites, and the directed graph from each site to its neighbours among the earlier ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geonngp._errors import InputError, choice, whole
from geonngp._types import Array, Rng
from geonngp.nngp._jit import compiled
from geonngp.nngp._search import Search, build_tree, farthest_first, nearest, unique_rows
from geonngp.nngp._weights import Neighborhood

MAX_NEIGHBORS = 200  # a slot in a row of neighbours is stored in one byte
MAX_STEIN_SITES = 50_000  # the rule ranks all predecessors, which is quadratic
NEIGHBOR_RULES = ("nearest", "stein")
# Visits count in blocks if at least this share of them are returns, and if the neighbours can hold so many places of
# the usual size, and so many of the largest.
_RETURNS, _USUAL_PLACES, _LARGEST_PLACES = 0.2, 5, 3


def _maximin(points: Array, _: Rng) -> Array:
    start = np.argmin(((points - points.mean(axis=0)) ** 2).sum(axis=1))
    distances = np.full(len(points), 1e150)
    distances[start] = np.inf
    return farthest_first(build_tree(points), distances, len(points))


ORDERINGS: dict[str, Callable[[Array, Rng], Array]] = {
    "maximin": _maximin,
    "x": lambda points, _: np.argsort(points[:, 0], kind="stable"),
    "y": lambda points, _: np.argsort(points[:, 1], kind="stable"),
    "x+y": lambda points, _: np.argsort(points.sum(axis=1), kind="stable"),
    "random": lambda points, rng: rng.permutation(len(points)),
}


@dataclass(frozen=True)
class Graph:
    """Sites numbered so that neighbours come earlier and lie near in memory. Rows of neighbours are sorted.

    ``rank`` is a site's place in the statistical ordering. Ranks from ``reference_size`` up are leaves: observed sites
    outside the reference set, on which nothing depends.
    """

    coordinates: Array
    neighbors: Array
    counts: Array
    rank: Array
    reference_size: int

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def neighborhood(self) -> Neighborhood:
        return Neighborhood(self.coordinates, self.coordinates, self.neighbors, self.counts)

    def with_loose_sites(self, count: int) -> "Graph":
        """Add sites at the end, which have no neighbours and are none."""
        coordinates, neighbors = (np.pad(part, ((0, count), (0, 0))) for part in (self.coordinates, self.neighbors))
        rank = np.append(self.rank, len(self) + np.arange(count))
        return Graph(coordinates, neighbors, np.pad(self.counts, (0, count)), rank, self.reference_size)

    def prefix(self, count: int) -> tuple["Graph", Array]:
        """Return the graph on the first sites of the ordering, and each site's number in it, or -1."""
        kept = self.rank < count
        number = np.where(kept, np.cumsum(kept) - 1, -1)
        neighbors = np.maximum(number[self.neighbors[kept]], 0).astype(np.uint32)
        size = min(count, self.reference_size)
        return Graph(self.coordinates[kept], neighbors, self.counts[kept], self.rank[kept], size), number


def build_graph(
    reference: Array,
    neighbors: int,
    ordering: str = "maximin",
    rule: str = "nearest",
    *,
    leaves: Array | None = None,
    seed: int = 0,
    axis_scale: float | None = None,
) -> tuple[Graph, Array]:
    """Return the graph, and the number in it of each reference point and then each leaf.

    The input's order has no effect.

    With a ``axis_scale``, the last axis is not of space, and one unit on it counts as that distance.
    """
    units = np.append(np.ones(reference.shape[1] - 1), axis_scale or 1.0)
    whole(neighbors, "neighbors", 1, MAX_NEIGHBORS)
    choice(rule, NEIGHBOR_RULES, "neighbor_rule")
    size = len(reference)
    if rule == "stein" and size > MAX_STEIN_SITES:
        raise InputError(
            f"neighbor_rule='stein' takes up to {MAX_STEIN_SITES:,} sites, and there are {size:,}. Use 'nearest'."
        )
    ordered = ORDERINGS[choice(ordering, ORDERINGS, "ordering")]
    order, rng = np.lexsort(reference.T[::-1]), np.random.default_rng(seed)
    if in_blocks := axis_scale is not None and _has_few_visits(reference, neighbors):
        places, _, place = unique_rows(reference[order, :-1])
        order = order[np.argsort(np.argsort(ordered(places, rng))[place], kind="stable")]
    else:
        order = order[ordered(reference[order] * units, rng)]
    points = reference[order]
    if leaves is not None:
        points, order = np.vstack([points, leaves]), np.concatenate([order, size + np.arange(len(leaves))])
    width = max(min(neighbors, size - (len(points) == size)), 1)
    search = Search(points * units, axis_scale is not None and not in_blocks)
    tree = search.tree
    table, counts = np.empty((len(points), width), np.uint32), np.empty(len(points), np.int32)
    table[tree.order], counts[tree.order] = search(tree.points, width, np.minimum(tree.order, size), thrifty=True)
    if in_blocks:
        _take_whole_places(points, table, counts)
    if rule == "stein":
        _add_distant_neighbors(points[:size], table)
    rank = _local_order(table, counts, tree.order)
    number = np.argsort(rank).astype(np.uint32)
    absent = np.arange(width) >= counts[rank, None]
    table = number[table[rank]]
    table[absent] = len(points)
    table.sort(axis=1)
    table[absent] = 0
    position = np.empty(len(points), int)
    position[order] = number
    return Graph(np.ascontiguousarray(points[rank], float), table, counts[rank], rank, size), position


def _has_few_visits(sites: Array, neighbors: int) -> bool:
    """Tell whether places recur along the last axis, but only a few times each."""
    visits = np.bincount(unique_rows(sites[:, :-1])[2])
    usual = 1 / (1 - _RETURNS) <= visits.mean() <= neighbors / _USUAL_PLACES
    return bool(usual and visits.max() <= neighbors / _LARGEST_PLACES)


def _take_whole_places(points: Array, table: Array, counts: Array) -> None:
    """Replace each site's neighbours by all the earlier visits of its own place and of others, which follow each other.

    The others are by turns the nearest places, and those of its present neighbours. A lasting surface ties the visits
    of a place together, and the incomplete factor would drop those ties if they were neighbours one by one.
    """
    new, slots = np.append(True, (points[1:, :-1] != points[:-1, :-1]).any(axis=1)), np.arange(table.shape[1])
    places, place = points[new, :-1], np.cumsum(new) - 1
    closest, found = nearest(build_tree(places), places, len(slots), np.arange(len(places)))
    lists = (closest[place], found[place]), (place[table], counts)
    turns = np.stack([np.where(slots < known[:, None], each, place[:, None]) for each, known in lists], axis=2)
    candidates = np.column_stack([place, turns.reshape(len(points), -1)])
    _fill_with_visits(candidates, np.append(np.flatnonzero(new), len(points)), table, counts)


@compiled
def _fill_with_visits(candidates: Array, starts: Array, table: Array, counts: Array) -> None:
    taken_by = np.full(len(starts), -1)
    for i in range(len(table)):
        counts[i] = 0
        for place in candidates[i]:
            for visit in range(starts[place], min(starts[place + 1], i)):
                if taken_by[place] != i and counts[i] < table.shape[1]:
                    table[i, counts[i]] = visit
                    counts[i] += 1
            taken_by[place] = i


def _add_distant_neighbors(points: Array, table: Array) -> None:
    """Spread a quarter of the neighbours evenly over the ranks of distance (Stein, Chi and Welty 2004)."""
    m = table.shape[1]
    near = math.ceil(0.75 * m)
    far = m - near
    for i in range(m + 1, len(points) if far else 0):
        ranks = m - 1 + np.arange(1, far + 1) * (i - m) // far
        ranks = np.minimum(ranks, i - far + np.arange(far))  # distinct, even where there are few predecessors
        distances = ((points[:i] - points[i]) ** 2).sum(axis=1)
        distances[table[i, :near]] = -1  # with ties, these must not be met again
        table[i, near:] = np.argpartition(distances, ranks)[ranks]


@compiled
def _local_order(neighbors: Array, counts: Array, curve: Array) -> Array:
    """Follow a space-filling curve, but put each site after its neighbours: the same graph, with few cache misses."""
    n = len(curve)
    order, stack, seen = np.empty(n, np.int64), np.empty(n, np.int64), np.zeros(n, np.int32)
    done, placed = np.zeros(n, np.bool_), 0
    for start in curve:
        stack[0], top = start, int(not done[start])
        while top:
            site = stack[top - 1]
            if seen[site] == counts[site]:
                order[placed], done[site] = site, True
                placed, top = placed + 1, top - 1
                continue
            parent = neighbors[site, seen[site]]
            seen[site] += 1
            if not done[parent]:
                stack[top] = parent
                top += 1
    return order
