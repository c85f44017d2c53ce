import numpy as np
import pytest
from arviz_stats.base import array_stats

from geonngp.assessment._diagnostics import mixing


@pytest.mark.parametrize(("chains", "count"), [(2, 200), (3, 101), (1, 120)])
def test_the_diagnostics_are_arvizs(chains, count):
    steps = np.random.default_rng(0).normal(size=(3, chains, count))
    draws = np.array([steps[0], steps[1].cumsum(axis=1), np.exp(steps[2]).round()])
    found, compared = mixing(draws), draws if chains > 1 else draws.reshape(3, 2, -1)
    np.testing.assert_allclose(found["ess_bulk"], array_stats.ess(draws, method="bulk"))
    np.testing.assert_allclose(found["ess_tail"], array_stats.ess(draws, method="tail", prob=(0.05, 0.95)))
    np.testing.assert_allclose(found["r_hat"], array_stats.rhat(compared))
