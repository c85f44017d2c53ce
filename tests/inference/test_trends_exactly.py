"""Curves, groups, shrinkage, two scales and a spread: against dense algebra, and recovered from simulated data."""

import numpy as np
import oracles
import pytest
from scipy import special

import geonngp as gn

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
TABLE = oracles.simulate(30, 4).assign(crew=np.r_[np.arange(28) % 4, 7, 8], b=np.random.default_rng(1).normal(size=30))
TRAIN, POINTS, A, B = TABLE[:24], *(TABLE[names].to_numpy() for names in (["x", "y"], "a", "b"))
OPTIONS = {"crs": "planar", "neighbors": 23, "seed": 1, "standardize": False}
KNOWN = {"beta": gn.Normal(0, 3), "tau2": gn.Fixed(0.2), "K": gn.Fixed(0.8), "phi": gn.Fixed(4)}
LINE, SURFACE, SAME_CREW = (
    9 * (1 + np.outer(A, A)),
    oracles.correlation(POINTS, POINTS, 4),
    np.equal.outer(*[TABLE["crew"].to_numpy()] * 2),
)


def assert_kriging(fit, signal, noise=0.2):
    """At the six points that were not fitted, two of which are in new groups."""
    mean, covariance = oracles.condition(signal + noise * np.eye(30), np.arange(24), TRAIN["response"].to_numpy())
    found = fit.predict(TABLE[24:])
    oracles.assert_normal(found["mean"], found["sd"], mean[24:], covariance.diagonal()[24:])


def test_groups_and_shrunken_slopes_equal_dense_kriging():
    priors = gn.Priors(**KNOWN, sigma2={"crew": gn.Fixed(1.5), "slopes": gn.Fixed(0.05)})
    fit = gn.fit("response ~ a + b + (1 | crew)", TRAIN, shrink=True, priors=priors, **OPTIONS)
    slopes = sum(np.outer(x, x) / x[:24].var() for x in (A, B))
    assert_kriging(fit, 9 + 0.05 * slopes + 1.5 * SAME_CREW + 0.8 * SURFACE)


def test_a_curve_equals_dense_kriging():
    fit = gn.fit("response ~ s(a)", TRAIN, priors=gn.Priors(**KNOWN, sigma2={"s(a)": gn.Fixed(2.0)}), **OPTIONS)
    basis = fit._data.design.formulas[0].design({"a": A}, 30)
    assert np.mean(np.sum(basis[:24, 2:] ** 2, axis=1)) == pytest.approx(1)
    assert_kriging(fit, 9 * basis[:, :2] @ basis[:, :2].T + 2 * basis[:, 2:] @ basis[:, 2:].T + 0.8 * SURFACE)


def test_two_scales_and_a_spread_equal_dense_kriging():
    known = KNOWN | {"K": gn.Fixed(np.diag([0.5, 1.2])), "phi": [gn.Fixed(20), gn.Fixed(2)], "spread": gn.Fixed(0.6)}
    fit = gn.fit("response ~ a", TRAIN, scales=2, spread="~ b", priors=gn.Priors(**known), **OPTIONS)
    widths = np.exp(0.6 * (B.clip(B[:24].min(), B[:24].max()) - B[:24].mean()))
    surface = 0.5 * oracles.correlation(POINTS, POINTS, 20) + 1.2 * oracles.correlation(POINTS, POINTS, 2)
    assert_kriging(fit, LINE + np.outer(widths, widths) * surface, 0.2 * widths**2)
    np.testing.assert_allclose(fit.predict(TABLE)["spread"], widths, rtol=1e-5)
    found, scores = fit.predict(TABLE[24:]), fit.score(TABLE[24:])
    assert scores["ci_width"] == pytest.approx(found["ci_width"].mean(), rel=1e-3)
    np.testing.assert_allclose(fit.sample(TABLE[24:], 2000).std("draw"), found["sd"], rtol=0.1)


