"""The parts of a sweep, each against dense algebra or the plain way."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import oracles
import pandas as pd
import pytest
from helpers import target_of
from scipy import special, stats

import geonngp as gn
from geonngp.inference.mcmc._newton import Mode
from geonngp.inference.mcmc.block._pseudo_data import propagated
from geonngp.inference.mcmc.block._warm_start import WarmStart
from geonngp.inference.mcmc.proposals._gradient import GradientCorrection
from geonngp.inference.mcmc.proposals._mixture import Mixture
from geonngp.inference.mcmc.proposals._proposal import Proposal, RejectionSampler, Tilt
from geonngp.model.parameters._blocks import Parameters

TABLE = oracles.simulate(40, 2)


def test_a_warm_start_holds_the_coefficients_surfaces_still_and_leaves_groups_alone():
    rng = np.random.default_rng(0)
    center, other = np.tril(rng.uniform(1, 2, (2, 3, 3)))
    means = rng.normal(size=(9, 3, 4)) * [1, 1, 1, 0]
    found = WarmStart.constant(SimpleNamespace(graph=range(7)), center, means, 3)(Parameters(loading=other), float)
    np.testing.assert_allclose(other @ found[:7], center @ means[:7], atol=1e-5)
    np.testing.assert_allclose(found[7:], means[7:], atol=1e-6)


@pytest.mark.slow
def test_single_precision_hardly_moves_the_likelihood_and_is_left_where_it_would():
    rng = np.random.default_rng(0)
    x, y, a = rng.random((3, 4200))
    target = target_of("z ~ a", pd.DataFrame({"x": x, "y": y, "a": a, "z": np.sin(6 * x) + rng.normal(size=4200)}))
    usual = target.space.at(target.space.start)[0]
    single = target.refresh(target.state(usual, None), rng)
    stiff = target.prepare(Parameters(usual, rate=1e-6 * usual["rate"]))
    stage = single.stage
    right = stage.rows.scatter(stage.columns, np.zeros(stage.means.shape))
    double = target.evaluate(usual, stage._replace(means=stage.system.solve(right, np.zeros(4))), single.latent)
    assert [each.means.dtype for each in (single.stage, stiff, double.stage)] == [np.float32, float, float]
    assert single.log_likelihood == pytest.approx(double.log_likelihood, abs=0.01)


def test_the_average_information_equals_dense_algebra():
    target = target_of("response ~ a", TABLE, varying=["Intercept", "a"], neighbors=39)
    rows, places, y = target.problem.rows, target.problem.graph.coordinates, target.problem.rows.response
    design = target.basis.columns[:, :2]
    parameters = target.space.at(target.space.start + 0.2)[0]
    loadings, covariance = rows.varying @ parameters["loading"], parameters["noise"] * np.eye(40)
    for loading, rate in zip(loadings.T, parameters["rate"]):
        covariance += np.outer(loading, loading) * oracles.correlation(places[rows.site], places[rows.site], rate)
    changes = np.random.default_rng(0).normal(size=(3, 40))
    np.testing.assert_allclose(target.information(parameters, changes), changes @ covariance @ changes.T / 2, rtol=1e-7)
    beta = np.linalg.solve(design.T @ np.linalg.solve(covariance, design), design.T @ np.linalg.solve(covariance, y))
    found = target.sensitivity(target.state(parameters, None))
    np.testing.assert_allclose(found, np.linalg.solve(covariance, y - design @ beta), atol=1e-6)


@pytest.mark.parametrize("tilt", [None, Tilt(np.array([0.4]), -0.1)])
def test_proposals_have_the_density_that_is_stated_even_where_weights_are_capped(tilt):
    space = SimpleNamespace(
        with_prior=lambda x: (Parameters(x=x), np.zeros(len(x))),
        features=lambda parameters: parameters["x"],
        features_of=lambda one: one.features,
    )

    def surrogate(parameters, features):
        return stats.norm.logpdf(features[:, 0]), np.zeros(len(features))

    surrogate.level, wide = 0.0, Mixture(np.ones(1), np.zeros((1, 1)), np.full((1, 1, 1), 2.0), np.array([30.0]))
    sampler = RejectionSampler(Proposal(space, surrogate, wide, 1.0, np.inf, cap=1.2), np.random.default_rng(0))
    drawn, grid = np.ravel([sampler.draw(tilt).point for _ in range(6000)]), np.linspace(-10, 10, 2001)
    mass = np.cumsum(np.exp([sampler.log_density(sampler.at(point), tilt) for point in grid[:, None]]))
    assert stats.kstest(drawn, lambda x: np.interp(x, grid, mass / mass[-1])).pvalue > 0.01
    assert stats.kstest(drawn, "norm").pvalue < 1e-4


def test_expectation_propagation_finds_the_moments_of_a_single_rows_posterior():
    """Each presence has a prior of its own, so its pseudo-observation can give the exact mean and variance."""
    problem = target_of("seen ~ 1", TABLE.assign(seen=TABLE["a"] > 0), family="binomial").problem
    centers, variances = np.linspace(-3, 3, 40), np.linspace(0.5, 9, 40)
    values, precisions = np.zeros(40), np.full(40, 0.25)
    for _ in range(30):
        total = 1 / variances + precisions
        mean = (centers / variances + precisions * values) / total
        misfit, precisions = propagated(problem, {}, mean, total**-0.5, values - mean, precisions)
        values = mean + misfit
    grid = np.linspace(-25, 25, 5001)[:, None]
    weights = stats.norm.pdf(grid, centers, np.sqrt(variances)) * special.expit((2 * problem.rows.response - 1) * grid)
    exact = (weights * grid).sum(axis=0) / weights.sum(axis=0)
    np.testing.assert_allclose(mean, exact, atol=0.01)
    np.testing.assert_allclose(1 / total, (weights * (grid - exact) ** 2).sum(axis=0) / weights.sum(axis=0), rtol=0.02)


def test_pseudo_data_that_follow_theta_loosen_its_tie_to_the_surface():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((600, 2)), columns=["x", "y"])
    table["seen"] = 1 * (rng.random(600) < special.expit(gn.NNGP(table, phi=8.0, sigma2=4.0).simulate(seed=1) - 1.5))
    target = target_of("seen ~ 1", table, family="binomial")
    mode = Mode(target.space.start + [0, 0.7], 0.2 * np.eye(2))
    target, state = target.adapted(target.state(target.space.at(mode.point)[0], None), rng)
    following, state = target.tuned(state, target.space.decode(mode.point + mode.frame), rng)

    def tie(target):
        """The variance, over the latent part, of the log-likelihood's slope in θ."""
        correction, now = (
            GradientCorrection.at(target, mode, state.latent),
            target.state(state.parameters, state.latent),
        )
        return np.var([correction.gradient((now := target.refresh(now, rng)).latent) for _ in range(150)], axis=0).sum()

    assert tie(following) < 0.5 * tie(replace(following, data=following.data._replace(drift=None)))
