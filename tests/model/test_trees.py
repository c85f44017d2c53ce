import numpy as np

from geonngp.model.formula._terms import LearningTarget
from geonngp.model.formula._trees import grow, predict_trees


def leaf_value(state, node, row):
    while state["feature"][node] >= 0:
        node = node + 1 if row[state["feature"][node]] <= state["threshold"][node] else state["right"][node]
    return state["threshold"][node]


def test_rows_that_go_down_the_trees_together_end_where_each_would_alone():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 200))
    state = grow({"a": a, "b": b}, LearningTarget(target=a * b, places=np.arange(200), rng=rng, trees=5), 3)[1]
    new = rng.normal(size=(50, 2))
    new[7, 1] = np.nan
    rows = (new - [np.median(a), np.median(b)]).astype(np.float32)
    expected = np.array([np.mean([leaf_value(state, root, row) for root in state["roots"]]) for row in rows])
    expected[7] = np.nan
    np.testing.assert_allclose(predict_trees({"a": new[:, 0], "b": new[:, 1]}, state), expected)
