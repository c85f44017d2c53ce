"""The densities of continuous responses, and all that must agree with them."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from geonngp.inference.kriging._replicates import Replicates
from geonngp.model._observations import Observations
from geonngp.model.families import FAMILIES
from geonngp.model.families._predictive import Simulated
from geonngp.model.families._quantiles import poisson_quantile
from geonngp.model.transforms._fixed import Transform
from geonngp.model.transforms._power import Power

POSITIVE, SIGNED = np.array([0.2, 0.5, 0.9, 2.0, 7.0]), np.array([-2, -0.3, 0.5, 2.0, 7.0])
SHARES, CATCHES = np.array([0, 0.1, 0.5, 0.8, 1]), np.array([0, 0.5, 0.9, 2.0, 7.0])
ENDS = {"odds_zero": 0.2, "odds_one": 0.1}
CASES = {
    "boxcox": ("gaussian", "boxcox", POSITIVE, {"noise": 0.6, "lambda": 0.6}),
    "boxcox, negative power": ("gaussian", "boxcox", POSITIVE, {"noise": 0.6, "lambda": -0.7}),
    "yeojohnson": ("gaussian", "yeojohnson", SIGNED, {"noise": 0.6, "lambda": -0.4}),
    "yeojohnson, high power": ("gaussian", "yeojohnson", SIGNED, {"noise": 0.6, "lambda": 2.6}),
    "student_t": ("student_t", "identity", SIGNED, {"noise": 0.4, "df": 6.0}),
    "gamma": ("gamma", "identity", POSITIVE, {"dispersion": 0.4}),
    "gamma, narrow": ("gamma", "identity", POSITIVE, {"dispersion": 5e-5}),
    "beta": ("beta", "identity", SHARES, {"dispersion": 0.2} | ENDS),
    "tweedie": ("tweedie", "identity", CATCHES, {"dispersion": 1.5, "power": 1.5}),
    "tweedie, near Poisson": ("tweedie", "identity", CATCHES, {"dispersion": 0.5, "power": 1.05}),
    "tweedie, many lumps": ("tweedie", "identity", CATCHES, {"dispersion": 0.05, "power": 1.9}),
    "hurdle": ("hurdle", "log", CATCHES, {"noise": 0.3}),
    "hurdle, learnt": ("hurdle", "boxcox", CATCHES, {"noise": 0.3, "lambda": 0.3}),
}


def rows_of(y, **given):
    return Observations.of(np.asarray(y, float), np.ones((len(y), 1)), **given)


def build(name):
    kind, transform, fitted, theta = CASES[name]
    family = FAMILIES[kind](Transform(transform), rows_of(fitted))
    return family, fitted, {key: np.array([value]) for key, value in theta.items()}


def eta_for(family, *shape):
    return np.full((2, *shape) if family.part_names else shape, 0.3)


def masses(name):
    """A fine grid of the values, with the ends that have a chance of their own, and the chance of each."""
    (family, fitted, theta), u = build(name), np.linspace(-30, 30, 240_001)
    if fitted.min() < 0:
        y, slope = np.sinh(u), np.cosh(u)
    else:
        y, slope = (special.expit(u), special.expit(u) * special.expit(-u)) if name == "beta" else (np.exp(u),) * 2
    y, slope = (each[y < (500 if "tweedie" in name else np.inf)] for each in (y, slope))
    atoms = [end for end in (0.0, 1.0) if end in fitted]
    y, widths = np.r_[y, atoms], np.r_[slope * (u[1] - u[0]), np.ones(len(atoms))]
    order = np.argsort(y)
    return y[order], (np.exp(family.log_density(rows_of(y), eta_for(family, len(y)), theta)) * widths)[order]


@pytest.mark.parametrize("name", CASES)
def test_a_density_integrates_to_one_and_gives_the_mean_the_draws_and_the_quantiles(name):
    (family, _, theta), (y, chances), rng = build(name), masses(name), np.random.default_rng(0)
    assert chances.sum() == pytest.approx(1, abs=2e-4)
    mean, sd = chances @ y, np.sqrt(chances @ (y - chances @ y) ** 2)
    within = 0.025 if "negative" in name else 0.01  # one draw's quadrature, across the kink past the fitted values
    assert family.mean(eta_for(family, 1), 0 * eta_for(family, 1), theta) == pytest.approx(mean, abs=within * sd)
    if not family.learnt:
        np.testing.assert_allclose(
            np.ravel(family.moments(rows_of([1]), eta_for(family, 1), theta)), [mean, sd**2], 0.02
        )
    count, predictive = 20_000, family.predictive(theta, "response", "observation")
    noisy = eta_for(family, 2, count)
    if predictive.noise is not None:
        (noisy[1] if family.part_names else noisy)[:] += np.sqrt(predictive.noise) * rng.normal(size=count)
    on_a_map = predictive.simulator(rng.random((2, count)))(noisy)[0]
    for draws in (family.draw(rows_of([1]), eta_for(family, count), theta, rng), on_a_map):
        below = np.searchsorted(np.sort(draws), y, "right") / count
        assert np.abs(below - chances.cumsum()).max() < 0.015 + 0.01 * ("narrow" in name)


@pytest.mark.parametrize("name", [name for name in CASES if "hurdle" not in name and "narrow" not in name])
@pytest.mark.parametrize("censored", [False, True])
def test_derivatives_match_finite_differences(name, censored):
    (family, fitted, theta), eta = build(name), np.array([-1, 0.3, 2, 0.8, -0.5])
    rows = rows_of(fitted, censoring=np.array([-1, 1, -1, 0, 1]) * (censored and family.additive))
    low, middle, high = (family.log_density(rows, eta + step, theta) for step in (-1e-4, 0, 1e-4))
    expected = [(high - low) / 2e-4, (2 * middle - low - high) / 1e-8]
    np.testing.assert_allclose(family.derivatives(rows, eta, theta), expected, rtol=1e-4, atol=2e-5)
    np.testing.assert_allclose(family.score(rows, eta, theta), expected[0], rtol=1e-5, atol=1e-6)
    assert (family.working(rows, eta, theta)[1] >= 0).all()


@pytest.mark.parametrize(("kind", "exact"), [("gaussian", stats.norm(0.3, 2)), ("student_t", stats.t(3, 0.3, 2))])
def test_a_limit_has_the_chance_of_all_that_lies_beyond_it(kind, exact):
    rows, theta = (
        rows_of(SIGNED, censoring=np.array([-1, 1, 0, -1, 1])),
        {"noise": np.full(1, 4.0), "df": np.full(1, 3.0)},
    )
    expected = np.choose(rows.censoring + 1, [exact.logcdf(SIGNED), exact.logpdf(SIGNED), exact.logsf(SIGNED)])
    np.testing.assert_allclose(FAMILIES[kind](Transform(), rows).log_density(rows, np.full(5, 0.3), theta), expected)


@pytest.mark.parametrize("name", ["student_t", "gamma", "gamma, narrow", "beta", "tweedie"])
def test_the_density_of_a_prediction_matches_fine_quadrature(name):
    (family, fitted, theta), eta = build(name), np.linspace(-9, 9, 40_001)
    rows = rows_of(fitted).as_columns()
    expected = integrate.trapezoid(np.exp(family.log_density(rows, eta, theta)) * stats.norm.pdf(eta, 0.3, 1.2), eta)
    found = family.log_predictive(rows, np.full((5, 200), 0.3), np.full((5, 200), 1.44), theta)
    np.testing.assert_allclose(np.exp(found).mean(axis=1), expected, rtol=0.02)


@pytest.mark.parametrize("power", [-1.5, 0.0, 0.4, 2.5])
@pytest.mark.parametrize(("name", "y"), [("boxcox", POSITIVE), ("yeojohnson", CATCHES), ("yeojohnson", SIGNED)])
def test_a_power_is_the_textbooks_on_the_data_and_every_value_comes_back(name, y, power):
    curve, z = Power.of(Transform(name), rows_of(y)).at(np.array([power])), np.linspace(-4, 4, 81)
    assert np.corrcoef(curve.forward(y), getattr(stats, name)(y, power))[0, 1] == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(curve.backward(curve.forward(y)), y, atol=1e-7)
    assert np.isfinite(curve.backward(z)).all()
    assert (np.diff(curve.backward(z)) >= 0).all()


def test_the_poisson_quantile_is_scipys():
    uniforms, rates = np.random.default_rng(0).random(4000), np.geomspace(1e-3, 1e4, 4000)
    errors = poisson_quantile(uniforms, special.ndtri(uniforms), rates) - stats.poisson.ppf(uniforms, rates)
    assert not errors[rates < 40].any()
    assert np.abs(errors).max() <= 1
    assert np.abs(errors).mean() < 0.005


@pytest.mark.parametrize("name", ["gamma", "tweedie", "beta", "poisson", "negative_binomial"])
@pytest.mark.parametrize("dispersion", [1e-5, 0.4])
def test_a_maps_table_of_replicates_matches_the_replicates_themselves(name, dispersion):
    family, rng = FAMILIES[name](Transform(), rows_of([0, 0.2, 0.5, 1])), np.random.default_rng(0)
    theta = {"dispersion": dispersion, "power": 1.4, "odds_zero": 0.1, "odds_one": 0.05}
    predictive = family.predictive({key: np.full(100, each) for key, each in theta.items()}, "response", "observation")
    means, levels = np.repeat(rng.uniform(-2, 3, (12, 1)), 100, 1), np.array([0.025, 0.3, 0.5, 0.975])
    variances = np.tile([[0.0], [1e-4], [0.5]], (4, 100))
    found, exact = (
        Replicates(each, 100).summarise(means, variances, levels, np.zeros(1), True)
        for each in (predictive, Simulated(predictive.expected, predictive.draw))
    )
    # A count's quantile may fall on the count beside it.
    assert (np.abs(found - exact)[:, :2] <= 0.03 * exact[:, 1:2]).all()
    assert (np.abs(found - exact)[:, 2:-1] <= 0.1 * exact[:, 1:2] + predictive.whole).all()
    np.testing.assert_allclose(found[:, -1], exact[:, -1], atol=0.012)


def test_a_robust_start_ignores_columns_that_were_zero_when_it_was_found():
    rng = np.random.default_rng(0)
    response, columns = rng.normal(size=60), rng.normal(size=(60, 30))
    seen = rows_of(response)._replace(fixed=columns * (np.arange(30) % 4 == 0))
    assert np.abs(FAMILIES["student_t"](Transform(), seen).rough_eta(seen._replace(fixed=columns))).max() < 10
