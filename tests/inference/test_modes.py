"""Chains start apart, and find a second mode."""

from dataclasses import dataclass

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import special

import geonngp as gn
from benchmarks.answers import two_inventories
from geonngp.inference.mcmc._modes import Start
from geonngp.inference.mcmc.proposals._mixture import fit_each_mode
from geonngp.model.parameters._priors import Distribution


@dataclass(frozen=True)
class TwoHumps(Distribution):
    def log_density(self, value):
        humps = [-0.5 * ((np.log(value) - np.log(center)) / 0.12) ** 2 for center in (0.12, 1.0)]
        return np.logaddexp(*humps) - np.log(value)


def share_of_long_ranges(table):
    """By quadrature, with the variances known and β flat."""
    points, design, ranges = table[["x", "y"]].to_numpy(), np.ones((len(table), 1)), np.geomspace(0.05, 2.5, 200)
    logs = TwoHumps().log_density(ranges) + np.log(ranges)
    for k, reach in enumerate(ranges):
        covariance = (
            oracles.correlation(points, points, -np.log(0.05) / reach) + 0.5 * np.eye(len(table)) + 1e6 * design
        )
        logs[k] -= 0.5 * (np.linalg.slogdet(covariance)[1] + table["z"] @ np.linalg.solve(covariance, table["z"]))
    return special.softmax(logs)[ranges > 0.35].sum()


@pytest.mark.parametrize("sampler", ["block", pytest.param("sequential", marks=pytest.mark.slow)])
def test_two_modes_are_mixed_over_or_reported(sampler):
    table = oracles.simulate(30, 5, phi=9.0, noise=0.7).assign(z=lambda t: t["response"] - 2 * t["a"])
    exact = share_of_long_ranges(table)
    assert 0.1 < exact < 0.9
    priors = gn.Priors(range=TwoHumps(), sigma2=gn.Fixed(1.0), tau2=gn.Fixed(0.5))
    options = {"crs": "planar", "neighbors": 29, "priors": priors, "sampler": sampler, "seed": 1}
    if sampler == "sequential":  # it only walks, so each chain stays where it starts
        with pytest.warns(gn.ConvergenceWarning):
            assert not gn.fit("z ~ 1", table, draws=100, **options).converged
        return
    fit = gn.fit("z ~ 1", table, **options)
    assert fit.converged and "2 distinct readings" in " ".join(fit.notes)
    np.testing.assert_allclose((fit.posterior["range"] > 0.35).mean("draw").to_numpy().ravel(), exact, atol=0.1)


@pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
def test_a_correlation_whose_sign_the_data_leave_open_is_drawn_with_both():
    """The second half mirrors the first with the covariate's sign changed, so each sign has half of the posterior."""
    rng = np.random.default_rng(0)
    points, a = rng.random((300, 2)), rng.normal(size=300)
    slope = np.linalg.cholesky(oracles.correlation(points, points, 20.0)) @ rng.normal(size=300)
    half = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "a": a, "z": slope * a + 0.3 * rng.normal(size=300)})
    table = pd.concat([half, half.assign(x=-5 - half["x"], a=-a)], ignore_index=True)
    priors = gn.Priors(phi={"Intercept": gn.Fixed(20.0), "a": gn.Fixed(0.01)})
    fit = gn.fit("z ~ a", table, crs="planar", varying=["Intercept", "a"], priors=priors, draws=200, seed=1)
    assert "2 distinct readings" in " ".join(fit.notes)
    np.testing.assert_allclose((fit.posterior["corr"] > 0).mean("draw").to_numpy().ravel(), 0.5, atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 7, 8, 16])
def test_two_inventories_converge_whichever_surface_has_the_broad_pattern(seed):
    fit = two_inventories(seed)[0]
    assert fit.converged and fit._posterior.draws.sweeps_per_draw <= 8


@pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
def test_chains_start_further_apart_than_the_posterior_is_wide(monkeypatch):
    starts, apart = [], Start.apart
    monkeypatch.setattr(Start, "apart", lambda *given: starts.append(apart(*given)) or starts[-1])
    fit = gn.fit("response ~ a", oracles.simulate(300, 0), crs="planar", auto=False, chains=16, draws=12, seed=1)
    assert np.log([each.state.parameters["rate"] for each in starts]).std() > 1.5 * np.log(fit.posterior["phi"]).std()


def test_proposals_keep_and_learn_a_mode_that_holds_little_mass():
    """Each mode is twice as wide as its curvature said, and the second has a thousandth of the weight."""
    rng, d = np.random.default_rng(0), 8
    peaks = [(np.zeros(d), np.eye(d)), (np.r_[40.0, np.zeros(d - 1)], np.eye(d))]
    light = peaks[1][0] + 2 * rng.normal(size=(2000, d))
    points, weights = np.vstack([2 * rng.normal(size=(2000, d)), light]), np.repeat([1, 1e-3], 2000)
    drawn = fit_each_mode(points, weights, peaks, rng).draw(5000, rng)
    there = np.linalg.norm(drawn - peaks[1][0], axis=1) < 15
    assert 0.1 < there.mean() < 0.2
    assert drawn[there].std(axis=0).min() > 1.8
