"""Nearest-neighbour search and the maximin ordering, on a k-d tree.

Points have two to four coordinates, and the code is compiled for each number.
The tree is complete and implicit: node k has children 2k and 2k + 1, and the leaves split the points evenly.
"""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.nngp._jit import compiled, inlined
from geonngp.nngp._simd import Size, at, size

_LEAF_SIZE = 16
_STACK = 128

Point = tuple[float, float, float, float]


class Tree(NamedTuple):
    points: Array  # in the tree's order, which keeps near points near in memory
    order: Array  # each one's position in the input
    boxes: Array  # per node: each axis's lowest value, and then each one's highest
    lowest: Array  # per node: the least input position below it


def build_tree(points: Array) -> Tree:
    depth = int(np.ceil(np.log2(max(len(points) / _LEAF_SIZE, 1))))
    nodes = 2 << depth
    boxes = np.empty((nodes, 2 * points.shape[1]))
    tree = Tree(np.array(points, float, order="C"), np.arange(len(points)), boxes, np.empty(nodes, int))
    _build(*tree, depth, size(points.shape[1]))
    return tree


def nearest(tree: Tree, queries: Array, count: int, before: Array | None = None) -> tuple[Array, Array]:
    """Return each query's nearest points, nearest first and ties by position, and how many were found.

    With ``before``, query i sees only the points at positions below ``before[i]``.
    """
    limits = np.full(len(queries), len(tree.order)) if before is None else before
    neighbors, counts = np.zeros((len(queries), count), np.uint32), np.empty(len(queries), np.int32)
    _nearest(
        *tree,
        np.ascontiguousarray(queries, float),
        limits.astype(np.int64),
        neighbors,
        counts,
        size(tree.points.shape[1]),
    )
    return neighbors, counts


def farthest_first(tree: Tree, distances: Array, most: int, least_distance: float = -1.0) -> Array:
    """Take the point farthest from all those taken, again and again. ``distances`` is how far each one starts."""
    squared = distances[tree.order] ** 2
    least = least_distance * abs(least_distance)
    return tree.order[_farthest_first(tree.points, tree.boxes, squared, most, least, size(tree.points.shape[1]))]


@compiled
def _build(points: Array, index: Array, boxes: Array, lowest: Array, depth: int, axes: Size) -> None:
    n, d = len(points), len(axes)
    for level in range(depth + 1):
        for j in range(1 << level):
            node, start, stop = (1 << level) + j, (j * n) >> level, ((j + 1) * n) >> level
            widest, least = 0, n
            for axis in range(d):
                low, high = np.inf, -np.inf
                for i in range(start, stop):
                    low, high = min(low, points[i, axis]), max(high, points[i, axis])
                boxes[node, axis], boxes[node, d + axis] = low, high
                if high - low > boxes[node, d + widest] - boxes[node, widest]:
                    widest = axis
            for i in range(start, stop):
                least = min(least, index[i])
            lowest[node] = least
            if level < depth:
                _partition(points, index, widest, start, stop - 1, ((2 * j + 1) * n) >> (level + 1), axes)


