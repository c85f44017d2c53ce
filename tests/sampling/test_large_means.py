"""What large Gaussian fits of several surfaces do differently: M in single precision, averages over u, short cuts."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import target_of

import geonngp as gn
from geonngp._resources import InPlace
from geonngp.linalg._coarse import Coarse
from geonngp.model._blocks import Parameters
from geonngp.sampling._density import Posterior
from geonngp.sampling._runner import Job
from geonngp.sampling._start import find_start
from geonngp.sampling.samplers.block._gaussian import GaussianTarget


@pytest.fixture(scope="module")
def target():
    rng = np.random.default_rng(0)
    x, y, a = rng.random((3, 4200))
    table = pd.DataFrame({"x": x, "y": y, "a": a, "z": np.sin(6 * x) + a * np.cos(5 * y) + rng.normal(size=4200)})
    return target_of("z ~ a", table, varying=["Intercept", "a"], neighbors=15)


def test_single_precision_hardly_moves_the_likelihood_and_is_left_where_it_would(target, monkeypatch):
    usual, rng = target.space.at(target.space.start)[0], np.random.default_rng(0)
    single = target.refresh(target.state(usual, None), rng)
    stiff = target.prepare(Parameters(usual, rate=1e-6 * usual["rate"]))
    monkeypatch.setattr("geonngp.sampling.samplers.block._large._MOST_TRACE", 0)
    double = target.state(usual, single.latent)
    assert [each.means.dtype for each in (single.stage, stiff, double.stage)] == [np.float32, float, float]
    assert single.log_likelihood == pytest.approx(double.log_likelihood, abs=0.01)


def test_the_average_over_u_equals_that_of_single_evaluations(target):
    state, latents = (
        target.state(target.space.at(target.space.start)[0], None),
        target.latents(np.random.default_rng(0)),
    )
    each = [
        target.evaluate(state.parameters, state.stage, sign * latents[..., [k]].astype(float)).log_likelihood
        for k in range(latents.shape[2])
        for sign in (-1, 1)
    ]
    assert target.averaged(state, latents) == pytest.approx(np.mean(each), abs=0.01)


JOB = Job(1, 1, 0, InPlace(), SimpleNamespace(update=lambda *_: None))


@pytest.fixture(scope="module")
def start(target):
    return find_start(GaussianTarget, target.problem, JOB, np.random.default_rng(0))


def test_single_steps_near_a_point_give_the_slopes_and_curvature_of_whole_solves(start, monkeypatch):
    density, point = Posterior(start.target, start.state.latent, JOB), start.peak.point + start.peak.frame[:, 0]
    arguments, space = (point, 0.4 * start.peak.frame.T, density(point[None])[0]), start.target.space
    moved = space.at(point + arguments[1][0])[0]
    assert start.target.near(space.at(point)[0]).prepare(moved).system.iterations == 0
    assert start.target.prepare(moved).system.iterations > 0
    rises, curvature = density.probe(*arguments)
    monkeypatch.setattr(GaussianTarget, "near", lambda target, _: target)
    whole_rises, whole_curvature = density.probe(*arguments)
    np.testing.assert_allclose(rises, whole_rises, atol=0.05)
    np.testing.assert_allclose(curvature, whole_curvature, atol=0.02)


@pytest.mark.parametrize("limit", [None, "_MOST_ERROR", "_USUAL_ERROR"])
def test_a_mended_step_is_a_fixed_function_near_the_mean_and_gives_way_beyond_its_limits(start, limit, monkeypatch):
    monkeypatch.setattr("geonngp.sampling.samplers.block._large._MENDED_TERMS", 2)
    if limit:
        monkeypatch.setattr(f"geonngp.linalg._coarse.{limit}", 0)
    target, peak, rng = GaussianTarget(start.target.problem), start.peak, np.random.default_rng(0)
    likely = target.space.decode(peak.point + rng.normal(size=(6, len(peak.point))) @ peak.frame.T)
    target.freeze(start.state, target.space.decode(peak.point + peak.frame.T), likely.one(slice(3)), rng)
    stages = [target.prepare(likely.one(k)) for k in (3, 4, 5, 3)]
    np.testing.assert_array_equal(stages[0].means, stages[3].means)
    assert [hasattr(stage.system, "iterations") for stage in stages] == [limit is not None] * 4
    for stage in stages:
        right = stage.rows.scatter(stage.columns, np.zeros(stage.means.shape))
        error = stage.means - stage.system.solve(right, np.full(4, 1e-10))
        assert stage.system.energies(error)[target.basis.size] < 0.05


def test_further_guesses_serve_where_a_factor_has_faded_and_the_mean_stays_a_fixed_function(start, monkeypatch):
    monkeypatch.setattr("geonngp.sampling.samplers.block._large._MENDED_TERMS", 2)
    target, peak, rng = GaussianTarget(start.target.problem), start.peak, np.random.default_rng(0)
    around = target.space.decode(peak.point + peak.frame.T)
    target.freeze(start.state, around, around.one(slice(3)), rng)
    likely = target.space.decode(peak.point + 0.1 * rng.normal(size=(40, len(peak.point))) @ peak.frame.T)
    likely["loading"][::2, 1, 1] /= 10
    likely["rate"][::2, 1] *= 100

    def error(one):
        stage = target.prepare(one)
        exact = stage.system.solve(stage.rows.scatter(stage.columns, np.zeros(stage.means.shape)), np.full(4, 1e-10))
        return stage.system.energies(target._first_guess(one) - exact)[target.basis.size]

    before = [error(likely.one(k)) for k in (0, 1)]
    target.widen(likely.one(slice(2, None)), InPlace())
    assert error(likely.one(0)) < 0.1 * before[0] and error(likely.one(1)) < 0.1 * before[0]
    means = [target.prepare(likely.one(k)).means for k in (0, 1, 0)]
    np.testing.assert_array_equal(means[0], means[2])


@pytest.mark.slow
def test_four_terms_on_clustered_sites_have_the_same_posterior_with_short_cuts_as_without(monkeypatch):
    rng, n, sketches, sketch = np.random.default_rng(0), 32_000, [], GaussianTarget.sketch
    mended, suffices = [], Coarse.suffices
    monkeypatch.setattr("geonngp.linalg._coarse._USUAL_ERROR", np.inf)
    points = 100 * rng.random((40, 2))[rng.integers(40, size=n)] + 5 * rng.normal(size=(n, 2))
    surfaces = [gn.NNGP(points, phi=phi).simulate(1, seed=k)[0] for k, phi in enumerate((0.1, 0.03, 0.5, 0.05, 0.02))]
    a, b, c = *rng.normal(size=(2, n)), surfaces[4]
    z = surfaces[0] + (1 + 0.5 * surfaces[1]) * a + 0.4 * surfaces[2] * b + 0.3 * surfaces[3] * c + rng.normal(size=n)
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "a": a, "b": b, "c": c, "z": z})
    options = {"crs": "planar", "varying": ["Intercept", "a", "b", "c"], "neighbors": 10, "seed": 1}
    monkeypatch.setattr(GaussianTarget, "sketch", lambda *given: sketches.append(sketch(*given)) or sketches[-1])
    monkeypatch.setattr(Coarse, "suffices", lambda *given: mended.append(suffices(*given)) or mended[-1])
    sketched = gn.fit("z ~ a + b + c", table, **options)
    monkeypatch.setattr(GaussianTarget, "sketch", lambda *_: None)
    monkeypatch.setattr(Coarse, "passes", lambda *_: False)
    monkeypatch.setattr("geonngp.linalg._gram_by_factors.suits", lambda *_: False)
    plain = gn.fit("z ~ a + b + c", table, **options).summary()
    assert sketches[0] is not None and sum(mended) > 1000 and sketched.converged
    assert ((sketched.summary()["q50"] - plain["q50"]).abs() < 0.3 * plain["sd"]).all()
