"""Quantile regression forests (Meinshausen 2006): grown by scikit-learn, and kept and walked as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from geonngp._resources import checkpoint
from geonngp._types import Array
from geonngp.nngp._jit import compiled
from geonngp.nngp._simd import at, store

_TREE_ROWS = 8000  # that one tree sees at most, which bounds its time and its size
_TRIED, _LEAST_TRIED = 0.4, 3  # the proportion, and the least number, of the columns that a split tries
_GRAIN = 2**12  # steps in an sd: sums of these are exact, so rounding cannot decide between splits that tie
_BINS = 512  # of the values' ranks, in which a distribution is counted up


@compiled
def _find_leaves(columns: Array, roots: Array, feature: Array, threshold: Array, right: Array, out: Array) -> None:
    count, width = columns.shape
    for tree in range(len(roots)):
        for i in range(count):
            node = at(roots, tree)
            while at(feature, node) >= 0:
                if at(columns, i * width + at(feature, node)) <= at(threshold, node):
                    node += 1
                else:
                    node = at(right, node)
            store(out, i * len(roots) + tree, at(right, node))


@compiled
def _count_leaves(leaves: Array, starts: Array, bins: Array, out: Array) -> None:
    (count, trees), width = leaves.shape, out.shape[1]
    for i in range(count):
        for tree in range(trees):
            leaf = at(leaves, i * trees + tree)
            first, last = at(starts, leaf), at(starts, leaf + 1)
            weight = np.float32(1 / (trees * (last - first)))
            for k in range(first, last):
                place = i * width + at(bins, k)
                store(out, place, at(out, place) + weight)


@compiled
def _invert(masses: Array, values: Array, levels: Array, out: Array) -> None:
    count, width = masses.shape
    for i in range(count):
        last = width - 1
        while last and at(masses, i * width + last) <= 0:
            last -= 1
        k, total = 0, np.float64(at(masses, i * width))
        for level in range(len(levels)):
            while total < at(levels, level) and k < last:
                k += 1
                total += at(masses, i * width + k)
            store(out, i * len(levels) + level, at(values, k))


@dataclass(frozen=True)
class QuantileForest:
    """A node's left child follows it. A leaf has a negative feature, and its own number in place of a right child."""

    roots: Array
    feature: Array
    threshold: Array
    right: Array
    starts: Array  # of each leaf's run in ``members``
    members: Array  # the cases in each leaf, in two bytes each
    values: Array  # of each case

    @cached_property
    def _bins(self) -> tuple[Array, Array]:
        """Return each member's bin and each bin's mean. The least and the greatest value have a bin to themselves."""
        ranks = np.searchsorted(np.sort(self.values), self.values) * (_BINS - 2) // len(self.values) + 1
        ranks[self.values == self.values.max()] = _BINS - 1
        ranks[self.values == self.values.min()] = 0
        bins = np.unique(ranks, return_inverse=True)[1]
        return bins.astype(np.uint16)[self.members], np.bincount(bins, self.values) / np.bincount(bins)

    def _leaves(self, columns: Array) -> Array:
        leaves = np.empty((len(columns), len(self.roots)), np.int32)
        columns = np.ascontiguousarray(columns, np.float32)
        _find_leaves(columns, self.roots, self.feature, self.threshold, self.right, leaves)
        return leaves

    def predict(self, columns: Array, levels: Array) -> tuple[Array, Array, Array]:
        """Return the means, the quantiles as (rows, levels), and the masses at the least and the greatest value."""
        bins, values = self._bins
        masses, quantiles = np.zeros((len(columns), len(values)), np.float32), np.empty((len(columns), len(levels)))
        _count_leaves(self._leaves(columns), self.starts, bins, masses)
        _invert(masses, values, levels, quantiles)
        return np.einsum("ij,j->i", masses, values), quantiles, masses[:, [0, -1]]

    @cached_property
    def _classes(self) -> Array:
        return self.values.astype(np.uint16)[self.members]

    def shares(self, columns: Array, count: int) -> Array:
        """Return the probability of each of so many classes, whose numbers are the values, as (rows, classes)."""
        masses = np.zeros((len(columns), count), np.float32)
        _count_leaves(self._leaves(columns), self.starts, self._classes, masses)
        return masses / masses.sum(axis=1, keepdims=True, dtype=float)

    @cached_property
    def _in_leaves(self) -> sparse.csr_array:
        sizes = np.diff(self.starts)
        parts = np.repeat(1 / (len(self.roots) * sizes), sizes), self.members.astype(np.int32), self.starts
        return sparse.csr_array(parts, (len(sizes), len(self.values)))

    def weights(self, columns: Array) -> sparse.csr_array:
        """Return the weight of each case in each row's distribution, as (rows, cases)."""
        leaves = self._leaves(columns).ravel()
        parts = np.ones(len(leaves)), leaves, np.arange(0, len(leaves) + 1, len(self.roots))
        return sparse.csr_array(parts, (len(columns), len(self.starts) - 1)) @ self._in_leaves

    def is_sound(self, width: int) -> bool:
        """Check a forest from a file. The walk checks nothing, so every step must lead forward and stay inside."""
        integers, size = (self.roots, self.feature, self.right, self.starts, self.members), len(self.feature)
        if not all(each.dtype.kind in "iu" and each.ndim == 1 and each.size for each in integers):
            return False
        if not self.threshold.shape == self.right.shape == (size,) or self.values.ndim != 1:
            return False
        inner = self.feature >= 0
        least, most = np.where(inner, np.arange(size) + 2, 0), np.where(inner, size, len(self.starts) - 1)
        return bool(
            ((self.right >= least) & (self.right < most) & (self.feature < width)).all()
            and ((self.roots >= 0) & (self.roots < size)).all()
            and self.starts[0] == 0
            and (self.starts[1:] > self.starts[:-1]).all()
            and self.starts[-1] == len(self.members)
            and 0 <= self.members.min() <= self.members.max() < len(self.values)
            and np.isfinite(self.values).all()
        )


