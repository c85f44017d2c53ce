"""The surrogate behind the proposals: what it sees of θ, how well it predicts, and that it can find the mode."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from helpers import quick
from scipy.linalg import logm, solve_triangular

import geonngp as gn
from geonngp.inference.mcmc._modes import Start
from geonngp.inference.mcmc._newton import Mode
from geonngp.inference.mcmc.proposals import _surrogate
from geonngp.inference.mcmc.proposals._learning import ProposalLearner
from geonngp.inference.mcmc.proposals._spectral import SpectralFeatures, logarithm
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.structures._static import Static
from geonngp.nngp._graph import build_graph


@pytest.fixture(scope="module")
def model():
    options = {"crs": "planar", "varying": ["Intercept", "a"], "priors": gn.Priors(), "draws": 250}
    return quick("response ~ a", oracles.simulate(400, 0), **options)._posterior


@pytest.fixture(scope="module")
def problem(model):
    graph, position = build_graph(model.data.sites, 15)
    rows = model.rows._replace(site=position[model.rows.site])
    return Static(replace(model.model, rows=rows)).problem(graph)


def test_bands_are_alike_where_the_covariance_is(problem):
    bands, start = SpectralFeatures(problem), problem.space.decode(problem.space.start[None])
    loading, turn = np.array([[[1.0, 0.0], [0.5, 0.7]]]), np.array([[0.6, -0.8], [0.8, 0.6]])

    def gap(first, second):
        return np.linalg.norm(
            np.subtract(*(bands(Parameters(start, loading=a, rate=np.array([r]))) for a, r in (first, second)))
        )

    assert gap((loading, [5, 5]), (loading @ turn, [5, 5])) < 1e-9
    assert gap((loading, [5, 50]), (loading @ turn, [5, 50])) > 1
    # Far beyond the study area, only variance times decay can be seen.
    assert gap((loading * 10, [0.02, 0.02]), (loading * 100, [0.0002, 0.0002])) < 0.01


@pytest.fixture(scope="module")
def surrogate_error(model, problem):
    """On a dense likelihood, when it is fitted to so many draws: the mean over some choices of them."""
    space, rows = problem.space, problem.rows
    places = problem.graph.coordinates[rows.site]
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    parameters = model.draws.parameters

    def log_likelihood(one):
        loads = rows.varying @ one["loading"]
        parts = (np.outer(load, load) * np.exp(-rate * distances) for load, rate in zip(loads.T, one["rate"]))
        root = np.linalg.cholesky(sum(parts) + one["noise"][0] * np.eye(len(places)) + 100 * rows.fixed @ rows.fixed.T)
        return -np.log(root.diagonal()).sum() - 0.5 * np.sum(solve_triangular(root, rows.response, lower=True) ** 2)

    values = np.array([log_likelihood(parameters.one(k)) for k in range(500)])

    def one_error(chosen, bands):
        known, new, seen = parameters.one(chosen), parameters.one(slice(250, None)), values[chosen]
        surrogate = _surrogate.Surrogate(space, bands, known, seen, seen.max() - seen, space.feature_units(known))
        return np.abs(surrogate(new, space.features(new))[0] - values[250:]).mean()

    def error(count, bands):
        rng = np.random.default_rng(0)
        return np.mean([one_error(rng.permutation(250)[:count], bands) for _ in range(40)])

    return error


def test_bands_predict_a_dense_likelihood_better_than_features_alone(surrogate_error, problem):
    assert surrogate_error(50, SpectralFeatures(problem)) < 0.7 * surrogate_error(50, problem.space.features)


@pytest.mark.parametrize("q", [1, 2, 4, 7])
def test_logarithms_of_matrices_equal_scipys(q):
    roots = np.random.default_rng(q).normal(size=(2, 5, q, q + 1)) * np.logspace(-2, 1, q)[:, None]
    matrices = roots @ roots.swapaxes(2, 3)
    matrices[0, 0] = 2 * np.eye(q)
    expected = [[logm(each) for each in row] for row in matrices]
    np.testing.assert_allclose(logarithm(matrices, 1e-30), expected, atol=1e-8)
    np.testing.assert_allclose(logarithm(np.zeros((1, q, q)), 1e-30)[0], np.log(1e-30) * np.eye(q))


def test_the_surrogates_covariance_equals_its_formula():
    white, distances = np.random.default_rng(0).uniform(0, 9, (2, 5, 7))
    bend = 0.25**2 + (0.5 * 2) ** 2 * np.exp(-distances / (2 * 2**2))
    found = _surrogate._covariance(white, distances, _surrogate.Settings(True, 0.25, 2.0, 0.5))
    np.testing.assert_allclose(found, 10**2 + 2**2 * white + bend * (white + 1) ** 2, rtol=1e-12)


def test_the_chains_move_to_a_mode_that_only_their_proposals_found(monkeypatch):
    table, modes, higher_mode = oracles.simulate(1200, 0), [], ProposalLearner.higher_mode
    usual = gn.fit("response ~ a", table, crs="planar", auto=False, draws=200, seed=1).summary()

    def without_a_search(kind, problem, job, rng):
        target, point = kind(problem), problem.space.start
        target, state = target.adapted(target.state(problem.space.at(point)[0], None), rng)
        return Start(target, Mode(point, 0.05 * np.eye(len(point))), state, [])

    monkeypatch.setattr("geonngp.inference.mcmc._warmup.find_start", without_a_search)
    monkeypatch.setattr(ProposalLearner, "higher_mode", lambda own: modes.append(higher_mode(own)) or modes[-1])
    found = gn.fit("response ~ a", table, crs="planar", auto=False, draws=200, seed=1).summary()
    assert modes[0] is not None
    assert found["ess_bulk"].min() > 150
    assert ((found["q50"] - usual["q50"]).abs() < 0.4 * usual["sd"]).all()
