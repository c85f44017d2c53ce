"""What large Gaussian fits of several surfaces do differently: M in single precision, and averages over u."""

import numpy as np
import pandas as pd
import pytest
from helpers import target_of

from geonngp.model._blocks import Parameters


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
