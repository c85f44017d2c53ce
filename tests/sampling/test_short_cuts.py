"""What makes a sweep or a warm-up cheap, each against the plain way."""

from types import SimpleNamespace

import numpy as np
import oracles
import pytest
from helpers import target_of
from scipy import stats

from geonngp._resources import InPlace
from geonngp.linalg import _gram_by_factors
from geonngp.model._blocks import Parameters
from geonngp.sampling._runner import Chain, Job, collect_draws
from geonngp.sampling.proposals._independent import Candidates
from geonngp.sampling.proposals._sieve import ScreeningSieve, Sieve
from geonngp.sampling.samplers.block._guess import Guess, medoids

TABLE = oracles.simulate(40, 2)


def test_a_guess_holds_the_coefficients_surfaces_still_and_leaves_groups_alone():
    rng = np.random.default_rng(0)
    center, other = np.tril(rng.uniform(1, 2, (2, 3, 3)))
    means = rng.normal(size=(9, 3, 4)) * [1, 1, 1, 0]
    guess = Guess.constant(7, center, means, 3)
    found = guess.means(other, guess.terms[0])
    np.testing.assert_allclose(other @ found[:7], center @ means[:7], atol=1e-5)
    np.testing.assert_allclose(found[7:], means[7:], atol=1e-6)


def test_further_guesses_go_to_the_heaviest_regions_that_have_none():
    points = np.repeat([[0.0, 0], [3, 0], [0, -3]], [10, 3, 6], axis=0)
    assert points[medoids(points, np.zeros(2), 4)].tolist() == [[0, -3], [3, 0]]
    assert len(medoids(points, np.zeros(2), 1)) == 1


def test_four_terms_have_the_dense_likelihood_with_the_gram_matrix_by_factors(monkeypatch):
    """With all sites as neighbours V is exact, so u adds only its own standard normal density."""
    rng, calls, gram = np.random.default_rng(0), [], _gram_by_factors.colored_gram
    table = TABLE.assign(b=rng.normal(size=40), c=rng.normal(size=40))
    target = target_of("response ~ a + b + c", table, varying=["Intercept", "a", "b", "c"], neighbors=39)
    monkeypatch.setattr(type(target), "_several", True)
    monkeypatch.setattr(_gram_by_factors, "colored_gram", lambda *given: calls.append(1) or gram(*given))
    rows, space, gaps = target.problem.rows, target.space, []
    places = target.problem.graph.coordinates[rows.site]
    for latent in (None, *rng.normal(size=(3, 40, 4, 1))):
        one = space.at(space.start + 0.3 * rng.normal(size=space.dimension))[0]
        covariance = one["noise"] * np.eye(40) + 1e8 * rows.fixed @ rows.fixed.T
        for loading, rate in zip((rows.varying @ one["loading"]).T, one["rate"]):
            covariance += np.outer(loading, loading) * oracles.correlation(places, places, rate)
        squares = rows.response @ np.linalg.solve(covariance, rows.response)
        squares += 0 if latent is None else np.sum(latent**2)
        gaps.append(target.state(one, latent).log_likelihood + 0.5 * (np.linalg.slogdet(covariance)[1] + squares))
    assert len(calls) == 4 and np.ptp(gaps) < 1e-4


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


@pytest.mark.parametrize("steps", [1, 2])
def test_hamiltonian_refreshes_keep_the_posterior_of_the_surface_however_rough_the_factor(steps, monkeypatch):
    monkeypatch.setattr("geonngp.sampling.samplers.block._turning._SOLVED_SHARE", 0)
    target, rng = target_of("response ~ a", TABLE, neighbors=39), np.random.default_rng(0)
    rows, places, design = target.problem.rows, target.problem.graph.coordinates, target.basis.columns[:, :2]
    parameters = target.space.at(target.space.start)[0]
    stage = target.prepare(parameters)
    stage.system.factor *= 0.85  # so that the steps are often refused
    state = target.refresh(target.evaluate(parameters, stage._replace(means=0.95 * stage.means), None), rng)
    target._steps, fields, moves = steps, [], 0
    for _ in range(3000):
        before, state = state, target.refresh(state, rng)
        fields.append(state.field[:, 0])
        moves += state.latent is not before.latent
    assert 0.2 < moves / 3000 < 0.97
    prior, gather = (
        oracles.correlation(places, places, parameters["rate"]),
        np.eye(40)[rows.site] * parameters["loading"],
    )
    data = gather @ prior @ gather.T + parameters["noise"] * np.eye(40) + 1e6 * design @ design.T
    joint = np.block([[data, gather @ prior], [prior @ gather.T, prior]])
    mean, covariance = oracles.condition(joint, np.arange(40), rows.response)
    scores = (np.array(fields) - mean[40:]) @ np.linalg.inv(np.linalg.cholesky(covariance[40:, 40:])).T
    assert np.abs(scores.mean(axis=0)).max() < 0.15 and scores.var() == pytest.approx(1, abs=0.03)


def normal_candidates(count, rng):
    """From a normal of sd 2, weighted toward a standard one."""
    x = 2 * rng.standard_normal(count)
    surrogate = stats.norm.logpdf(x)
    return Candidates(x[:, None], Parameters(), x, x, surrogate - stats.norm.logpdf(x, 0, 2), surrogate, x, x, x)


def heavier_candidates(bars, rng):
    found = normal_candidates(len(bars), rng)
    return found.take(np.flatnonzero(found.log_weight > bars))


@pytest.mark.parametrize("kind", [Sieve, ScreeningSieve])
def test_the_sieves_proposals_have_the_density_that_it_states_even_where_weights_are_capped(kind):
    rng = np.random.default_rng(0)
    sieve = kind(SimpleNamespace(candidates=normal_candidates, heavier=heavier_candidates), 1.2, rng)
    drawn = np.array([sieve.one().point for _ in range(6000)])
    grid = normal_candidates(1201, SimpleNamespace(standard_normal=lambda count: np.linspace(-3, 3, count)))
    mass = np.cumsum(np.exp(sieve.log_density(grid)))
    assert stats.kstest(drawn.ravel(), lambda x: np.interp(x, grid.point[:, 0], mass / mass[-1])).pvalue > 0.01
    assert stats.kstest(drawn.ravel(), "norm").pvalue < 1e-4


class Counter(Chain):
    sweeps = 0

    def sweep(self, adapt):
        self.sweeps += 1

    def record(self, with_fields):
        return {"sweeps": np.array(self.sweeps)}, np.zeros((1, 1)) if with_fields else None


def test_a_fraction_of_a_sweep_per_draw_is_spread_evenly():
    bar = SimpleNamespace(set_description=str, reset=dict, update=dict)
    draws = collect_draws([Counter()], Job(8, 1, 0, InPlace(), bar), 1.25, (1, 1))
    assert draws.parameters["sweeps"].tolist() == [1, 2, 3, 5, 6, 7, 8, 10]
