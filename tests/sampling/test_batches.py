"""Small Gaussian fits evaluate many values of θ at once."""

import numpy as np
import oracles
import pytest
from helpers import target_of

import geonngp as gn

TABLE = oracles.simulate(60, 2).assign(size=lambda t: np.exp(t["response"] / 3), error=np.linspace(0, 0.4, 60))
MODELS = {
    "plain": ("response ~ a", {}),
    "two terms": ("response ~ a", {"varying": ["Intercept", "a"], "anisotropic": True}),
    "a power and a curve": ("boxcox(size) ~ s(a)", {}),
    "a spread and known errors": ("response ~ a", {"spread": "~ a", "error_sd": "error"}),
}


@pytest.mark.parametrize("model", MODELS)
def test_a_batch_equals_its_members_one_by_one(model):
    formula, options = MODELS[model]
    target = target_of(formula, TABLE, neighbors=59, **options)  # V and M are then exact
    points = target.space.start + 0.3 * np.random.default_rng(1).normal(size=(4, target.space.dimension))
    rng, batch = np.random.default_rng(0), target.batch
    latents, whites = rng.normal(size=(4, *batch.shape)), rng.normal(size=(4, batch.coefficients))
    found = batch.evaluate(target.space.decode(points), latents, whites)
    for point, latent, white, likelihood, beta, fields in zip(points, latents, whites, *found):
        state = target.state(target.space.at(point)[0], latent)
        gamma = np.linalg.solve(state.root[:-1, :-1].T, state.root[-1, :-1] + white)
        means = state.stage.means
        mean = means[..., len(gamma)] - means[..., : len(gamma)] @ gamma
        assert likelihood == pytest.approx(state.log_likelihood, abs=1e-6)
        np.testing.assert_allclose(beta, target.basis.coefficients(gamma), atol=1e-6)
        np.testing.assert_allclose(fields.T, mean + state.stage.system.color(latent)[..., 0], atol=1e-6)


def test_a_wild_member_has_no_likelihood_and_spoils_no_other():
    target = target_of("response ~ a", TABLE)
    parameters = target.space.decode(np.tile(target.space.start, (3, 1)))
    latents, whites = np.zeros((3, *target.batch.shape)), np.zeros((3, 2))
    usual = target.batch.evaluate(parameters, latents, whites).log_likelihood
    parameters["noise"][1] = np.nan
    found = target.batch.evaluate(parameters, latents, whites).log_likelihood
    np.testing.assert_allclose(found, [usual[0], -np.inf, usual[2]], atol=1e-3)


@pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
def test_the_draws_do_not_depend_on_the_threads():
    one, three = (gn.fit("response ~ a", TABLE, crs="planar", draws=50, threads=k, seed=1) for k in (1, 3))
    assert one.posterior.equals(three.posterior)
