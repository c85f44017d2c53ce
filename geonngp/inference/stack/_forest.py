"""Quantile regression forests (Meinshausen 2006): grown by scikit-learn, and kept and walked as plain arrays.

Places go down a tree in blocks, one in each SIMD lane, and a mask says which of them have come to a node. Adjacent
pixels mostly take the same way, so a block visits only a few leaves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geonngp._resources import checkpoint
from geonngp._types import Array
from geonngp.nngp._jit import compiled
from geonngp.nngp._simd import at, at_most, load, masked, size, splat, store

_TREE_ROWS = 8000  # that one tree sees at most, which bounds its time and its size
_TRIED, _LEAST_TRIED = 0.4, 3  # the proportion, and the least number, of the columns that a split tries
_GRAIN = 2**12  # steps in an sd: sums of these are exact, so rounding cannot decide between splits that tie
_BINS = 512  # of the values' ranks, in which a distribution is counted up
_WIDTH = 64  # places in a block
_LANES, _EVERY_LANE = size(_WIDTH), -1
_HELD = 4 * _WIDTH  # places, whose masses stay in cache


class _Visits(NamedTuple):
    """The leaves that blocks of places reach."""

    ends: Array  # of each block's run
    leaves: Array
    masks: Array


@compiled
def _walk(
    blocks: Array,
    roots: Array,
    feature: Array,
    threshold: Array,
    right: Array,
    ends: Array,
    leaves: Array,
    masks: Array,
) -> None:
    """Fill the `_Visits` of blocks of the shape (blocks, columns, lanes)."""
    waiting, count = np.empty(2 * _WIDTH, np.int64), 0  # the right children that some lanes have yet to enter
    for block in range(len(blocks)):
        for tree in range(len(roots)):
            node, mask, top = at(roots, tree), _EVERY_LANE, 0
            while True:
                if at(feature, node) >= 0:
                    column = load(blocks, (block * blocks.shape[1] + at(feature, node)) * _WIDTH, _LANES)
                    left = mask & at_most(column, at(threshold, node))
                    if left:
                        store(waiting, top, at(right, node))
                        store(waiting, top + 1, mask ^ left)
                        node, mask, top = node + 1, left, top + 2 * (left != mask)
                    else:
                        node = at(right, node)
                    continue
                store(leaves, count, at(right, node))
                store(masks, count, mask)
                count += 1
                if not top:
                    break
                node, mask, top = at(waiting, top - 2), at(waiting, top - 1), top - 2
        ends[block] = count


@compiled
def _add_masses(ends: Array, leaves: Array, masks: Array, starts: Array, bins: Array, trees: int, out: Array) -> None:
    """Sum the members of the visited leaves into the masses of their bins, as (blocks, bins, lanes)."""
    for block in range(len(ends)):
        out[block] = 0
        for visit in range(ends[block - 1] if block else 0, ends[block]):
            first, last = at(starts, at(leaves, visit)), at(starts, at(leaves, visit) + 1)
            weight = masked(splat(np.float32(1) / np.float32(trees * (last - first)), _LANES), at(masks, visit))
            for member in range(first, last):
                place = (block * out.shape[1] + at(bins, member)) * _WIDTH
                store(out, place, load(out, place, _LANES) + weight)


@compiled
def _invert(masses: Array, values: Array, levels: Array, means: Array, quantiles: Array) -> None:
    """Find each place's mean, and its quantiles at rising levels.

    A quantile's rank is the number of bins whose running sum is below the level. Bins in which a block has no mass are
    skipped, and so are those in which its lanes agree.
    """
    sums, kept, ranks = np.empty((_BINS + 1, _WIDTH), np.float32), np.empty(_BINS + 1), np.empty(_WIDTH, np.float32)
    zero, span = splat(np.float32(0), _LANES), max(values[-1] - values[0], 1e-300)
    origin = min(max(values[0], 0.0), values[-1])  # from which single precision loses least
    for block in range(len(masses)):
        running, mean, count, first = zero, zero, 0, 0
        for k in range(len(values)):
            mass = load(masses, (block * len(values) + k) * _WIDTH, _LANES)
            running, mean = running + mass, mean + mass * ((at(values, k) - origin) * (1 / span))
            store(sums, count * _WIDTH, running)
            store(kept, count, at(values, k))
            count += at_most(mass, 0.0) != _EVERY_LANE
        store(ranks, 0, mean)
        for lane in range(_WIDTH):
            means[block, lane] = origin + span * ranks[lane]
        for level in range(len(levels)):
            limit = at(levels, level)
            while first < count - 1 and at_most(load(sums, first * _WIDTH, _LANES), limit) == _EVERY_LANE:
                first += 1
            rank = zero + np.float32(first)
            for k in range(first, count - 1):
                below = at_most(load(sums, k * _WIDTH, _LANES), limit)
                if not below:
                    break
                rank += masked(zero + 1.0, below)
            store(ranks, 0, rank)
            for lane in range(_WIDTH):
                store(quantiles, (block * _WIDTH + lane) * len(levels) + level, at(kept, int(at(ranks, lane))))


def _in_blocks(columns: Array) -> Array:
    """Return rows as (blocks, columns, lanes). The last row fills the lanes that are left."""
    rows = np.minimum(np.arange(-(-len(columns) // _WIDTH) * _WIDTH), len(columns) - 1).reshape(-1, _WIDTH)
    return np.ascontiguousarray(columns[rows].transpose(0, 2, 1), np.float32)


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

    def _visits(self, blocks: Array) -> _Visits:
        most = len(blocks) * _WIDTH * len(self.roots)
        visits = _Visits(np.empty(len(blocks), int), np.empty(most, np.int32), np.empty(most, np.int64))
        _walk(blocks, self.roots, self.feature, self.threshold, self.right, *visits)
        return visits

    def _masses(self, columns: Array, bins: Array, count: int) -> Iterator[tuple[slice, Array]]:
        """Yield runs of rows, with the masses of so many bins as (blocks, bins, lanes). The last is padded."""
        for rows in (slice(start, start + _HELD) for start in range(0, len(columns), _HELD)):
            blocks = _in_blocks(columns[rows])
            masses = np.empty((len(blocks), count, _WIDTH), np.float32)
            _add_masses(*self._visits(blocks), self.starts, bins, len(self.roots), masses)
            yield rows, masses

    def predict(self, columns: Array, levels: Array) -> tuple[Array, Array, Array]:
        """Return the means, the quantiles at rising levels as (rows, levels), and the masses at the two ends."""
        (bins, values), blocks = self._bins, -(-len(columns) // _WIDTH)
        means, quantiles, ends = (np.empty((blocks * _WIDTH, width)) for width in (1, len(levels), 2))
        for rows, masses in self._masses(columns, bins, len(values)):
            _invert(masses, values, levels.astype(np.float32), means[rows].reshape(-1, _WIDTH), quantiles[rows])
            ends[rows] = masses[:, [0, -1]].transpose(0, 2, 1).reshape(-1, 2)
        return means[: len(columns), 0], quantiles[: len(columns)], ends[: len(columns)]

    @cached_property
    def _classes(self) -> Array:
        return self.values.astype(np.uint16)[self.members]

    def shares(self, columns: Array, count: int) -> Array:
        """Return the probability of each of so many classes, whose numbers are the values, as (rows, classes)."""
        runs = [each.transpose(0, 2, 1).reshape(-1, count) for _, each in self._masses(columns, self._classes, count)]
        masses = np.vstack(runs)[: len(columns)]
        return masses / masses.sum(axis=1, keepdims=True, dtype=float)

    @cached_property
    def _in_leaves(self) -> sparse.csr_array:
        sizes = np.diff(self.starts)
        parts = np.repeat(1 / (len(self.roots) * sizes), sizes), self.members.astype(np.int32), self.starts
        return sparse.csr_array(parts, (len(sizes), len(self.values)))

    def weights(self, columns: Array) -> sparse.csr_array:
        """Return the weight of each case in each row's distribution, as (rows, cases)."""
        ends, leaves, masks = self._visits(_in_blocks(columns))
        lanes = np.unpackbits(masks[: ends[-1]].astype("<i8").view(np.uint8), bitorder="little").view(bool)
        visit, lane = np.divmod(np.flatnonzero(lanes), _WIDTH)
        rows = np.repeat(_WIDTH * np.arange(len(ends)), np.diff(ends, prepend=0))[visit] + lane
        reached = sparse.csr_array(
            (np.ones(len(rows)), (rows, leaves[visit])), (len(ends) * _WIDTH, len(self.starts) - 1)
        )
        return reached[: len(columns)] @ self._in_leaves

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
