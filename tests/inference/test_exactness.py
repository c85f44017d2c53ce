"""Each sampler against an exact posterior, or against a plain dense sampler."""

import json

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import special, stats

import geonngp as gn
from geonngp.inference._posterior import rows_of

PLANAR = {"crs": "planar", "seed": 1}
PAPER = gn.Priors(beta=gn.Flat(), sigma2=gn.InverseGamma(2, 1), tau2=gn.InverseGamma(2, 0.1), phi=gn.Uniform(3, 30))


def test_the_papers_simulation_gives_the_exact_posterior(data):
    fit = gn.fit("response ~ x1", data / "paper_simulated/train.csv", priors=PAPER, neighbors=20, draws=2500, **PLANAR)
    summary = fit.summary().rename(lambda name: name.removesuffix("[Intercept]"))
    for name, exact in json.loads((data / "paper_simulated/exact_posterior.json").read_text()).items():
        for column, allowed in (("q50", 0.15), ("q2.5", 0.35), ("q97.5", 0.35)):
            assert abs(summary.loc[name, column] - exact[column]) < allowed * exact["sd"], (name, column)


@pytest.fixture(scope="module")
def small_svc():
    table = oracles.simulate(30, 3)
    table["a"] += 0.7
    table["response"] += table["a"] * oracles.simulate(30, 3, phi=2.0)["w"] * 0.6
    design = np.column_stack([np.ones(30), table["a"]])
    return table, oracles.svc_posterior(table[["x", "y"]].to_numpy(), design, table["response"].to_numpy(), seed=0)


@pytest.mark.parametrize("sampler", ["block", "collapsed", pytest.param("sequential", marks=pytest.mark.slow)])
def test_svc_agrees_with_a_dense_sampler(small_svc, sampler):
    priors = gn.Priors(tau2=gn.InverseGamma(3, 0.4), K=gn.InverseWishart(5, 2), phi=gn.Uniform(2, 12))
    options = {"varying": ["Intercept", "a"], "neighbors": 29, "standardize": False, "draws": 1500}
    fit = gn.fit("response ~ a", small_svc[0], priors=priors, sampler=sampler, **options, **PLANAR)
    # A variance's long right tail is read on the log scale, where 3,000 draws can place it.
    logged = {name: np.log(v) if name.startswith(("tau2", "sigma2")) else v for name, v in small_svc[1].items()}
    summary = fit.summary()
    summary.loc[summary.index.str.startswith(("tau2", "sigma2")), ["q2.5", "q50", "q97.5"]] = np.log(
        summary.filter(regex="^(tau2|sigma2)", axis=0)[["q2.5", "q50", "q97.5"]]
    )
    oracles.assert_same_posterior(summary, logged)


def svi_by_quadrature(table, extra_variance=0.0):
    """Draws from a fine grid. β flat, σ² ~ U(0.2, 3), τ² ~ U(0.05, 0.6), φ ~ U(2, 12)."""
    points, both = table[["x", "y"]].to_numpy(), np.column_stack([np.ones(len(table)), table["a"], table["response"]])
    rng, (sigma2, tau2, phi) = (
        np.random.default_rng(0),
        stats.qmc.scale(stats.qmc.Sobol(3, seed=0).random(2**13), [0.2, 0.05, 2], [3, 0.6, 12]).T,
    )
    covariance = np.array(
        [
            s * oracles.correlation(points, points, p) + np.eye(len(both)) * (t + extra_variance)
            for s, t, p in zip(sigma2, tau2, phi)
        ]
    )
    gram = both.T @ np.linalg.solve(covariance, both[None])
    inner = np.linalg.slogdet(gram[:, :2, :2])[1]
    picks = rng.choice(
        len(phi),
        40_000,
        p=special.softmax(
            -0.5 * (np.linalg.slogdet(covariance)[1] + inner + np.exp(np.linalg.slogdet(gram)[1] - inner))
        ),
    )
    spread = np.linalg.inv(gram[picks, :2, :2])
    beta = (spread @ gram[picks, :2, 2:] + np.linalg.cholesky(spread) @ rng.normal(size=(len(picks), 2, 1)))[..., 0]
    return {
        "Intercept": beta[:, 0],
        "a": beta[:, 1],
        "sigma2[Intercept]": sigma2[picks],
        "tau2": tau2[picks],
        "phi[Intercept]": phi[picks],
    }


