"""Extremely randomised trees: grown by scikit-learn, and kept and walked as plain arrays."""

from collections.abc import Sequence

import numpy as np

from geonngp._errors import InputError
from geonngp._resources import checkpoint
from geonngp._types import Array
from geonngp.model.formula._classes import is_new, level_codes, levels_of
from geonngp.model.formula._terms import Columns, LearningTarget, Learnt, Term
from geonngp.nngp._jit import compiled

_MOST_PLACES = 10_000  # each tree sees a bootstrap of the places, or so many of them
_FEATURE_FRACTION, _LEAST_FEATURES = 1 / 3, 3  # among which each split is chosen
# So many trees stand for the doubt about a forest. Most of their variance is their own randomness, which averages out.
# With this share of it, 95% intervals held 0.95 to 0.98 on average over simulated curves and interactions.
_DRAWN, _DOUBT = 30, 1 / 6
_ARRAYS = ("roots", "feature", "threshold", "right")


@compiled
def _walk(columns: Array, roots: Array, feature: Array, threshold: Array, right: Array, out: Array) -> None:
    """Predict with the trees.

    All rows go down a tree together, and each node sorts those that reach it. That needs no branch per row.

    A node's rows are a run in one half of ``rows``, and it sorts them into the other: lefts first, rights from the end.
    """
    count, one = np.uint64(len(out)), np.uint64(1)
    rows = np.empty(2 * len(out), np.uint32)
    for root in roots:
        for k in range(count):
            rows[k] = k
        waiting = [(np.int64(root), np.uint64(0), count)]
        while waiting:
            node, start, end = waiting.pop()
            while feature[node] >= 0 and start < end:
                column, limit = np.uint64(feature[node]), threshold[node]
                first = start + count if start < count else start - count
                lefts, rights, last = first, first + end - start - one, first + end - start
                for k in range(start, end):
                    row = rows[k]
                    rows[lefts], rows[rights] = row, row
                    goes_left = np.uint64(columns[column, row] <= limit)
                    lefts += goes_left
                    rights += goes_left - one  # unsigned: it wraps round to a step back
                waiting.append((np.int64(right[node]), lefts, last))
                node, start, end = node + 1, first, lefts
            value = threshold[node]
            for k in range(start, end):
                out[rows[k]] += value


def _features(columns: Columns, state: Learnt) -> Array:
    """Return single precision, as the trees were grown on, with NaN where a value is missing."""
    parts = []
    for name, (center, levels) in state["inputs"].items():
        if levels is None:
            parts.append(columns[name] - center)
        else:
            codes = level_codes(columns[name], levels)[:, None]
            missing = (codes < 0) & ~is_new(columns[name], levels)[:, None]
            parts.append(np.where(missing, np.nan, codes == np.arange(len(levels))))
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(np.column_stack(parts), np.float32)


def grow(columns: Columns, learning: LearningTarget, leaf: int) -> tuple[Array, Learnt]:
    """Return each row's prediction by the trees that never saw its place, and the trees.

    A node's left child follows it. A leaf has a negative feature, and its value in place of a threshold.
    """
    from sklearn import config_context
    from sklearn.tree import ExtraTreeRegressor

    inputs = {
        name: [0.0, levels_of(x)] if x.dtype == object else [float(np.median(x)), None] for name, x in columns.items()
    }
    state: Learnt = {"inputs": inputs}
    features, places, trees = _features(columns, state), int(learning.places.max()) + 1, []
    tried = min(max(int(_FEATURE_FRACTION * features.shape[1]), _LEAST_FEATURES), features.shape[1])
    totals, counts = np.zeros((2, len(features)))
    for _ in range(learning.trees):
        checkpoint()
        weights = np.bincount(learning.rng.integers(places, size=min(places, _MOST_PLACES)), minlength=places)[
            learning.places
        ]
        seen, seed = weights > 0, int(learning.rng.integers(2**31))
        tree = ExtraTreeRegressor(min_samples_leaf=leaf, max_features=tried, random_state=seed)
        with config_context(skip_parameter_validation=True):
            tree.fit(features[seen], learning.target[seen], weights[seen].astype(float), check_input=False)
        totals[~seen] += tree.tree_.predict(features[~seen]).ravel()
        counts += ~seen
        trees.append(tree.tree_)
    roots = np.cumsum([0, *(tree.node_count for tree in trees)])[:-1]
    state["roots"], state["feature"] = roots, np.concatenate([tree.feature for tree in trees]).astype(np.int32)
    state["threshold"] = np.concatenate([np.where(t.feature < 0, t.value.ravel(), t.threshold) for t in trees])
    state["right"] = np.concatenate([t.children_right + root for t, root in zip(trees, roots)]).astype(np.int32)
    return np.where(counts > 0, totals / np.maximum(counts, 1), learning.target.mean()), state


def predict_trees(columns: Columns, state: Learnt) -> Array:
    return _means(columns, state, [state["roots"]])[0]


def _means(columns: Columns, state: Learnt, forests: Sequence[Array]) -> Array:
    """Predict with some sets of the trees, each given by its roots."""
    features = _features(columns, state)
    known = np.isfinite(features).all(axis=1)
    features, found = features[known].T.copy(), np.full((len(forests), len(features)), np.nan)
    for own, roots in zip(found, forests):
        _walk(features, roots, *(state[name] for name in _ARRAYS[1:]), totals := np.zeros(known.sum()))
        own[known] = totals / len(roots)
    return found


def are_trees(state: Learnt) -> bool:
    """Check trees from a file. The walk checks nothing, so every step must lead forward and stay inside the arrays."""
    roots, feature, threshold, right = (state[name] for name in _ARRAYS)
    width = sum(1 if levels is None else len(levels) for _, levels in state["inputs"].values())
    if not all(each.dtype.kind == "i" and each.ndim == 1 for each in (roots, feature, right)):
        return False
    if not feature.shape == threshold.shape == right.shape or not len(roots):
        return False
    inner, size = np.flatnonzero(feature >= 0), len(feature)
    steps = (right[inner] > inner + 1) & (right[inner] < size) & (feature[inner] < width)
    return bool(steps.all() and ((roots >= 0) & (roots < size)).all())


class Forest(Term):
    """One column, with a coefficient like any other. So a forest that has learnt nothing gets little weight."""

    needs_response = takes_classes = True
    _LEAF = 5

    def learn(self, columns: Columns, learning: LearningTarget | None) -> tuple[Array, Learnt]:
        assert learning is not None
        if not columns:
            raise InputError(f"{self.label} has no covariate. Name some, as forest(ndvi, elev).")
        values, state = grow(columns, learning, self._LEAF)
        return (values - values.mean())[:, None], state | {"names": [self.label], "center": float(values.mean())}

    def design(self, columns: Columns, state: Learnt, count: int) -> Array:
        return (predict_trees(columns, state) - state["center"])[:, None]

    def errors(self, columns: Columns, state: Learnt) -> Array:
        """Take them from how the trees differ, each having seen another bootstrap sample."""
        trees = _means(columns, state, list(state["roots"][:_DRAWN, None]))
        return np.nan_to_num(trees - trees.mean(axis=0)).T * np.sqrt(_DOUBT / max(len(trees) - 1, 1))

    def is_sound(self, state: Learnt) -> bool:
        return are_trees(state)
