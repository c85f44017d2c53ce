"""Many groups, and many covariates: the paths that do not solve for every coefficient, against dense algebra."""

from unittest import mock

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import special

import geonngp as gn
from geonngp.inference.mcmc.block._gaussian import GaussianTarget, ReducedTarget
from geonngp.model.parameters._blocks import Parameters
from geonngp.nngp._graph import build_graph
from geonngp.nngp._kernels import Correlation, Exponential
from geonngp.nngp._precision import nngp_precision
from geonngp.nngp.linalg._groups import GroupedRows, GroupedSystem, Membership
from geonngp.nngp.linalg._incomplete_cholesky import Pattern
from geonngp.nngp.linalg._rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
ENDS = ["q2.5", "q50", "q97.5"]


def test_the_system_with_two_crossed_terms_of_groups_equals_dense_algebra():
    rng = np.random.default_rng(0)
    graph, site = build_graph(rng.random((25, 2)), 4)[0].with_loose_sites(9), rng.integers(25, size=60)
    nodes, sds = [25 + rng.integers(5, size=60), 30 + rng.integers(3, size=60)], np.array([0.7, 1.5])
    plain = Rows(site, rng.normal(size=(60, 2)), rng.uniform(1, 4, 60))
    rows = GroupedRows(plain, [Membership.of(site, each) for each in nodes], sds)
    prior = nngp_precision(graph, [Correlation(Exponential(), rate) for rate in (3.0, 8.0)])
    system, design = GroupedSystem(Pattern(graph), prior, rows), np.zeros((60, 34, 2))
    design[np.arange(60), site] = plain.loadings
    for node, sd in zip(nodes, sds):
        design[np.arange(60), node, 0] = sd
    design, root, unit = design.reshape(60, 68), prior.root().toarray(), np.eye(68).reshape(34, 2, 68)
    dense = root.T @ root + (design.T * plain.precisions) @ design
    np.testing.assert_allclose(system.solve(unit.copy(), np.zeros(68)).reshape(68, 68), np.linalg.inv(dense), atol=1e-9)
    upper = system.whiten(unit).reshape(68, 68)
    np.testing.assert_allclose(system.color(unit).reshape(68, 68), np.linalg.inv(upper), atol=1e-10)
    np.testing.assert_allclose(system.color_transposed(unit).reshape(68, 68), np.linalg.inv(upper).T, atol=1e-10)
    assert system.half_log_determinant == pytest.approx(np.linalg.slogdet(upper)[1])


def dense_posterior(covariance, y, centers):
    """Of the logs of variances that are LogNormal(center, 0.7)."""

    def log_density(x):
        each = covariance(*np.exp(x.T)[..., None, None])
        fit = np.linalg.slogdet(each)[1] + np.linalg.solve(each, y[:, None])[..., 0] @ y
        return -0.5 * (fit + (((x - centers) / 0.7) ** 2).sum(axis=1))

    return oracles.metropolis(log_density, np.array(centers, float), 0).T


def with_idle_crews(table, **silent):
    """Add so many crews that groups are no longer columns. Their ``silent`` rows leave the posterior as it is."""
    idle = table.iloc[np.arange(280) % len(table)].assign(crew=100 + np.arange(280), **silent)
    return pd.concat([table, idle], ignore_index=True)


@pytest.mark.filterwarnings("ignore:The model does not suit")  # the idle rows lie far nearer than their error
def test_the_posterior_and_the_predictions_with_many_groups_are_the_dense_ones(tmp_path):
    table = oracles.simulate(46, 4).assign(crew=np.r_[np.arange(40) % 26, 0, 1, 2, 3, 90, 91])
    table["response"] += np.random.default_rng(0).normal(0, 0.8, 92)[table["crew"]]
    points, a, crew, y = (table[name].to_numpy() for name in (["x", "y"], "a", "crew", "response"))
    line, surface, same = 9 * (1 + np.outer(a, a)), oracles.correlation(points, points, 4), np.equal.outer(crew, crew)

    def covariance(noise, level, crews):
        return line + level * surface + crews * same + noise * np.eye(46)

    wide = gn.LogNormal(-1, 0.7)
    priors = gn.Priors(beta=gn.Normal(0, 3), tau2=wide, sigma2={"Intercept": wide, "crew": wide}, phi=gn.Fixed(4))
    plots, options = with_idle_crews(table[:40].assign(sd=0.0), sd=1e3), {"priors": priors, "draws": 800, "seed": 1}
    fit = gn.fit("response ~ a + (1 | crew)", plots, crs="planar", error_sd="sd", neighbors=39, **options)
    fit.save(tmp_path / "fit.nc")
    fit, names = gn.load(tmp_path / "fit.nc"), ["tau2", "sigma2[Intercept]", "sigma2[crew]"]
    assert fit._posterior.rows.fixed.shape[1] == 2
    dense = dense_posterior(lambda *x: covariance(*x)[:, :40, :40], y[:40], [-1, -1, -1])
    oracles.assert_same_posterior(np.log(fit.summary().loc[names, ENDS]), dict(zip(names, dense)))
    given = [oracles.condition(covariance(*np.exp(x)), np.arange(40), y[:40]) for x in dense.T[::10]]
    means, variances = np.array([(mean[40:], each.diagonal()[40:]) for mean, each in given]).transpose(1, 0, 2)
    found = fit.predict(table[40:])
    oracles.assert_normal(found["mean"], found["sd"], means.mean(axis=0), means.var(axis=0) + variances.mean(axis=0))


