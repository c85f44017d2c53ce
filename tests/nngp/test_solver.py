import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import binding
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

from geonngp.nngp._graph import build_graph
from geonngp.nngp._kernels import Correlation, Exponential
from geonngp.nngp._precision import nngp_precision
from geonngp.nngp.linalg._incomplete_cholesky import Pattern
from geonngp.nngp.linalg._rows import Rows
from geonngp.nngp.linalg._solver import System


def problem(q, m, n=45):
    rng = np.random.default_rng(q)
    graph = build_graph(rng.random((n, 2)), m)[0]
    prior = nngp_precision(graph, [Correlation(Exponential(), 2.0 + 3 * b) for b in range(q)])
    rows = Rows(np.sort(rng.integers(n, size=60)), rng.normal(size=(60, q)), rng.uniform(0.5, 4, 60))
    loadings = np.zeros((60, n, q))
    loadings[np.arange(60), rows.site] = rows.loadings
    loadings, root = loadings.reshape(60, -1), prior.root().toarray()
    system = System(Pattern(graph), prior, rows.site_precision(n))
    return rng, rows, loadings, root, system, root.T @ root + loadings.T * rows.precisions @ loadings


def flat(field):
    return field.reshape(-1, field.shape[2])


def test_an_odd_number_of_columns_is_not_taken_for_one():
    with pytest.raises(AssertionError, match="pad the columns"):
        problem(1, 6)[4].prior.color(np.ones((45, 1, 7)))


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("columns", [1, 12, 16])
def test_products_and_solves_equal_dense_algebra(q, columns):
    rng, rows, loadings, root, system, dense = problem(q, 6)
    x, y = rng.normal(size=(45, q, columns)), rng.normal(size=(60, columns))
    pairs = [
        (system.multiply(x), dense @ flat(x)),
        (system.prior.whiten(x), root @ flat(x)),
        (system.prior.whiten_transposed(x), root.T @ flat(x)),
        (system.prior.color(x), np.linalg.solve(root, flat(x))),
        (system.color(system.whiten(x)), flat(x)),
        (rows.scatter(y, np.zeros_like(x)), loadings.T * rows.precisions @ y),
        (system.solve(x.copy(), np.full(columns, 1e-22)), np.linalg.solve(dense, flat(x))),
        (system.solve(x.copy(), np.full(columns, 1e-22), x.copy()), np.linalg.solve(dense, flat(x))),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(flat(found), expected, atol=1e-9)
    np.testing.assert_allclose(rows.gather(x), loadings @ flat(x))
    np.testing.assert_allclose(block_diag(*system.data), dense - root.T @ root, atol=1e-9)
    if columns > 1:
        misfit, white = y - loadings @ flat(x), root @ flat(x)
        np.testing.assert_allclose(rows.gram(system.prior, y, x), white.T @ white + misfit.T * rows.precisions @ misfit)


@pytest.mark.parametrize("q", [1, 2, 3, 4, pytest.param(5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("m", [5, 44])
def test_the_incomplete_factor_matches_the_precision_on_the_graph(q, m):
    *_, system, dense = problem(q, m)
    identity = np.eye(45 * q, 48 * q).reshape(45, q, -1)
    upper = flat(system.whiten(identity))[:, : 45 * q]
    on_graph = np.kron(np.abs(upper).reshape(45, q, 45, q).sum(axis=(1, 3)) > 0, np.ones((q, q))) > 0
    assert on_graph.sum() == q * q * (np.minimum(np.arange(45), m) + 1).sum()
    np.testing.assert_allclose((upper.T @ upper)[on_graph], dense[on_graph], atol=1e-8)
    np.testing.assert_allclose(flat(system.color_transposed(identity))[:, : 45 * q], np.linalg.inv(upper.T), atol=1e-9)
    column = np.random.default_rng(0).normal(size=(45, q, 1))
    np.testing.assert_allclose(upper @ flat(system.color(column)), flat(column), atol=1e-9)
    np.testing.assert_allclose(upper.T @ flat(system.color_transposed(column)), flat(column), atol=1e-9)
    assert system.half_log_determinant == pytest.approx(np.linalg.slogdet(upper)[1])


@pytest.mark.parametrize(
    ("q", "m"),
    [(2, 15), *(pytest.param(q, 10, marks=pytest.mark.slow) for q in (1, 3, 4))],
)
def test_a_large_factor_in_single_precision_is_consistent_and_as_good(q, m):
    """Large graphs also take the kernels that are compiled for their number of neighbours."""
    rng, n = np.random.default_rng(q), 4200
    points = rng.random((n, 2))
    points[1::7] = points[::7] + 1e-8  # so that 1/F is huge
    graph, data = build_graph(points, m)[0], np.tile(np.eye(q) + 0.5, (n, 1, 1))
    prior = nngp_precision(graph, [Correlation(Exponential(), 2.0 + 3 * b) for b in range(q)])
    single = System(Pattern(graph), prior, data)
    assert single.factor.dtype == np.float32
    root = prior.root()
    precision = (root.T @ root + sparse.block_diag(data)).tocsc()
    for site in rng.choice(np.flatnonzero(graph.counts == m), 20):
        near, places = graph.neighbors[site].astype(int), graph.coordinates
        weights = np.linalg.solve(*np.hsplit(np.exp(-2 * cdist(places[near], places[[*near, site]])), [m]))
        np.testing.assert_allclose(prior.weights[0, site], weights[:, 0], atol=1e-7)
        # VV' equals the precision between a site and its neighbours.
        own, units = (np.append(near, site)[:, None] * q + np.arange(q)).ravel(), np.zeros((n * q, 16 * q))
        units[own, np.arange(len(own))] = 1
        upper, exact = flat(single.whiten(units.reshape(n, q, -1)))[:, : len(own)], precision[own][:, own].toarray()
        sizes = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
        np.testing.assert_allclose((upper.T @ upper / sizes)[-q:], (exact / sizes)[-q:], atol=1e-5)

    # The sampler is exact if these agree with one another, whatever V is.
    x, diagonal = rng.normal(size=(n, q, 1)), np.einsum("ibb->ib", single.factor[:, m]).astype(float)
    np.testing.assert_allclose(single.whiten(single.color(x)), x, atol=1e-9)
    assert np.vdot(single.color(x), x[::-1]) == pytest.approx(np.vdot(x, single.color_transposed(x[::-1])), rel=1e-9)
    assert single.half_log_determinant == pytest.approx(-np.log(diagonal).sum(), rel=1e-13)

    right = rng.normal(size=(n, q, 4))
    exact = spsolve(precision, flat(right))
    np.testing.assert_allclose(flat(single.solve(right.copy(), np.full(4, 1e-16))), exact, atol=1e-6)


def test_a_solver_with_a_useless_factor_says_that_it_gave_up():
    rng, n = np.random.default_rng(0), 2000
    graph = build_graph(rng.random((n, 2)), 5)[0]
    prior, right = nngp_precision(graph, [Correlation(Exponential(), 2.0)]), rng.normal(size=(n, 1, 1))
    system = System(Pattern(graph), prior, np.ones((n, 1, 1)))
    system.solve(right.copy(), np.zeros(1))
    assert not system.gave_up
    system.data = 10 ** rng.uniform(0, 14, (n, 1, 1))
    system.solve(right, np.zeros(1))
    assert system.gave_up


@pytest.mark.slow
@pytest.mark.parametrize("features", ["", "+avx,+avx2,+fma"])
def test_the_factor_is_the_same_on_processors_with_fewer_instructions(features, tmp_path):
    if features and "+avx2" not in binding.get_host_cpu_features().flatten().split(","):
        pytest.skip("this processor has no AVX2")
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [
        sys.executable,
        "-m",
        "pytest",
        __file__,
        "-k",
        "single_precision or on_the_graph",
        "-p",
        "no:cacheprovider",
    ]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
