import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from geonngp.nngp._graph import ORDERINGS, build_graph
from geonngp.nngp._kernels import Correlation, Exponential
from geonngp.nngp._precision import nngp_precision
from geonngp.nngp._search import build_tree, nearest
from geonngp.nngp.linalg._incomplete_cholesky import Pattern
from geonngp.nngp.linalg._solver import System

RNG = np.random.default_rng(0)
LAYOUTS = {
    "uniform": RNG.random((300, 2)),
    "lattice": np.stack(np.meshgrid(np.arange(17.0), np.arange(17.0)), axis=-1).reshape(-1, 2),
    "line": np.column_stack([np.arange(200.0), np.zeros(200)]),
    "clusters": RNG.random((6, 1, 2)).repeat(50, 1).reshape(-1, 2) + 1e-4 * RNG.normal(size=(300, 2)),
    "few": RNG.random((4, 2)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("ordering", ORDERINGS)
def test_neighbours_are_the_nearest_predecessors_whatever_the_row_order(layout, ordering):
    points = LAYOUTS[layout]
    graph, position = build_graph(points, 7, ordering)
    np.testing.assert_array_equal(graph.coordinates[position], points)
    distances = cdist(graph.coordinates, graph.coordinates)
    for i, (row, count) in enumerate(zip(graph.neighbors, graph.counts)):
        assert (row[:count] < i).all()
        np.testing.assert_allclose(
            np.sort(distances[i, row[:count]]), np.sort(distances[i, graph.rank < graph.rank[i]])[:7]
        )
    np.testing.assert_array_equal(
        build_graph(np.random.default_rng(1).permutation(points), 7, ordering)[0].neighbors, graph.neighbors
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_maximin_always_takes_the_farthest_point(layout):
    graph = build_graph(LAYOUTS[layout], 3)[0]
    ordered = graph.coordinates[np.argsort(graph.rank)]
    gaps = np.minimum.accumulate(cdist(ordered, ordered), axis=1)
    np.testing.assert_allclose(np.diagonal(gaps, -1), gaps.max(axis=0)[:-1])


def test_steins_rule_spreads_a_quarter_of_the_neighbours_over_the_ranks():
    graph = build_graph(LAYOUTS["uniform"], 8, "x", "stein")[0]
    site = int(np.flatnonzero(graph.rank == 100)[0])
    distances = cdist(graph.coordinates[[site]], graph.coordinates)[0]
    ranks = np.searchsorted(np.sort(distances[graph.rank < 100]), distances[graph.neighbors[site]]) + 1
    assert sorted(ranks) == [1, 2, 3, 4, 5, 6, 8 + 92 // 2, 100]
    assert all(len(set(row[:count])) == count for row, count in zip(graph.neighbors, graph.counts))


@pytest.mark.parametrize(("visits", "along"), [(2, 0.5), (2, 8.0), (3, 0.5), (3, 8.0)])
def test_a_few_visits_leave_the_incomplete_factor_nearly_exact(visits, along):
    places = np.repeat(LAYOUTS["uniform"][:120], visits, axis=0)
    points = np.column_stack([places, np.arange(len(places)) % visits])
    graph, position = build_graph(points, 15, axis_scale=along / 8)
    np.testing.assert_array_equal(graph.coordinates[position], points)
    for i, (row, count) in enumerate(zip(graph.neighbors, graph.counts)):
        assert (row[:count] < i).all() and len(set(row[:count])) == count == min(graph.rank[i], 15)
    prior = nngp_precision(graph, [Correlation(Exponential(), 8.0, along=rate) for rate in (along, 0)])
    system = System(Pattern(graph), prior, np.tile(np.outer([0.6, 1], [0.6, 1]) / 0.15, (len(graph), 1, 1)))
    identity = np.eye(2 * len(graph)).reshape(len(graph), 2, -1)
    assert np.sum((system.color_transposed(system.multiply(system.color(identity))) - identity) ** 2) < 1


def test_nothing_depends_on_a_leaf():
    graph = build_graph(LAYOUTS["uniform"][:50], 6, leaves=LAYOUTS["uniform"][50:])[0]
    assert (graph.rank[graph.neighbors] < 50).all()
    assert (graph.counts[graph.rank >= 50] == 6).all()


@settings(max_examples=40)
@given(st.integers(1, 200), st.integers(1, 40), st.sampled_from([0.01, 0.5, 4.0]), st.integers(0, 99))
def test_search_along_a_path_equals_brute_force_ties_included(n, m, stride, seed):
    rng = np.random.default_rng(seed)
    points, queries = (
        rng.integers(0, 12, (n, 2)).astype(float),
        6 + np.cumsum(stride * rng.integers(-1, 2, (30, 2)), axis=0),
    )
    found, counts = nearest(build_tree(points), queries, m)
    distances = cdist(queries, points)
    assert (counts == min(m, n)).all()
    np.testing.assert_allclose(np.take_along_axis(distances, found[:, :n].astype(int), 1), np.sort(distances)[:, :m])
    np.testing.assert_array_equal(found[-1:], nearest(build_tree(points), queries[-1:], m)[0])