def test_the_posterior_of_a_group_variance_and_a_spread_is_the_dense_one():
    wide, h = gn.LogNormal(-1, 0.7), B[:24] - B[:24].mean()
    priors = gn.Priors(**KNOWN | {"tau2": wide}, sigma2={"crew": wide}, spread=gn.Normal(0, 0.4))
    summary = gn.fit("response ~ a + (1 | crew)", TRAIN, spread="~ b", priors=priors, draws=1000, **OPTIONS).summary()

    def log_density(x):
        widths, (noise, crews) = np.exp(x[:, 2, None] * h), np.exp(x[:, :2].T)[..., None, None]
        covariance = widths[:, None] * widths[..., None] * (0.8 * SURFACE[:24, :24] + noise * np.eye(24))
        covariance += LINE[:24, :24] + crews * SAME_CREW[:24, :24]
        y = TRAIN["response"].to_numpy()
        fit = np.linalg.slogdet(covariance)[1] + np.linalg.solve(covariance, y[:, None])[..., 0] @ y
        return -0.5 * (fit + (((x - [-1, -1, 0]) / [0.7, 0.7, 0.4]) ** 2).sum(axis=1))

    names, ends = ["tau2", "sigma2[crew]", "spread[b]"], ["q2.5", "q50", "q97.5"]
    summary.loc[names[:2], ends] = np.log(summary.loc[names[:2], ends])
    oracles.assert_same_posterior(
        summary, dict(zip(names, oracles.metropolis(log_density, np.array([-1, -1, 0]), 0).T))
    )


def test_groups_of_presences_agree_with_a_dense_sampler():
    crew, table = np.arange(20) % 3, oracles.simulate(20, 7)
    y = np.random.default_rng(0).binomial(6, special.expit(table["a"] / 2 + crew - 1))

    def likelihood(eta, variance, *effects):
        eta = eta + np.sqrt(variance) * np.hstack(effects)[:, crew]
        return y * eta - 6 * np.logaddexp(0, eta)

    dense = oracles.glm_posterior(
        table[["x", "y"]].to_numpy(), np.column_stack([np.ones(20), table["a"]]), likelihood, 0, extra=3
    )
    wide = gn.LogNormal(-1, 0.5)
    priors = gn.Priors(beta=gn.Normal(0, 1), sigma2={"Intercept": wide, "crew": wide}, phi=gn.Fixed(5.0))
    options = OPTIONS | {"family": "binomial", "trials": 6, "priors": priors, "draws": 1000}
    summary = gn.fit("z ~ a + (1 | crew)", table.assign(z=y, crew=crew), **options).summary()
    oracles.assert_same_posterior(summary, dense | {"sigma2[crew]": dense["dispersion"]})


def test_a_curve_a_group_variance_and_a_spread_are_recovered():
    table, rng = oracles.simulate(800, 5), np.random.default_rng(0)
    table["crew"], table["b"], effects = rng.integers(30, size=800), rng.normal(size=800), rng.normal(0, 0.7, 30)
    rest = np.exp(0.4 * table["b"]) * (0.5 * table["w"] + rng.normal(0, 0.3, 800))
    table["z"] = np.sin(2 * table["a"]) + effects[table["crew"]] + rest
    priors = gn.Priors(phi=gn.Fixed(6.0))
    fit = gn.fit("z ~ s(a) + (1 | crew)", table, crs="planar", spread="~ b", priors=priors, draws=150, seed=1)
    for row, truth in {"sigma2[crew]": 0.49, "spread[b]": 0.4, "tau2": 0.09}.items():
        assert abs(fit.summary().loc[row, "mean"] - truth) < 3 * fit.summary().loc[row, "sd"] < 2 * truth, row
    curve = fit.effects("s(a)").query("abs(value) < 2")
    truth = np.sin(2 * curve["value"]) - np.mean(np.sin(2 * np.array(fit._data.design.sample["a"])))
    assert truth.between(curve["lower"], curve["upper"]).mean() > 0.85
    assert (curve["upper"] - curve["lower"]).mean() < 0.25
    assert np.corrcoef(fit.effects("crew")["effect"], effects)[0, 1] > 0.97


@pytest.mark.slow
def test_two_ranges_are_recovered():
    table, rng = oracles.simulate(2500, 5, phi=4.0), np.random.default_rng(0)
    points = table[["x", "y"]].to_numpy()
    short = np.linalg.cholesky(oracles.correlation(points, points, 70.0)) @ rng.normal(size=2500)
    table["z"] = table["w"] + 0.7 * short + rng.normal(0, 0.2, 2500)
    fit = gn.fit("z ~ 1", table, crs="planar", scales=2, seed=1)
    assert fit.converged
    truth = {
        "phi[Intercept,short]": 70,
        "phi[Intercept,long]": 4,
        "sigma2[Intercept,short]": 0.49,
        "sigma2[Intercept,long]": 1,
    }
    for row, value in truth.items():
        assert fit.summary().loc[row, "q2.5"] < value < fit.summary().loc[row, "q97.5"], row
    assert fit.summary().loc["phi[Intercept,short]", "q2.5"] > fit.summary().loc["phi[Intercept,long]", "q97.5"]