@pytest.mark.parametrize(
    ("sampler", "errors"),
    [
        ("block", True),
        ("collapsed", False),
        pytest.param("sequential", False, marks=pytest.mark.slow),
        ("response", False),
    ],
)
def test_svi_with_repeated_locations_equals_quadrature(sampler, errors):
    table = oracles.simulate(32, 4, noise=0.5)
    table = pd.concat([table, table[:6].assign(response=table["response"][:6] + np.linspace(-0.9, 0.9, 6))])
    table["error"] = np.linspace(0.1, 0.7, len(table)) * errors
    priors = gn.Priors(sigma2=gn.Uniform(0.2, 3), tau2=gn.Uniform(0.05, 0.6), phi=gn.Uniform(2, 12))
    options = {
        "neighbors": 37,
        "draws": 1200,
        "error_sd": "error" if errors else None,
    }
    fit = gn.fit("response ~ a", table, priors=priors, sampler=sampler, **options, **PLANAR)
    oracles.assert_same_posterior(fit.summary(), svi_by_quadrature(table, table["error"].to_numpy() ** 2))


def test_the_conjugate_model_is_normal_inverse_gamma():
    table = oracles.simulate(40, 5)
    priors = gn.Priors(sigma2=gn.InverseGamma(2, 1), phi=gn.Fixed(6.0))
    fit = gn.fit("response ~ a", table, priors=priors, sampler="conjugate", neighbors=39, draws=20_000, **PLANAR)
    draws = dict(rows_of(fit.posterior))
    ratio, points = (draws["tau2"] / draws["sigma2[Intercept]"]).mean(), table[["x", "y"]].to_numpy()
    design, y = np.column_stack([np.ones(40), table["a"]]), table["response"].to_numpy()
    inverse = np.linalg.inv(oracles.correlation(points, points, 6.0) + ratio * np.eye(40))
    spread = np.linalg.inv(design.T @ inverse @ design)
    mean = spread @ design.T @ inverse @ y
    shape, scale = 2 + 38 / 2, 1 + (y - design @ mean) @ inverse @ (y - design @ mean) / 2
    exact = [stats.t(2 * shape, mean[k], np.sqrt(scale / shape * spread[k, k])) for k in range(2)]
    for name, distribution in zip(
        ["Intercept", "a", "sigma2[Intercept]"], [*exact, stats.invgamma(shape, scale=scale)]
    ):
        assert stats.kstest(draws[name].ravel(), distribution.cdf).statistic < 0.01


def test_the_non_spatial_model_is_students_t():
    table = oracles.simulate(25, 6)
    fit = gn.fit("response ~ a", table, varying=[], priors=gn.Priors(tau2=gn.InverseGamma(2, 1)), draws=2000, **PLANAR)
    line, squares = (
        stats.linregress(table["a"], table["response"]),
        np.polyfit(table["a"], table["response"], 1, full=True)[1][0],
    )
    shape, scale, draws = 2 + 23 / 2, 1 + squares / 2, dict(rows_of(fit.posterior))
    slope = stats.t(2 * shape, line.slope, np.sqrt(scale / shape / (25 * table["a"].var(ddof=0))))
    assert stats.kstest(draws["a"].ravel(), slope.cdf).statistic < 0.03
    assert stats.kstest(draws["tau2"].ravel(), stats.invgamma(shape, scale=scale).cdf).statistic < 0.03


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_each_family_agrees_with_a_dense_sampler(family):
    table, rng = oracles.simulate(20, 7), np.random.default_rng(0)
    table["effort"] = rng.integers(1, 4, 20)
    effort, eta = table["effort"].to_numpy(), 0.5 * table["a"] + 0.6 * table["w"]
    y = table["count"] = (
        rng.binomial(effort, special.expit(eta)) if family == "binomial" else rng.poisson(effort * np.exp(eta))
    )
    likelihood = {
        "binomial": lambda eta, _: y * eta - effort * np.logaddexp(0, eta),
        "poisson": lambda eta, _: y * eta - effort * np.exp(eta),
        "negative_binomial": lambda eta, spread: stats.nbinom.logpmf(
            y, 1 / spread, 1 / (1 + spread * effort * np.exp(eta))
        ),
    }[family]
    dense = oracles.glm_posterior(
        table[["x", "y"]].to_numpy(), np.column_stack([np.ones(20), table["a"]]), likelihood, 0
    )
    wide = gn.LogNormal(-1, 0.5)
    priors = gn.Priors(
        beta=gn.Normal(0, 1), sigma2=wide, phi=gn.Fixed(5.0), dispersion=wide if "negative" in family else None
    )
    options = {"trials": "effort"} if family == "binomial" else {"offset": "log(effort)"}
    fit = gn.fit("count ~ a", table, family=family, priors=priors, neighbors=19, draws=1500, **options, **PLANAR)
    oracles.assert_same_posterior(fit.summary(), dense)