def grow_forest(
    columns: Array,
    values: Array,
    versions: Array,
    trees: int,
    leaf: int,
    seed: Sequence[int],
    best_splits: bool = False,
    classes: bool = False,
) -> QuantileForest:
    """Grow extremely randomised trees, or with ``best_splits`` Breiman's on bootstrap samples.

    ``versions`` lists the cases of each row, as (rows, versions), and each tree takes one of them. The values
    of ``classes`` are their numbers.
    """
    from sklearn import config_context
    from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor, ExtraTreeClassifier, ExtraTreeRegressor

    kinds = (ExtraTreeClassifier, DecisionTreeClassifier) if classes else (ExtraTreeRegressor, DecisionTreeRegressor)
    rng, kind = np.random.default_rng(seed), kinds[best_splits]
    tried = min(max(round(_TRIED * columns.shape[1]), _LEAST_TRIED), columns.shape[1])
    columns, grown = np.ascontiguousarray(columns, np.float32), []
    standard = (values - values.mean()) / (values.std() or 1.0)  # scikit-learn stops at a fixed small variance
    standard = values.astype(int) if classes else np.round(standard * _GRAIN) / _GRAIN
    for _ in range(trees):
        checkpoint()
        rows = rng.choice(len(versions), min(len(versions), _TREE_ROWS // (1 + best_splits)), replace=best_splits)
        rows, counts = np.unique(rows, return_counts=True)
        cases = versions[rows, rng.integers(versions.shape[1], size=len(rows))]
        tree = kind(min_samples_leaf=leaf, max_features=tried, random_state=int(rng.integers(2**31)))
        with config_context(skip_parameter_validation=True):
            tree.fit(own := columns[cases], standard[cases], counts.astype(float), check_input=False)
        grown.append((tree.tree_, cases, tree.tree_.apply(own)))
    return _as_arrays(grown, values)


def _as_arrays(grown: list[tuple[Any, Array, Array]], values: Array) -> QuantileForest:
    """Join trees, each of which comes with its cases and the node in which each of these ends."""
    roots = np.cumsum([0, *(tree.node_count for tree, _, _ in grown)])[:-1]
    feature = np.concatenate([tree.feature for tree, _, _ in grown]).astype(np.int16)
    right = np.concatenate([tree.children_right + root for (tree, _, _), root in zip(grown, roots)])
    right[feature < 0] = np.arange((feature < 0).sum())
    leaves = right[np.concatenate([nodes + root for (_, _, nodes), root in zip(grown, roots)])]
    return QuantileForest(
        roots.astype(np.int32),
        feature,
        np.concatenate([tree.threshold for tree, _, _ in grown]).astype(np.float32),
        right.astype(np.int32),
        np.append(0, np.cumsum(np.bincount(leaves))).astype(np.int32),
        np.concatenate([cases for _, cases, _ in grown])[np.argsort(leaves, kind="stable")].astype(np.uint16),
        values,
    )
