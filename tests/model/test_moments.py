"""The compiled ways back to the user's units, against the same sums in plain double precision."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from geonngp.model._observations import Observations
from geonngp.model.transforms._fixed import NODES, WEIGHTS, Transform, quadrature_moments
from geonngp.model.transforms._power import Power

SKEWED = np.random.default_rng(0).lognormal(1, 1.5, 200)
POWERS = (-1.5, 0.0, 0.7, 2.5)
RESPONSES = {
    "skewed": ("boxcox", SKEWED, POWERS),
    "over many decades": ("boxcox", SKEWED**2.5, (-0.4, 0.0, 0.7)),
    "high and narrow": ("boxcox", 1e4 + SKEWED / 10, POWERS),
    "tiny": ("yeojohnson", 1e-6 * SKEWED, POWERS),
    "of both signs": ("yeojohnson", SKEWED / 5 - 1, POWERS),
    "tiny, of both signs": ("yeojohnson", 1e-6 * (SKEWED - 5), POWERS),
}


def test_the_moments_of_a_square_are_those_of_the_closed_form():
    z, sd = np.linspace(-14, 14, 141)[:, None], np.array([1e-8, 0.3, 1e5])
    mean, variance = Transform("sqrt").moments(z * sd, sd**2)
    mass, height = stats.norm.cdf(z), stats.norm.pdf(z)
    second, fourth = (z**2 + 1) * mass + z * height, (z**4 + 6 * z**2 + 3) * mass + (z**3 + 5 * z) * height
    np.testing.assert_allclose(mean / sd**2, np.tile(second, 3), rtol=1e-8, atol=1e-20)
    np.testing.assert_allclose(variance / sd**4, np.tile(fourth - second**2, 3), rtol=1e-7, atol=1e-20)
    found = Transform("sqrt").moments(np.array([-2, 0, 3, np.nan]), np.zeros(1))
    np.testing.assert_allclose(found, [[0, 0, 9, np.nan], [0, 0, 0, np.nan]], atol=1e-200)


@pytest.mark.parametrize("floored", [False, True])
@pytest.mark.parametrize(
    ("response", "power"), [(name, power) for name, case in RESPONSES.items() for power in case[2]]
)
def test_the_moments_under_a_learnt_power_are_those_of_plain_quadrature(response, power, floored):
    (name, y, _), rng = RESPONSES[response], np.random.default_rng(0)
    curve = Power.of(Transform(name), Observations.of(y, np.ones((200, 1))))
    curve = replace(curve, power=power + np.linspace(-0.1, 0.1, 45), floor=np.quantile(y, 0.1) if floored else -np.inf)
    fitted = curve.forward(y[:, None])
    width = np.subtract(*np.quantile(fitted, [0.8, 0.2], axis=0))
    means, variances = fitted + width * rng.normal(size=fitted.shape), (width * rng.random(fitted.shape)) ** 2
    means[0, 0] = np.nan
    values = curve.backward(means + NODES[:, None, None] * np.sqrt(variances))
    mean = np.average(values, axis=0, weights=WEIGHTS)
    sd = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=WEIGHTS))
    found, variance = curve.moments(means, variances)
    assert np.flatnonzero(~np.isfinite(found + variance)).tolist() == [0]
    assert np.nanmin(found) >= curve.floor
    sane = np.abs(values).max(axis=0) < 1e17  # beyond that, the two cut the tail at different places
    rounding = 1e-5 * (np.abs(mean - np.median(y)) + stats.iqr(y))  # of single precision, on top of the level
    errors = np.abs([found - mean, np.sqrt(variance) - sd]) / (1e-4 * sd + rounding)
    assert sane.mean() > 0.75 and errors[:, sane].max() < 1


def test_a_mean_far_below_the_data_keeps_its_upper_tail():
    curve = Power(False, 0.0, 1.0, (2.0, 9.0), power=np.full(40, 0.7))
    means, variances = np.full((1, 40), -3.0), np.ones((1, 40))
    assert curve.backward(means).max() < 1e-50
    np.testing.assert_allclose(
        curve.moments(means, variances), quadrature_moments(curve.backward, means, variances), 1e-4
    )
