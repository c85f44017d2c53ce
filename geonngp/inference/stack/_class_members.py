"""The members of a stack of classes, whose probabilities are averaged."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.spatial import cKDTree

from geonngp._types import Array
from geonngp.inference.stack._forest import QuantileForest, grow_forest
from geonngp.inference.stack._members import Cases, Runner, joined_columns
from geonngp.nngp._search import unique_rows

_AROUND = 8  # places whose classes are columns
_LEAF = 1


class ClassNeighbors:
    """The fitted places, each with the shares of the classes among its rows."""

    def __init__(self, places: Array, numbers: Array, count: int) -> None:
        places, _, place = unique_rows(places)
        sizes = np.bincount(place * count + numbers.astype(int), minlength=len(places) * count).reshape(-1, count)
        self._tree, self._shares = cKDTree(places, balanced_tree=False), sizes / sizes.sum(axis=1, keepdims=True)

    def columns(self, probabilities: Array, points: Array) -> Array:
        """Return the process's probabilities, the classes' shares around (nearer counts more), and the distance."""
        ranks = np.arange(_AROUND) + 1
        distances, found = self._tree.query(points, np.minimum(ranks, self._tree.n))
        shares = np.einsum("ijk,j->ik", self._shares[found], 1 / ranks) / np.sum(1 / ranks)
        return np.column_stack([probabilities, shares, distances[:, 0]])


@dataclass(frozen=True)
class ClassMembers:
    """The process, a forest that is given its probabilities, and a plain forest."""

    forests: Sequence[QuantileForest]
    units: Array

    prior_weights: ClassVar[Array] = np.array([0.25, 0.4, 0.35])
    squared: ClassVar[bool] = True

    def predict(self, plain: Array, spatial: Array) -> Array:
        """Return (members, rows, classes)."""
        count, columns = spatial.shape[1] // 2, (joined_columns(plain, spatial, self.units), plain)
        return np.array([spatial[:, :count], *(each.shares(own, count) for each, own in zip(self.forests, columns))])

    def compared(self, plain: Array, spatial: Array, values: Array) -> tuple[Array, Array]:
        found = self.predict(plain, spatial)
        return found, np.eye(found.shape[2])[values.astype(int)]


def grow_class_members(cases: Cases, trees: int, seed: Sequence[int], run: Runner = map) -> ClassMembers:
    both, values, versions, units = cases.flattened()
    grow = partial(grow_forest, trees=trees, leaf=_LEAF, classes=True)
    jobs = [
        partial(grow, cases.plain, cases.values, versions[:, :1], seed=[*seed, 2], best_splits=True),
        partial(grow, both, values, versions, seed=[*seed, 1]),
    ]
    return ClassMembers(list(run(lambda job: job(), jobs))[::-1], units)
