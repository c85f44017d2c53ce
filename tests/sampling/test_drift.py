import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import geonngp as gn
from geonngp.sampling import _schedule
from geonngp.sampling.proposals._gradient import GradientCorrection
from geonngp.sampling.samplers.block._glm import GlmTarget


class Measured(Exception):
    pass


def dependence(table, monkeypatch):
    """The variance, over the latent part, of the log-likelihood's slope in θ."""

    def measure(schedule):
        target, rng = schedule._target, np.random.default_rng(0)
        point, frame = schedule._peak
        center = target.space.at(point)[0]
        correction = GradientCorrection(target, center, target.space.decode(point + frame.T), schedule._latent)
        state, slopes = target.state(center, schedule._latent), []
        for _ in range(150):
            state = target.refresh(state, rng)
            slopes.append(correction.gradient(state.latent))
        raise Measured(np.var(slopes, axis=0).sum())

    monkeypatch.setattr(_schedule._Schedule, "_try_correction", measure)
    with pytest.raises(Measured) as found:
        gn.fit("seen ~ 1", table, crs="planar", family="binomial", seed=1)
    return found.value.args[0]


def test_pseudo_data_that_follow_theta_loosen_its_tie_to_the_surface(monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((600, 2)), columns=["x", "y"])
    table["seen"] = (rng.random(600) < expit(gn.NNGP(table, phi=8.0, sigma2=4.0).simulate(seed=1) - 1.5)).astype(int)
    following = dependence(table, monkeypatch)
    monkeypatch.setattr(GlmTarget, "_learn_drift", lambda *_: None)
    assert following < 0.5 * dependence(table, monkeypatch)
