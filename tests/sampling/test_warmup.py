"""The surrogate behind the proposals: what it sees of θ, how well it predicts, and that it can find the mode."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from helpers import quick
from scipy.linalg import solve_triangular

import geonngp as gn
from geonngp.model._blocks import Parameters
from geonngp.model.structures._static import Static
from geonngp.process._graph import build_graph
from geonngp.process._simd import size
from geonngp.sampling.proposals import _surrogate
from geonngp.sampling.proposals._independent import SurrogateProposal
from geonngp.sampling.proposals._spectral import SpectralFeatures
from geonngp.sampling.proposals._whittle import Whittle, _invert


@pytest.fixture(scope="module")
def model():
    options = {"crs": "planar", "varying": ["Intercept", "a"], "priors": gn.Priors(), "draws": 70}
    return quick("response ~ a", oracles.simulate(400, 0), **options)._model


@pytest.fixture(scope="module")
def problem(model):
    graph, position = build_graph(model.sites, 15)
    rows = model.rows._replace(site=position[model.rows.site])
    return Static(replace(model.spec, rows=rows)).problem(graph)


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
    """On a dense likelihood, when it is fitted to so many draws."""
    space, rows = problem.space, problem.rows
    places = problem.graph.coordinates[rows.site]
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    parameters = model.draws.parameters

    def log_likelihood(one):
        loads = rows.varying @ one["loading"]
        parts = (np.outer(load, load) * np.exp(-rate * distances) for load, rate in zip(loads.T, one["rate"]))
        root = np.linalg.cholesky(sum(parts) + one["noise"][0] * np.eye(len(places)) + 100 * rows.fixed @ rows.fixed.T)
        return -np.log(root.diagonal()).sum() - 0.5 * np.sum(solve_triangular(root, rows.response, lower=True) ** 2)

    values = np.array([log_likelihood(parameters.one(k)) for k in range(140)])

    def error(count, whittle=None):
        known, new, seen = parameters.one(slice(count)), parameters.one(slice(70, None)), values[:count]
        bands, units = SpectralFeatures(problem), space.feature_units(known)
        surrogate = _surrogate.Surrogate(space, bands, known, seen, seen.max() - seen, units, None, whittle)
        return np.abs(surrogate(new, space.features(new))[0] - values[70:]).mean()

    return error


def test_bands_predict_a_dense_likelihood_better_than_features_alone(surrogate_error, monkeypatch):
    with_bands = surrogate_error(50)
    monkeypatch.setattr(_surrogate, "_BANDED", _surrogate._PLAIN)
    assert with_bands < 0.7 * surrogate_error(50)


def test_whittles_terms_predict_it_better_still_from_few_evaluations(problem, surrogate_error):
    assert surrogate_error(25, Whittle(problem, np.random.default_rng(0))) < 0.8 * surrogate_error(25)


def test_the_inverses_in_whittles_terms_equal_dense_algebra():
    rng = np.random.default_rng(0)
    power, floors = (
        each @ each.swapaxes(-1, -2) for each in (rng.normal(size=(2, 3, 3, 1)), rng.normal(size=(5, 3, 4)))
    )
    maps, noise, band = rng.normal(size=(5, 3, 3)), rng.uniform(1, 2, (2, 5)), np.array([0, 2, 1, 1, 2])
    inverses, determinants = np.empty((2, 5, 6)), np.empty((2, 5))
    _invert(power, noise, band, maps, floors, inverses, determinants, size(3))
    dense = np.linalg.inv(floors + maps @ power[:, band] @ maps.swapaxes(1, 2) / noise[..., None, None])
    np.testing.assert_allclose(inverses, dense[..., *np.tril_indices(3)], rtol=1e-9)
    np.testing.assert_allclose(determinants, np.linalg.det(dense), rtol=1e-9)


@pytest.mark.parametrize("batches", [True, False])
def test_the_chains_move_to_a_mode_that_only_their_proposals_found(monkeypatch, batches):
    table, peaks, higher_peak = oracles.simulate(1200, 0), [], SurrogateProposal.higher_peak
    usual = gn.fit("response ~ a", table, crs="planar", draws=200, seed=1).summary()
    if not batches:
        monkeypatch.setattr("geonngp.sampling._batch.Batch.suits", lambda _: False)
    monkeypatch.setattr("geonngp.sampling._start._MOST_NEWTON_STEPS", 0)
    monkeypatch.setattr("geonngp.sampling._rivals._MOST_STEPS", 0)
    monkeypatch.setattr(SurrogateProposal, "higher_peak", lambda leaps: peaks.append(higher_peak(leaps)) or peaks[-1])
    found = gn.fit("response ~ a", table, crs="planar", draws=200, seed=1).summary()
    assert batches or peaks[0] is not None
    assert found["ess_bulk"].min() > 150
    assert ((found["q50"] - usual["q50"]).abs() < 0.4 * usual["sd"]).all()