@pytest.mark.slow
def test_many_groups_of_presences_agree_with_a_dense_sampler():
    crew, table = np.arange(20) % 7, oracles.simulate(20, 7)
    y = np.random.default_rng(0).binomial(6, special.expit(table["a"] / 2 + crew / 3 - 1))

    def likelihood(eta, variance, *effects):
        eta = eta + np.sqrt(variance) * np.hstack(effects)[:, crew]
        return y * eta - 6 * np.logaddexp(0, eta)

    design, wide = np.column_stack([np.ones(20), table["a"]]), gn.LogNormal(-1, 0.5)
    dense = oracles.glm_posterior(table[["x", "y"]].to_numpy(), design, likelihood, 0, extra=7)
    priors = gn.Priors(beta=gn.Normal(0, 1), sigma2={"Intercept": wide, "crew": wide}, phi=gn.Fixed(5.0))
    options = {"family": "binomial", "trials": 6, "priors": priors, "draws": 2500, "neighbors": 19, "seed": 1}
    plots = with_idle_crews(table.assign(z=y, crew=crew, shift=0.0), z=0, shift=-25.0)
    fit = gn.fit("z ~ a + (1 | crew)", plots, crs="planar", offset="shift", **options)
    assert fit._posterior.rows.fixed.shape[1] == 2
    oracles.assert_same_posterior(fit.summary(), dense | {"sigma2[crew]": dense["dispersion"]})


def test_proposing_most_coefficients_from_the_mode_leaves_the_posterior_exact():
    """On so few rows that proposal is poor, and would not be used. So any error in correcting for it shows."""
    table, others = oracles.simulate(40, 3), np.random.default_rng(0).normal(size=(40, 8))
    table = pd.concat([table.drop(columns="w"), pd.DataFrame(others).add_prefix("c")], axis=1)
    points, y, slopes = (
        table[["x", "y"]].to_numpy(),
        table["response"].to_numpy(),
        np.column_stack([table["a"], others]),
    )
    surface, together = oracles.correlation(points, points, 4), (slopes / slopes.var(axis=0)) @ slopes.T

    def covariance(noise, level, each):
        return 9 + each * together + level * surface + noise * np.eye(40)

    wide, names = gn.LogNormal(-1, 0.7), ["tau2", "sigma2[Intercept]", "sigma2[slopes]"]
    priors = gn.Priors(beta=gn.Normal(0, 3), tau2=wide, sigma2={"Intercept": wide, "slopes": wide}, phi=gn.Fixed(4))

    reduced, targets = GaussianTarget.reduced, []

    def over_tiny_steps(target, center, around, rng):
        near = Parameters({name: center[name] + 1e-3 * (each - center[name]) for name, each in around.items()})
        targets.append(reduced(target, center, near, rng))
        return targets[-1]

    with mock.patch.object(GaussianTarget, "reduced", over_tiny_steps):
        fit = gn.fit("response ~ .", table, crs="planar", shrink=True, neighbors=39, priors=priors, draws=800, seed=1)
    assert isinstance(targets[-1], ReducedTarget)
    dense = dense_posterior(covariance, y, [-1, -1, -1])
    oracles.assert_same_posterior(np.log(fit.summary().loc[names, ENDS]), dict(zip(names, dense)))
    links = [each[2] * (slopes / slopes.var(axis=0)).T for each in np.exp(dense.T[::10])]
    gains = np.array([np.linalg.solve(covariance(*np.exp(x)), link.T).T for x, link in zip(dense.T[::10], links)])
    variances = np.exp(dense[2, ::10, None]) / slopes.var(axis=0) - (gains * links).sum(axis=2)
    found = fit.summary().loc[["a", *(f"c{k}" for k in range(8))]]
    oracles.assert_normal(
        found["mean"], found["sd"], (gains @ y).mean(axis=0), (gains @ y).var(axis=0) + variances.mean(axis=0)
    )
