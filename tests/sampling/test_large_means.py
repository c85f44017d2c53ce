"""What large Gaussian fits of several surfaces do differently: M in single precision, averages over u, a sketch."""

import numpy as np
import pandas as pd
import pytest
from helpers import target_of

import geonngp as gn
from geonngp.model._blocks import Parameters
from geonngp.sampling.samplers._gaussian import GaussianTarget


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
    monkeypatch.setattr("geonngp.sampling.samplers._turning._MOST_TRACE", 0)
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


@pytest.mark.slow
def test_four_terms_on_clustered_sites_have_the_same_posterior_with_a_sketch_as_without(monkeypatch):
    rng, n, sketches, sketch = np.random.default_rng(0), 32_000, [], GaussianTarget.sketch
    points = 100 * rng.random((40, 2))[rng.integers(40, size=n)] + 5 * rng.normal(size=(n, 2))
    surfaces = [gn.NNGP(points, phi=phi).simulate(1, seed=k)[0] for k, phi in enumerate((0.1, 0.03, 0.5, 0.05, 0.02))]
    a, b, c = *rng.normal(size=(2, n)), surfaces[4]
    z = surfaces[0] + (1 + 0.5 * surfaces[1]) * a + 0.4 * surfaces[2] * b + 0.3 * surfaces[3] * c + rng.normal(size=n)
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "a": a, "b": b, "c": c, "z": z})
    options = {"crs": "planar", "varying": ["Intercept", "a", "b", "c"], "neighbors": 10, "seed": 1}
    monkeypatch.setattr(GaussianTarget, "sketch", lambda target: sketches.append(sketch(target)) or sketches[-1])
    sketched = gn.fit("z ~ a + b + c", table, **options)
    monkeypatch.setattr(GaussianTarget, "sketch", lambda _: None)
    plain = gn.fit("z ~ a + b + c", table, **options).summary()
    assert sketches[0] is not None and sketched.converged
    assert ((sketched.summary()["q50"] - plain["q50"]).abs() < 0.3 * plain["sd"]).all()
