"""The mixture that proposes θ in small fits, on a density with a bent ridge and a funnel whose truth is known."""

import numpy as np
import pytest
from scipy import stats

from geonngp.sampling._newton import Peak
from geonngp.sampling.proposals.mixtures._adapted import AdaptedMixture
from geonngp.sampling.proposals.mixtures._bent import blend_into
from geonngp.sampling.proposals.mixtures._student_mixture import around


def _center_and_width(first):
    return 3 * np.tanh(first), 0.3 * np.exp(first / 2)


def density(points):
    center, width = _center_and_width(points[:, 0])
    return stats.norm.logpdf(points, np.outer(center, [0, 1, 0]), np.outer(width, [0, 0, 1]) + [1, 0.2, 0]).sum(axis=1)


def exact_draws(count, rng):
    first, second, third = rng.standard_normal((3, count))
    center, width = _center_and_width(first)
    return np.column_stack([first, center + 0.2 * second, width * third])


@pytest.fixture(scope="module", params=range(3))
def adapted(request):
    frame = np.array([[0.5, 0, 0], [1.5, 0.2, 0], [0, 0, 0.3]])
    return AdaptedMixture(density, [Peak(np.zeros(3), frame)], np.random.default_rng(request.param))


@pytest.mark.parametrize("blended", [False, True])
def test_its_density_is_that_of_its_draws(adapted, blended):
    mixture, other = adapted.mixture, around(np.ones(3), np.eye(3))
    mixture = blend_into(mixture, other, 0.3) if blended else mixture
    points = mixture.draw(200_000, np.random.default_rng(0))
    weights = np.exp(density(points) - mixture.log_density(points))
    expected = {"all": (1, 1), "left": (points[:, 0] < -1, stats.norm.cdf(-1)), "right": (points[:, 0] > 2, 0.02275)}
    for inside, mass in expected.values():
        assert np.mean(weights * inside) == pytest.approx(mass, abs=4 * stats.sem(weights * inside))


def test_a_blend_gives_the_new_part_its_share(adapted):
    other, points = around(np.ones(3), np.eye(3)), exact_draws(50, np.random.default_rng(0))
    expected = 0.7 * np.exp(adapted.mixture.log_density(points)) + 0.3 * np.exp(other.log_density(points))
    np.testing.assert_allclose(np.exp(blend_into(adapted.mixture, other, 0.3).log_density(points)), expected)


def test_it_reaches_along_the_ridge(adapted):
    points = exact_draws(20_000, np.random.default_rng(1))
    assert np.quantile(density(points) - adapted.mixture.log_density(points), 0.999) < np.log(20)


def test_it_climbs_to_a_narrow_mode_far_from_its_start():
    def far(points):
        return stats.norm.logpdf(points, [3, -2, 1], 0.05).sum(axis=1)

    adapted = AdaptedMixture(far, [Peak(np.zeros(3), 0.3 * np.eye(3))], np.random.default_rng(0))
    np.testing.assert_allclose(adapted.peak().point, [3, -2, 1], atol=0.05)
    assert adapted.autocorrelation_time() < 5


def test_it_knows_how_often_its_steps_are_refused(adapted):
    rng = np.random.default_rng(2)
    here, there = exact_draws(2000, rng), adapted.mixture.draw(2000, rng)
    old, new = (density(each) - adapted.mixture.log_density(each) for each in (here, there))
    times = 2 / np.exp(np.minimum(new - old[:, None], 0)).mean(axis=1) - 1
    low, high = np.quantile(here, [0.05, 0.95], axis=0)
    worst = max(times[tail].mean() for tail in np.hstack([here < low, here > high]).T)
    assert adapted.autocorrelation_time() == pytest.approx(worst, rel=0.4)
