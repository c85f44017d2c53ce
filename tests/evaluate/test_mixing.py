import numpy as np
import pytest
from arviz_stats.base import array_stats

from geonngp.inference.diagnostics._mixing import mixing


@pytest.mark.parametrize(("chains", "count"), [(2, 200), (3, 101), (1, 120), (2, 4), (2, 7), (4, 10), (2, 13)])
def test_the_diagnostics_are_arvizs(chains, count):
    steps = np.random.default_rng(0).normal(size=(3, 20, chains, count))
    draws = np.concatenate([steps[0], steps[1].cumsum(axis=2), np.exp(steps[2]).round()])
    found, compared = mixing(draws), draws if chains > 1 else draws.reshape(len(draws), 2, -1)
    np.testing.assert_allclose(found["ess_bulk"], array_stats.ess(draws, method="bulk"))
    np.testing.assert_allclose(found["ess_tail"], array_stats.ess(draws, method="tail", prob=(0.05, 0.95)))
    np.testing.assert_allclose(found["r_hat"], array_stats.rhat(compared))
