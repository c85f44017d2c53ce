import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from geonngp.model.transforms._fixed import Transform, normal_average
from geonngp.model.transforms._moments import expected_probability


def by_midpoints(mean, variance, step, pairs):
    nodes = step * (np.arange(-pairs, pairs) + 0.5)
    chances = expit(mean[..., None] + np.sqrt(variance)[..., None] * nodes)
    first, second = (np.average(chances**k, axis=-1, weights=stats.norm.pdf(nodes)) for k in (1, 2))
    return first, second - first**2


def test_the_compiled_moments_of_a_chance_equal_plain_quadrature():
    rng = np.random.default_rng(0)
    mean, variance = 8 * rng.normal(size=(7, 21)), rng.exponential(size=21)
    mean[0, :3] = np.inf, -np.inf, np.nan
    for spread in (variance, np.zeros(1)):
        found, expected = Transform("logit").moments(mean, spread), by_midpoints(mean, spread, 0.62, 10)
        np.testing.assert_allclose(found[0], expected[0], rtol=1e-11, atol=1e-25)
        np.testing.assert_allclose(found[1], expected[1], atol=1e-12)
        np.testing.assert_allclose(expected_probability(mean, spread), expected[0], rtol=1e-11, atol=1e-25)


@pytest.mark.parametrize("sd", [0.3, 1, 2, 3, 5])
def test_its_rule_is_as_accurate_as_hermites(sd):
    mean, variance = np.linspace(-12, 12, 97), np.full(97, float(sd) ** 2)
    exact = by_midpoints(mean, variance, 0.005, 2400)[0]
    found, hermite = Transform("logit").moments(mean, variance)[0], normal_average(expit, mean, variance)
    assert np.abs(found - exact).max() <= np.abs(hermite - exact).max()


def test_tiny_chances_with_wide_spreads_equal_plain_quadrature():
    mean, variance = np.broadcast_arrays(np.linspace(-400, 0, 81)[:, None], np.array([1e-12, 1, 100, 400]))
    found, expected = Transform("logit").moments(mean, variance), by_midpoints(mean, variance, 0.62, 10)
    np.testing.assert_allclose(found, expected, atol=1e-12)
