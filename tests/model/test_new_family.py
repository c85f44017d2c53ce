"""A family is one class, with no edit to the package."""

import numpy as np
import oracles
import pytest
from scipy import special

import geonngp as gn
from geonngp.model.families import FAMILIES, Family
from geonngp.model.parameters._blocks import ScalarBlock
from geonngp.model.parameters._scalar import scalar


@pytest.fixture
def weibull():
    class Weibull(Family):
        """P(y > t) = exp(-(t / exp(η))^k)."""

        name = "weibull"

        def blocks(self, scales, priors):
            return [ScalarBlock("k", [scalar("k", gn.LogNormal(0, 1), typical=1.0)])]

        def log_kernel(self, rows, eta, theta):
            power = theta["k"] * (np.log(rows.response) - eta)
            return np.log(theta["k"] / rows.response) + power - np.exp(power)

        def derivatives(self, rows, eta, theta):
            hazard = np.exp(theta["k"] * (np.log(rows.response) - eta))
            return theta["k"] * (hazard - 1), theta["k"] ** 2 * hazard

        def simulator(self, uniforms, theta):
            return lambda eta: np.exp(eta) * (-np.log(uniforms[0])) ** (1 / theta["k"])

        def mean(self, means, variances, theta):
            return np.exp(means + variances / 2) * special.gamma(1 + 1 / theta["k"])

    yield Weibull.name
    del FAMILIES[Weibull.name]


@pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
def test_a_new_family_fits_appears_in_the_summary_and_predicts(weibull, tmp_path):
    table = oracles.simulate(1600, 0)
    table["z"] = np.exp(0.5 * table["a"] + 0.4 * table["w"]) * np.random.default_rng(0).weibull(2.0, 1600)
    gn.fit("z ~ a", table[:800], crs="planar", family=weibull, draws=60, seed=1).save(tmp_path / "fit.nc")
    fit = gn.load(tmp_path / "fit.nc")
    for name, truth in (("k", 2.0), ("a", 0.5)):
        assert abs(fit.summary().loc[name, "mean"] - truth) < 3 * fit.summary().loc[name, "sd"] < 0.4 * truth
    found, new = fit.predict(table[800:]), table["z"][800:]
    assert new.between(found["lower"], found["upper"]).mean() == pytest.approx(0.95, abs=0.03)
    assert found["mean"].mean() == pytest.approx(new.mean(), rel=0.12)
