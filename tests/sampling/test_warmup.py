"""The surrogate behind the proposals: what it sees of θ, how well it predicts, and that it can find the mode."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from helpers import quick
from scipy.linalg import logm, solve_triangular
from scipy.spatial.distance import cdist

import geonngp as gn
from geonngp._resources import InPlace
from geonngp.model._blocks import Parameters
from geonngp.model.structures._static import Static
from geonngp.process._graph import build_graph
from geonngp.sampling._newton import Peak
from geonngp.sampling.proposals import _surrogate
from geonngp.sampling.proposals._evaluations import Evaluations, SketchedEvaluations
from geonngp.sampling.proposals._independent import Candidates, bounded
from geonngp.sampling.proposals._learning import LearntProposal
from geonngp.sampling.proposals._logarithm import logarithm
from geonngp.sampling.proposals._spectral import SpectralFeatures
from geonngp.sampling.proposals._whittle import Units, Whittle, invert
from geonngp.sampling.samplers.block._sketch import SketchTarget


@pytest.fixture(scope="module")
def model():
    options = {"crs": "planar", "varying": ["Intercept", "a"], "priors": gn.Priors(), "draws": 250}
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

    def one_error(chosen, whittle):
        known, new, seen = parameters.one(chosen), parameters.one(slice(250, None)), values[chosen]
        bands, units = SpectralFeatures(problem), space.feature_units(known)
        surrogate = _surrogate.Surrogate(space, bands, known, seen, seen.max() - seen, units, None, whittle)
        return np.abs(surrogate(new, space.features(new))[0] - values[250:]).mean()

    def error(count, whittle=None):
        rng = np.random.default_rng(0)
        return np.mean([one_error(rng.permutation(250)[:count], whittle) for _ in range(40)])

    return error


def test_bands_predict_a_dense_likelihood_better_than_features_alone(surrogate_error, monkeypatch):
    with_bands = surrogate_error(50)
    monkeypatch.setattr(_surrogate, "_BANDED", _surrogate._PLAIN)
    assert with_bands < 0.7 * surrogate_error(50)


def test_whittles_terms_predict_it_better_still_from_few_evaluations(problem, surrogate_error):
    assert surrogate_error(15, Whittle(problem, np.random.default_rng(0))) < 0.8 * surrogate_error(15)


@pytest.mark.parametrize("q", [1, 2, 4, 7])
def test_logarithms_of_matrices_equal_scipys(q):
    roots = np.random.default_rng(q).normal(size=(2, 5, q, q + 1)) * np.logspace(-2, 1, q)[:, None]
    matrices = roots @ roots.swapaxes(2, 3)
    matrices[0, 0] = 2 * np.eye(q)
    expected = [[logm(each) for each in row] for row in matrices]
    np.testing.assert_allclose(logarithm(matrices, 1e-30), expected, atol=1e-8)
    np.testing.assert_allclose(logarithm(np.zeros((1, q, q)), 1e-30)[0], np.log(1e-30) * np.eye(q))


def test_a_sketch_has_the_likelihood_of_rows_moved_to_the_first_sites(model, problem):
    """Sixteen sites of 15 neighbours are a dense process."""
    sketch, rows, graph = SketchTarget(problem, 16), problem.rows, problem.graph
    sketch._tolerances[:] = 1e-12
    first, ways = graph.coordinates[graph.rank < 16], cdist(graph.coordinates, graph.coordinates[graph.rank < 16])
    places = first[ways.argmin(axis=1)[rows.site]]

    def dense(one):
        loads, kept = rows.varying @ one["loading"], 1 / (1 + np.mean(ways.min(axis=1) ** 2) * one["rate"] ** 2)
        covariance = np.diag(one["noise"][0] + loads**2 @ (1 - kept)) + 1e6 * rows.fixed @ rows.fixed.T
        for load, share, rate in zip(loads.T, kept, one["rate"]):
            covariance += share * np.outer(load, load) * np.exp(-rate * cdist(places, places))
        return -0.5 * (np.linalg.slogdet(covariance)[1] + rows.response @ np.linalg.solve(covariance, rows.response))

    draws = [model.draws.parameters.one(k) for k in range(0, 140, 28)]
    found, expected = [sketch.state(one, None).log_likelihood for one in draws], [dense(one) for one in draws]
    assert np.ptp(expected) > 1
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-3)


@pytest.fixture(scope="module")
def rugged(problem):
    """Points, a density that no surrogate could learn from so few, and a sketch that is off by a smooth amount."""
    space = problem.space
    points = space.start + 0.3 * np.random.default_rng(0).normal(size=(240, space.dimension))

    def sketch(points):
        return np.sin(20 * points).sum(axis=1)

    def density(points):
        return sketch(points) + 3 * np.log(space.decode(points)["rate"]).sum(axis=1)

    return points, density, sketch


def test_a_sketch_and_a_few_exact_values_give_the_rest(problem, rugged):
    (points, density, sketch), asked = rugged, []
    known = SketchedEvaluations(problem, lambda x: asked.extend(x) or density(x), sketch, np.random.default_rng(0))
    for part in np.split(points[:200], 4):
        known.add(part)
    assert len(asked) < 70
    assert np.abs(known.values - density(points[:200])).mean() < 0.1 * (density(points) - sketch(points)).std()
    np.testing.assert_array_equal(known.add(points[200:], exactly=True), density(points[200:]))


def test_no_estimate_stands_far_above_the_exact_values_however_wrong_the_sketch(problem, rugged):
    points, density, _ = rugged

    def wrong(points):
        return np.where(points[:, 0] > problem.space.start[0] + 0.5, -np.inf, 30 * np.cos(50 * points[:, 1]))

    known = SketchedEvaluations(problem, density, wrong, np.random.default_rng(0))
    for part in np.split(points[:120], 2):
        known.add(part)
        assert known.values.max() <= density(known.points).max() + 1


def test_a_screen_keeps_just_the_candidates_that_whole_weights_would(problem):
    space, rng = problem.space, np.random.default_rng(0)
    known = Evaluations(problem, lambda x: -20 * (np.abs(x - space.start) ** 1.5).sum(axis=1), rng)
    known.whittle = Whittle(problem, rng)
    proposal = LearntProposal(known, [Peak(space.start, 0.1 * np.eye(space.dimension))], rng, 1.0, InPlace())
    bars = np.log(40 * rng.random(4000))
    whole = proposal.candidates(4000, np.random.default_rng(1))
    kept = proposal.heavier(bars, np.random.default_rng(1))
    assert len(kept.point) > 50
    np.testing.assert_array_equal(kept.point, whole.point[whole.log_weight > bars])
    for choice in _surrogate._PLAIN[0], _surrogate._WHITTLE[0]:
        surrogate = known._fitted(known.points, known.values, known.values.max() - known.values, choice)
        np.testing.assert_allclose(
            surrogate.mean(kept.parameters, kept.features), surrogate(kept.parameters, kept.features)[0], atol=1e-6
        )


def test_bending_the_mixture_leaves_less_of_a_funnel_beyond_the_cap(problem, monkeypatch):
    """The surrogate is the density itself, so that only the mixture is tried."""
    space, d, sd = problem.space, problem.space.dimension, 0.05
    slopes = np.linspace(-1, 1, d - 1)  # of the other coordinates' log-widths, along the first
    first, rest = np.split(np.random.default_rng(0).normal(size=(20_000, d)), [1], axis=1)
    exact = space.start + sd * np.hstack([first, rest * np.exp(slopes * first) + np.tanh(first)])

    def density(points):
        first, rest = np.split(np.clip((points - space.start) / sd, -200, 200), [1], axis=1)
        white = np.hstack([first, (rest - np.tanh(first)) * np.exp(-slopes * first)])
        return -0.5 * (white**2 + np.log(2 * np.pi * sd**2)).sum(axis=1)

    def weigh(proposal, points, learning, normalise=False):
        fitted, drawn = density(points), proposal._mixture.log_density(points)
        weights = bounded(fitted - drawn)
        return Candidates(points, None, None, None, weights, weights + drawn, fitted, 0 * drawn, fitted - drawn)

    def beyond(seed):
        rng, peak = np.random.default_rng(seed), Peak(space.start, sd * np.eye(d))
        proposal = LearntProposal(Evaluations(problem, density, rng), [peak], rng, 1.0, InPlace())
        return np.mean(proposal.weigh(exact).log_ratio > np.log(30))

    monkeypatch.setattr(LearntProposal, "_weigh", weigh)
    bent = np.mean([beyond(seed) for seed in range(3)])
    monkeypatch.setattr(LearntProposal, "_cover_tails", lambda _: None)
    assert bent < 0.5 * np.mean([beyond(seed) for seed in range(3)])


@pytest.mark.parametrize("kind", [np.float32, float])
def test_the_surrogates_covariance_equals_its_formula(kind):
    white, distances, terms = np.random.default_rng(0).uniform(0, 9, (3, 5, 7)).astype(kind)
    bend = 0.25**2 + (0.5 * 2) ** 2 * np.exp(-distances / (2 * 2**2))
    expected = 10**2 + 2**2 * white + bend * (white + 1) ** 2 + 1.5**2 * terms
    found = _surrogate._covariance((white, distances, terms), _surrogate.Choice(True, 0.25, 2.0, 0.5, 1.5))
    np.testing.assert_allclose(found, expected, rtol=20 * np.finfo(kind).eps + 1e-13)


def test_rough_predictions_are_close(problem, rugged):
    (points, density, sketch), space = rugged, problem.space
    known = Evaluations(problem, lambda x: density(x) - sketch(x), np.random.default_rng(0))
    known.add(points[:220])
    surrogate, new = known.surrogate(), space.decode(points[220:])
    rough, precise = (np.array(surrogate(new, space.features(new), rough=each)) for each in (True, False))
    assert 0 < np.abs(rough - precise).max() < 0.03


def test_the_inverses_in_whittles_terms_equal_dense_algebra():
    rng = np.random.default_rng(0)
    power, floors = (
        each @ each.swapaxes(-1, -2) for each in (rng.normal(size=(2, 3, 3, 1)), rng.normal(size=(5, 3, 4)))
    )
    maps, noise, band = rng.normal(size=(5, 3, 3)), rng.uniform(1, 2, (2, 5)), np.array([0, 2, 1, 1, 2])
    inverses, determinants = (np.moveaxis(each, -1, 0) for each in invert(power, noise, band, Units(maps, floors)))
    dense = np.linalg.inv(floors + maps @ power[:, band] @ maps.swapaxes(1, 2) / noise[..., None, None])
    np.testing.assert_allclose(inverses, dense[..., *np.tril_indices(3)], rtol=1e-9)
    np.testing.assert_allclose(determinants, np.linalg.det(dense), rtol=1e-9)


@pytest.mark.parametrize("batches", [True, False])
def test_the_chains_move_to_a_mode_that_only_their_proposals_found(monkeypatch, batches):
    table, peaks, higher_peak = oracles.simulate(1200, 0), [], LearntProposal.higher_peak
    usual = gn.fit("response ~ a", table, crs="planar", draws=200, seed=1).summary()
    if not batches:
        monkeypatch.setattr("geonngp.sampling._batch.Batch.suits", lambda _: False)
    monkeypatch.setattr("geonngp.sampling._start._MOST_NEWTON_STEPS", 0)
    monkeypatch.setattr("geonngp.sampling._rivals._MOST_STEPS", 0)
    monkeypatch.setattr(LearntProposal, "higher_peak", lambda leaps: peaks.append(higher_peak(leaps)) or peaks[-1])
    found = gn.fit("response ~ a", table, crs="planar", draws=200, seed=1).summary()
    assert batches or peaks[0] is not None
    assert found["ess_bulk"].min() > 150
    assert ((found["q50"] - usual["q50"]).abs() < 0.4 * usual["sd"]).all()
