import numpy as np
from scipy.special import expit

from geonngp.model._transforms import Transform, quadrature_moments


def test_the_compiled_moments_of_a_chance_equal_plain_quadrature():
    rng = np.random.default_rng(0)
    mean, variance = 8 * rng.normal(size=(7, 5)), rng.exponential(size=5)
    mean[0, :3] = np.inf, -np.inf, np.nan
    for spread in (variance, np.zeros(1)):
        found, expected = Transform("logit").moments(mean, spread), quadrature_moments(expit, mean, spread)
        np.testing.assert_allclose(found[0], expected[0], rtol=1e-11, atol=1e-25)
        np.testing.assert_allclose(found[1], expected[1], atol=1e-12)
