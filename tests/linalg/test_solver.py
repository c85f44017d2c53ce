import numpy as np
import pytest
from scipy.linalg import block_diag

from geonngp.linalg._factor import find_pattern
from geonngp.linalg._rows import Rows
from geonngp.linalg._solver import System
from geonngp.process._graph import build_graph
from geonngp.process._kernels import Correlation, Exponential
from geonngp.process._precision import nngp_precision


def problem(q, m, n=45):
    rng = np.random.default_rng(q)
    graph = build_graph(rng.random((n, 2)), m)[0]
    prior = nngp_precision(graph, [Correlation(Exponential(), 2.0 + 3 * b) for b in range(q)])
    rows = Rows(np.sort(rng.integers(n, size=60)), rng.normal(size=(60, q)), rng.uniform(0.5, 4, 60))
    loadings = np.zeros((60, n, q))
    loadings[np.arange(60), rows.site] = rows.loadings
    loadings, root = loadings.reshape(60, -1), prior.root().toarray()
    system = System(find_pattern(graph), prior, rows.site_precision(n))
    return rng, rows, loadings, root, system, root.T @ root + loadings.T * rows.precisions @ loadings


def flat(field):
    return field.reshape(-1, field.shape[2])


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


@pytest.mark.parametrize("q", [1, 2, 3, 4])
@pytest.mark.parametrize("m", [5, 44])
def test_the_incomplete_factor_matches_the_precision_on_the_graph(q, m):
    *_, system, dense = problem(q, m)
    identity = np.eye(45 * q, 48 * q).reshape(45, q, -1)
    upper = flat(system.whiten(identity))[:, : 45 * q]
    on_graph = np.kron(np.abs(upper).reshape(45, q, 45, q).sum(axis=(1, 3)) > 0, np.ones((q, q))) > 0
    assert on_graph.sum() == q * q * (np.minimum(np.arange(45), m) + 1).sum()
    np.testing.assert_allclose((upper.T @ upper)[on_graph], dense[on_graph], atol=1e-8)
    np.testing.assert_allclose(flat(system.color_transposed(identity))[:, : 45 * q], np.linalg.inv(upper.T), atol=1e-9)
    assert system.half_log_determinant == pytest.approx(np.linalg.slogdet(upper)[1])
