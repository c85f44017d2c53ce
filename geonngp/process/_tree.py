"""A k-d tree for the two searches that scipy's cannot do: nearest *predecessors*, and the farthest remaining point.

The tree is complete and implicit: node k has children 2k and 2k + 1, and the leaves split the points evenly.
"""

from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.process._jit import compiled, inlined
from geonngp.process._simd import at

_LEAF_SIZE = 16
_STACK = 128


class Tree(NamedTuple):
    points: Array  # in the tree's order, which keeps near points near in memory
    order: Array  # each one's position in the input
    boxes: Array  # per node: x low, y low, x high, y high
    lowest: Array  # per node: the least input position below it


def build_tree(points: Array) -> Tree:
    depth = int(np.ceil(np.log2(max(len(points) / _LEAF_SIZE, 1))))
    nodes = 2 << depth
    tree = Tree(np.array(points, float, order="C"), np.arange(len(points)), np.empty((nodes, 4)), np.empty(nodes, int))
    _build(*tree, depth)
    return tree


def nearest(tree: Tree, queries: Array, count: int, before: Array | None = None) -> tuple[Array, Array]:
    """Each query's nearest points, nearest first and ties by position, and how many were found.

    With ``before``, query i sees only the points at positions below ``before[i]``.
    """
    limits = np.full(len(queries), len(tree.order)) if before is None else before
    neighbors, counts = np.zeros((len(queries), count), np.uint32), np.empty(len(queries), np.int32)
    _nearest(*tree, np.ascontiguousarray(queries, float), limits.astype(np.int64), neighbors, counts)
    return neighbors, counts


def farthest_first(tree: Tree, distances: Array, most: int, least_distance: float = -1.0) -> Array:
    """Take the point farthest from all those taken, again and again. ``distances`` is how far each one starts."""
    squared = distances[tree.order] ** 2
    least = least_distance * abs(least_distance)
    return tree.order[_farthest_first(tree.points, tree.boxes, squared, most, least)]


@compiled
def _build(points: Array, index: Array, boxes: Array, lowest: Array, depth: int) -> None:
    n = len(points)
    for level in range(depth + 1):
        for j in range(1 << level):
            node, start, stop = (1 << level) + j, (j * n) >> level, ((j + 1) * n) >> level
            x_low, y_low, x_high, y_high, least = np.inf, np.inf, -np.inf, -np.inf, n
            for i in range(start, stop):
                x_low, x_high = min(x_low, points[i, 0]), max(x_high, points[i, 0])
                y_low, y_high = min(y_low, points[i, 1]), max(y_high, points[i, 1])
                least = min(least, index[i])
            boxes[node, 0], boxes[node, 1], boxes[node, 2], boxes[node, 3] = x_low, y_low, x_high, y_high
            lowest[node] = least
            if level < depth:
                axis = 0 if x_high - x_low >= y_high - y_low else 1
                _partition(points, index, axis, start, stop - 1, ((2 * j + 1) * n) >> (level + 1))


@inlined
def _partition(points: Array, index: Array, axis: int, low: int, high: int, middle: int) -> None:
    """Quickselect. A scrambled pivot keeps it linear on sorted and folded input."""
    while low < high:
        pivot = points[low + (low * 2654435761 + high * 40503 + 7919) % 1000000007 % (high - low + 1), axis]
        i, j = low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                points[i, 0], points[j, 0] = points[j, 0], points[i, 0]
                points[i, 1], points[j, 1] = points[j, 1], points[i, 1]
                index[i], index[j] = index[j], index[i]
                i, j = i + 1, j - 1
        if j < middle:
            low = i
        if middle < i:
            high = j


@inlined
def _box_distance(boxes: Array, node: int, x: float, y: float) -> float:
    dx = max(at(boxes, 4 * node) - x, x - at(boxes, 4 * node + 2), 0.0)
    dy = max(at(boxes, 4 * node + 1) - y, y - at(boxes, 4 * node + 3), 0.0)
    return (dx * dx + dy * dy) * (1 - 1e-14)  # never above a point's own distance, however that was rounded


@inlined
def _distance(points: Array, i: int, x: float, y: float) -> float:
    dx, dy = at(points, 2 * i) - x, at(points, 2 * i + 1) - y
    return dx * dx + dy * dy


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
) -> None:
    n, m, leaves = len(points), neighbors.shape[1], len(boxes) // 2
    best, slots, stack = np.empty(m), np.empty(m, np.int64), np.empty(_STACK, np.int64)
    found, old_x, old_y = 0, 0.0, 0.0
    for query in range(len(queries)):
        x, y, limit = queries[query, 0], queries[query, 1], limits[query]
        # A pixel's neighbours are nearly those of the one before it, so start from these and skip them below.
        old_distance, old_position = -1.0, 0
        if found == m and limit == limits[query - 1] and 4 * ((x - old_x) ** 2 + (y - old_y) ** 2) < best[m - 1]:
            old_distance, old_position = best[m - 1], index[slots[m - 1]]
            for k in range(m):
                _insert(best, slots, index, k, _distance(points, slots[k], x, y), slots[k])
        else:
            found = 0
        stack[0], top = 1, 1
        while top:
            top -= 1
            node = stack[top]
            if lowest[node] >= limit or (found == m and _box_distance(boxes, node, x, y) > best[m - 1]):
                continue
            if node < leaves:
                right = int(_box_distance(boxes, 2 * node + 1, x, y) < _box_distance(boxes, 2 * node, x, y))
                stack[top], stack[top + 1] = 2 * node + 1 - right, 2 * node + right
                top += 2
                continue
            for i in range((node - leaves) * n // leaves, (node - leaves + 1) * n // leaves):
                distance, position = _distance(points, i, x, y), at(index, i)
                if position >= limit:
                    continue
                if found == m and not _closer(distance, position, best[m - 1], index[slots[m - 1]]):
                    continue
                if _closer(old_distance, old_position, _distance(points, i, old_x, old_y), position):
                    found = min(found + 1, m)
                    _insert(best, slots, index, found - 1, distance, i)
        old_x, old_y, counts[query] = x, y, found
        for k in range(found):
            neighbors[query, k] = index[slots[k]]


@compiled
def _farthest_first(points: Array, boxes: Array, distances: Array, most: int, least: float) -> Array:
    """Every node knows its farthest point, so taking one revisits only the nodes that it brings closer."""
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
                    taken = order[step - 1]
                    distances[i] = min(distances[i], _distance(points, i, points[taken, 0], points[taken, 1]))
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
                gap = _box_distance(boxes, child, points[taken, 0], points[taken, 1])
                if winner[child] == taken or gap < distances[winner[child]]:
                    visited[count] = child
                    count += 1
        distances[taken] = -1.0
    return order
