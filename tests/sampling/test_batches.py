"""Small Gaussian fits evaluate many values of θ at once."""

import numpy as np
import oracles
import pandas as pd
import pytest
from helpers import target_of

import geonngp as gn
from geonngp.process._interpolation import Blends, Lattice
from geonngp.process._kernels import Correlation, Exponential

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


def test_a_batch_has_the_incomplete_factor_and_the_rows_of_its_members():
    table = pd.concat([TABLE, TABLE[:9].assign(response=TABLE["response"][:9] + 0.3)])
    target = target_of("response ~ a", table, neighbors=5, varying=["Intercept", "a"])
    target._tolerances[:], target.batch.polished = 1e-18, 1e14
    rng = np.random.default_rng(2)
    points = target.space.start + 0.5 * rng.normal(size=(11, target.space.dimension))
    latents = rng.normal(size=(11, *target.batch.shape))
    found = target.batch.evaluate(target.space.decode(points), latents, np.zeros((11, 2))).log_likelihood
    alone = [target.state(target.space.at(point)[0], u).log_likelihood for point, u in zip(points, latents)]
    np.testing.assert_allclose(found, alone, rtol=0, atol=1e-5)


def test_a_member_does_not_feel_the_others():
    target, rng = target_of("response ~ a", TABLE, neighbors=3), np.random.default_rng(3)
    parameters = target.space.decode(target.space.start + 1.5 * rng.normal(size=(8, 3)))
    latents, whites = rng.normal(size=(8, *target.batch.shape)), rng.normal(size=(8, 2))
    together = target.batch.evaluate(parameters, latents, whites).fields
    for k in (slice(k, k + 1) for k in range(8)):
        alone = target.batch.evaluate(parameters.one(k), latents[k], whites[k]).fields
        np.testing.assert_allclose(alone, together[k], rtol=0, atol=1e-11)


def test_the_lattice_gives_the_solved_weights_and_knows_its_ends():
    graph = target_of("response ~ a", TABLE).problem.graph
    lattice, rates = Lattice(graph, 1.0), np.geomspace(0.01, 300, 23)[:, None]
    table, nodes, shares = lattice.blends(rates)
    blended = np.einsum("kt,kti->ki", shares[:, 0], table[nodes + np.arange(shares.shape[2])])
    solved = Blends.solved(graph, [[Correlation(Exponential(), rate)] for (rate,) in rates]).table
    np.testing.assert_allclose(blended, solved, rtol=0, atol=1e-6)
    assert all(lattice.blends(np.array([[1.0, rate]])) is None for rate in (1e-12, 1e12, np.nan))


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
