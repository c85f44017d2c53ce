"""The compiled sums over draws against plain array arithmetic."""

import numpy as np
import pytest

from geonngp.inference.kriging._summary import pooled_moments
from geonngp.inference.kriging._sums import krige, lanes_for, linear_sums


@pytest.mark.parametrize(("draws", "nodes"), [(7, 1), (64, 4), (75, 5)])
@pytest.mark.parametrize("order", ["rising", "any", "padded"])
def test_kriging_reads_the_right_rows_however_the_neighbours_change(draws, nodes, order):
    rng, n, m = np.random.default_rng(0), 200, 6
    neighbors = np.array([rng.choice(10, m, replace=False) for _ in range(n)], np.uint32)
    if order != "any":
        neighbors.sort(axis=1)
    if order == "padded":
        neighbors[np.arange(m) >= rng.integers(1, m + 1, (n, 1))] = 0
    weights, values, shares = (rng.normal(size=s).astype("f") for s in [(nodes, n, m), (10, draws), (2, nodes, draws)])
    variances, found = rng.random((nodes, n), "f"), np.empty((2, n, draws), "f")
    krige(neighbors, weights, variances, *shares, values[:7], values[7:], *found)
    np.testing.assert_allclose(found[0], np.einsum("kd,kij,ijd->id", shares[0], weights, values[neighbors]), atol=1e-5)
    np.testing.assert_allclose(found[1], np.maximum(variances.T @ shares[1], 0), atol=1e-5)


def test_each_conditional_draw_is_a_neighbour_of_later_ones():
    rng, n, draws = np.random.default_rng(0), 30, 40
    neighbors = np.array([rng.choice(5 + i, 4, replace=False) for i in range(n)], np.uint32)
    weights, variances, exact = rng.random((1, n, 4), "f") / 2, rng.random((1, n), "f"), rng.random((5 + n, draws), "f")
    values, drawn, ones = exact[:5].copy(), exact[5:].copy(), np.ones((1, draws), "f")
    krige(neighbors, weights, variances, ones, ones, values, drawn, drawn, drawn[:0])
    for i in range(n):
        exact[5 + i] = weights[0, i] @ exact[neighbors[i]] + np.sqrt(variances[0, i]) * exact[5 + i]
    np.testing.assert_allclose(drawn, exact[5:], rtol=1e-5)


@pytest.mark.parametrize("draws", [7, 64, 75])
@pytest.mark.parametrize("columns", [0, 2])
def test_linear_sums_read_only_the_factors_in_use(draws, columns):
    rng, n, used = np.random.default_rng(0), 9, np.array([0, 2])
    fixed, varying, spread = (rng.normal(size=(n, k)) * rng.integers(2, size=(n, k)) for k in (4, 2, columns))
    beta, loading, gamma = (rng.normal(size=(*shape, draws)) for shape in [(4,), (2, 3), (columns,)])
    offset, noise, latent = rng.normal(size=n), rng.random(draws), rng.random((2, 3, n + 3, draws), "f")
    latent[:, 1], found = np.nan, np.empty((2, n, draws))
    linear_sums(fixed, varying, offset, beta, loading, used, noise, spread, gamma, *latent, *found, lanes_for(draws))
    width = np.exp(spread @ gamma)
    gain, own = np.einsum("ib,bkd->kid", varying, loading[:, used]) * width, latent[:, used, :n]
    np.testing.assert_allclose(found[0], offset[:, None] + fixed @ beta + (gain * own[0]).sum(axis=0), atol=1e-11)
    np.testing.assert_allclose(found[1], noise * width**2 + (gain**2 * own[1]).sum(axis=0), rtol=1e-12)


@pytest.mark.parametrize("draws", [7, 64, 75])
def test_pooled_moments_are_those_of_the_mixture(draws):
    rng = np.random.default_rng(0)
    means, (variances, chances) = 1e7 + rng.normal(size=(5, draws)), rng.random((2, 5, draws))
    expected = means.mean(axis=1), np.sqrt(means.var(axis=1) + variances.mean(axis=1))
    np.testing.assert_allclose(pooled_moments(means, variances, chances[:0]).T, expected, rtol=1e-7)
    means -= 1e7
    first, second = (chances * means).mean(axis=1), (chances * (means**2 + variances)).mean(axis=1)
    np.testing.assert_allclose(pooled_moments(means, variances, chances).T, [first, np.sqrt(second - first**2)])
