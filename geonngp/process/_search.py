"""Which points are a target's neighbours."""

import numpy as np

from geonngp._types import Array
from geonngp.process._tree import build_tree, nearest


def unique_rows(points: Array) -> tuple[Array, Array, Array]:
    """The distinct rows in order, the position of each one's first, and each row's number among them.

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
        """As `nearest`. If ``thrifty``, a target at a known place gets no other, since that one says all."""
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
