"""Each family's density, derivatives, moments and draws."""

import numpy as np
import pytest
from scipy import special, stats

from geonngp.model._observations import Observations
from geonngp.model.families._family import FAMILIES
from geonngp.model.transforms._fixed import Transform

ETA = np.array([-1, 0.3, 2, 0.8])
EXACT = {
    "gaussian": stats.norm(ETA, np.sqrt(0.4)),
    "binomial": stats.binom(5, special.expit(ETA)),
    "poisson": stats.poisson(np.exp(ETA)),
    "negative_binomial": stats.nbinom(2.5, 1 / (1 + 0.4 * np.exp(ETA))),
}


@pytest.mark.parametrize("name", EXACT)
def test_a_family_has_its_density_derivatives_and_moments(name):
    y, exact, theta = np.arange(4.0), EXACT[name], dict.fromkeys(("noise", "dispersion"), np.array([0.4]))
    rows = Observations.of(y, np.ones((4, 1)), trials=np.full(4, 5.0))
    family = FAMILIES[name](Transform(), rows)
    low, middle, high = (family.log_kernel(rows, ETA + step, theta) for step in (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(
        middle + family.log_constant(rows), exact.logpdf(y) if name == "gaussian" else exact.logpmf(y)
    )
    np.testing.assert_allclose(
        family.derivatives(rows, ETA, theta), [(high - low) / 2e-4, (2 * middle - low - high) / 1e-8], atol=1e-5
    )
    np.testing.assert_allclose(family.moments(rows, ETA, theta), exact.stats())
    draws = family.draw(rows, np.tile(ETA, (100_000, 1)), theta, np.random.default_rng(0))
    np.testing.assert_allclose([draws.mean(axis=0), draws.var(axis=0)], exact.stats(), rtol=0.04)