@inlined
def _partition(points: Array, index: Array, axis: int, low: int, high: int, middle: int, axes: Size) -> None:
    """Partition by quickselect. A scrambled pivot keeps it linear on sorted and folded input."""
    while low < high:
        pivot = points[low + (low * 2654435761 + high * 40503 + 7919) % 1000000007 % (high - low + 1), axis]
        i, j = low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for k in range(len(axes)):
                    points[i, k], points[j, k] = points[j, k], points[i, k]
                index[i], index[j] = index[j], index[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j


@inlined
def _point(points: Array, i: int, axes: Size) -> Point:
    """Load a point into registers. An axis that is not there is zero, and the compiler drops it."""
    d = len(axes)
    third, fourth = at(points, d * i + 2) if d > 2 else 0.0, at(points, d * i + 3) if d > 3 else 0.0
    return at(points, d * i), at(points, d * i + 1), third, fourth


@inlined
def _squared(x: float, y: float, z: float, t: float, axes: Size) -> float:
    total = x * x + y * y
    if len(axes) > 2:
        total += z * z
    if len(axes) > 3:
        total += t * t
    return total


@inlined
def _gap(value: float, low: float, high: float) -> float:
    return max(low - value, value - high, 0.0)


@inlined
def _box_distance(boxes: Array, node: int, here: Point, axes: Size) -> float:
    low, high = _point(boxes, 2 * node, axes), _point(boxes, 2 * node + 1, axes)
    x, y = _gap(here[0], low[0], high[0]), _gap(here[1], low[1], high[1])
    z, t = _gap(here[2], low[2], high[2]), _gap(here[3], low[3], high[3])
    return _squared(x, y, z, t, axes) * (1 - 1e-14)  # never above a point's own distance, however that was rounded


@inlined
def _distance(points: Array, i: int, here: Point, axes: Size) -> float:
    there = _point(points, i, axes)
    return _squared(there[0] - here[0], there[1] - here[1], there[2] - here[2], there[3] - here[3], axes)


@inlined
def _closer(distance: float, position: int, other_distance: float, other_position: int) -> bool:
    return distance < other_distance or (distance == other_distance and position < other_position)


@inlined
def _insert(best: Array, slots: Array, index: Array, k: int, distance: float, slot: int) -> None:
    while k > 0 and _closer(distance, at(index, slot), at(best, k - 1), at(index, at(slots, k - 1))):
        best[k], slots[k] = best[k - 1], slots[k - 1]
        k -= 1
    best[k], slots[k] = distance, slot


@compiled
def _nearest(
    points: Array,
    index: Array,
    boxes: Array,
    lowest: Array,
    queries: Array,
    limits: Array,
    neighbors: Array,
    counts: Array,
    axes: Size,
) -> None:
    n, m, leaves = len(points), neighbors.shape[1], len(boxes) // 2
    best, slots, stack = np.empty(m), np.empty(m, np.int64), np.empty(_STACK, np.int64)
    found, old = 0, (0.0, 0.0, 0.0, 0.0)
    for query in range(len(queries)):
        here, limit = _point(queries, query, axes), limits[query]
        # A pixel's neighbours are nearly those of the one before it, so start from these and skip them below.
        old_distance, old_position = -1.0, 0
        if found == m and limit == limits[query - 1] and 4 * _distance(queries, query, old, axes) < best[m - 1]:
            old_distance, old_position = best[m - 1], index[slots[m - 1]]
            for k in range(m):
                _insert(best, slots, index, k, _distance(points, slots[k], here, axes), slots[k])
        else:
            found = 0
        stack[0], top = 1, 1
        while top:
            top -= 1
            node = stack[top]
            if lowest[node] >= limit or (found == m and _box_distance(boxes, node, here, axes) > best[m - 1]):
                continue
            if node < leaves:
                right = int(_box_distance(boxes, 2 * node + 1, here, axes) < _box_distance(boxes, 2 * node, here, axes))
                stack[top], stack[top + 1] = 2 * node + 1 - right, 2 * node + right
                top += 2
                continue
            for i in range((node - leaves) * n // leaves, (node - leaves + 1) * n // leaves):
                distance, position = _distance(points, i, here, axes), at(index, i)
                if position >= limit:
                    continue
                if found == m and not _closer(distance, position, best[m - 1], index[slots[m - 1]]):
                    continue
                if _closer(old_distance, old_position, _distance(points, i, old, axes), position):
                    found = min(found + 1, m)
                    _insert(best, slots, index, found - 1, distance, i)
        old, counts[query] = here, found
        for k in range(found):
            neighbors[query, k] = index[slots[k]]


@compiled
def _farthest_first(points: Array, boxes: Array, distances: Array, most: int, least: float, axes: Size) -> Array:
    """Order points by maximin distance.

    Every node knows its farthest point, so taking one revisits only the nodes that it brings closer.
    """
    n, leaves = len(points), len(boxes) // 2
    winner, visited = np.zeros(2 * leaves, np.int64), np.arange(1, 2 * leaves + 1)
    order, count = np.empty(min(most, n), np.int64), 2 * leaves - 1
    for step in range(len(order)):
        for k in range(count - 1, -1, -1):
            node = visited[k]
            if node < leaves:
                left, right = winner[2 * node], winner[2 * node + 1]
                winner[node] = right if distances[right] > distances[left] else left
                continue
            winner[node] = (node - leaves) * n // leaves
            for i in range(winner[node], (node - leaves + 1) * n // leaves):
                if step:
                    last = _point(points, order[step - 1], axes)
                    distances[i] = min(distances[i], _distance(points, i, last, axes))
                if distances[i] > distances[winner[node]]:
                    winner[node] = i
        taken = winner[1]
        if distances[taken] <= least:
            return order[:step]
        order[step], visited[0], count, k = taken, 1, 1, 0
        while k < count:
            node = visited[k]
            k += 1
            for child in range(2 * node, 2 * node + 2 * (node < leaves)):
                gap = _box_distance(boxes, child, _point(points, taken, axes), axes)
                if winner[child] == taken or gap < distances[winner[child]]:
                    visited[count] = child
                    count += 1
        distances[taken] = -1.0
    return order


def unique_rows(points: Array) -> tuple[Array, Array, Array]:
    """Return the distinct rows in order, the position of each one's first, and each row's number among them.

    As numpy's, but several times faster.
    """
    order = np.lexsort(points.T[::-1])
    ranked, number = points[order], np.empty(len(points), int)
    new = np.append(True, (ranked[1:] != ranked[:-1]).any(axis=1))[: len(points)]
    number[order] = np.cumsum(new) - 1
    return ranked[new], order[new], number


class Search:
    """The nearest points. If the last axis is one ``along`` which a surface lasts, half are the nearest places instead.

    Otherwise a short range on that axis would leave the lasting surface of one year unlinked to that of the next.
    """

    def __init__(self, points: Array, along: bool) -> None:
        self.tree = build_tree(points)
        self._first = np.sort(unique_rows(points[:, :-1])[1]) if along else np.empty(0, int)
        self._places = build_tree(points[self._first, :-1]) if along else None
        self._points = points

    def __call__(
        self, targets: Array, count: int, before: Array | None = None, thrifty: bool = False
    ) -> tuple[Array, Array]:
        """Search as `nearest` does.

        If ``thrifty``, a target at a known place gets no other, since that one says all.
        """
        found, counts = nearest(self.tree, targets, count, before)
        if self._places is None:
            return found, counts
        limits = None if before is None else np.searchsorted(self._first, before)
        places, taken = nearest(self._places, targets[:, :-1], (count + 1) // 2, limits)
        places = self._first[places].astype(np.uint32)
        if thrifty:
            known = (self._points[places[:, 0], :-1] == targets[:, :-1]).all(axis=1)
            taken[known] = np.minimum(taken[known], 1)
        first, others = np.arange(places.shape[1]) < taken[:, None], np.arange(count) < counts[:, None]
        for place, real in zip(places.T, first.T):
            others &= (found != place[:, None]) | ~real[:, None]
        best = np.argsort(~np.hstack([first, others]), axis=1, kind="stable")[:, :count]
        both = np.take_along_axis(np.hstack([places, found]), best, axis=1)
        return np.where(np.arange(count) < counts[:, None], both, 0).astype(np.uint32), counts