def test_several_outcomes_equal_dense_cokriging():
    table, K = oracles.simulate(24, 8), np.array([[1.0, 0.7], [0.7, 0.9]])
    table["other"] = 3 + 0.8 * table["w"] + np.random.default_rng(0).normal(0, 0.4, 24)
    table.loc[:9, "response"], table.loc[20:, "other"] = np.nan, np.nan
    priors = gn.Priors(
        beta=gn.Normal(0, 3), tau2=[gn.Fixed(0.1), gn.Fixed(0.2)], K=gn.Fixed(K), phi=[gn.Fixed(3), gn.Fixed(8)]
    )
    fit = gn.fit(["response ~ a", "other ~ 1"], table, priors=priors, neighbors=23, **PLANAR)
    points, design = table[["x", "y"]].to_numpy(), np.zeros((24, 2, 3))
    design[:, 0, 0], design[:, 0, 1], design[:, 1, 2] = 1, table["a"], 1
    signal = oracles.cross_covariance(points, points, K, [3, 8]) + 9 * design.reshape(48, 3) @ design.reshape(48, 3).T
    y, noise = table[["response", "other"]].to_numpy().ravel(), np.diag(np.tile([0.1, 0.2], 24))
    mean, covariance = oracles.condition(
        np.block([[signal + noise, signal], [signal, signal]]), np.flatnonzero(~np.isnan(y)), y[~np.isnan(y)]
    )
    found = fit.predict(table, target="mean")
    columns = (found[[f"response_{name}", f"other_{name}"]].to_numpy().ravel() for name in ("mean", "sd"))
    oracles.assert_normal(*columns, mean[48:], covariance.diagonal()[48:])
    assert {"response:a", "tau2[other]", "corr[response:Intercept,other:Intercept]"} <= set(fit.summary().index)


def test_a_reference_set_apart_from_the_data_equals_dense_algebra():
    table, rng = oracles.simulate(30, 9), np.random.default_rng(0)
    reference, points = rng.random((12, 2)), np.vstack([table[["x", "y"]], rng.random((8, 2))])
    priors = gn.Priors(beta=gn.Normal(0, 3), tau2=gn.Fixed(0.1), sigma2=gn.Fixed(1.0), phi=gn.Fixed(3.0))
    fit = gn.fit("response ~ 1", table, priors=priors, reference=reference, neighbors=12, **PLANAR)
    to_reference = oracles.correlation(points, reference, 3.0)
    signal = to_reference @ np.linalg.solve(oracles.correlation(reference, reference, 3.0), to_reference.T)
    np.fill_diagonal(signal, 1)  # given the reference set, all other points are independent
    signal = signal + 9
    mean, covariance = oracles.condition(
        np.block([[signal + 0.1 * np.eye(38), signal], [signal, signal]]), np.arange(30), table["response"]
    )
    found = fit.predict(points, target="mean")
    oracles.assert_normal(found["mean"], found["sd"], mean[38:], covariance.diagonal()[38:])


def test_the_response_model_predicts_as_dense_kriging():
    table, new = oracles.simulate(30, 10), np.random.default_rng(0).random((9, 2))
    priors = gn.Priors(beta=gn.Normal(0, 3), tau2=gn.Fixed(0.3), sigma2=gn.Fixed(1.5), phi=gn.Fixed(3.0))
    fit = gn.fit("response ~ 1", table, priors=priors, sampler="response", neighbors=29, **PLANAR)
    points = np.vstack([table[["x", "y"]], new, table[["x", "y"]][:2]])
    joint = 1.5 * oracles.correlation(points, points, 3.0) + 9 + 0.3 * np.eye(41)
    mean, covariance = oracles.condition(joint, np.arange(30), table["response"])
    found = fit.predict(points[30:], neighbors=100)
    oracles.assert_normal(found["mean"], found["sd"], mean[30:], covariance.diagonal()[30:], tolerance=0.05)
