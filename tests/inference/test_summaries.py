"""The map engine's shortcuts against plain per-draw computations."""

from dataclasses import replace

import numpy as np
import oracles
import pandas as pd
import pytest
import shapely
from helpers import SIDE, SOUTH, UTM, WEST, green, quick
from scipy import optimize, special, stats
from scipy.spatial import distance
from scipy.special import ndtr

import geonngp as gn
from geonngp.inference._predictor import PosteriorPredictor
from geonngp.inference.kriging._curved_mixture import summarise_curved
from geonngp.inference.kriging._normal_mixture import summarise
from geonngp.inference.mcmc._runner import Draws
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.transforms._fixed import TRANSFORMS
from geonngp.model.transforms._power import Curves, Power


def mixture_quantile(means, sds, level):
    return optimize.brentq(
        lambda x: stats.norm.cdf(x, means, sds).mean() - level, (means - 9 * sds).min(), (means + 9 * sds).max()
    )


@pytest.mark.parametrize("draws", [7, 500])
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1e7, 1e-2), (0, 1e-20), (-3e25, 1e25)])
def test_mixture_summaries_are_those_of_the_distribution_function(draws, origin, unit):
    rng, levels = np.random.default_rng(0), np.array([0.025, 0.5, 0.975])
    means = origin + unit * rng.gamma(2, size=(300, draws)) * rng.uniform(0, 2, (300, 1))
    variances = unit**2 * rng.lognormal(-1, rng.uniform(0, 1.5, (300, 1)), (300, draws))
    found = summarise(means, variances, levels, np.full((300, 1), origin + unit))
    sd = np.sqrt(means.var(axis=1) + variances.mean(axis=1))
    np.testing.assert_allclose((found[:, 0] - means.mean(axis=1)) / sd, 0, atol=1e-5)
    np.testing.assert_allclose(found[:, 1], sd, rtol=1e-4)
    np.testing.assert_allclose(
        found[:, 5], stats.norm.sf(origin + unit, means, np.sqrt(variances)).mean(axis=1), atol=1e-4
    )
    for k in range(0, 300, 7):
        exact = [mixture_quantile((means[k] - origin) / unit, np.sqrt(variances[k]) / unit, level) for level in levels]
        assert np.abs(found[k, 2:5] - origin - unit * np.array(exact)).max() < 0.005 * sd[k]


@pytest.mark.parametrize("name", TRANSFORMS)
def test_back_transformed_moments_equal_integrals(name):
    sd = 0.8 / np.log(10) if name == "log10" else 0.8  # as wide as under the natural logarithm
    values = TRANSFORMS[name].backward(stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000, 0.4, sd))
    np.testing.assert_allclose(
        np.ravel(TRANSFORMS[name].moments(np.array([0.4]), np.array([sd**2]))), [values.mean(), values.var()], rtol=5e-3
    )


@pytest.mark.parametrize("options", [{}, {"kernel": "matern", "anisotropic": True, "draws": 60}])
@pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
def test_interpolated_weights_agree_with_kriging_draw_by_draw(svc, plots, options):
    fit = gn.fit("sqrt(biomass) ~ 1", plots, seed=1, **options) if options else svc
    points = [WEST, SOUTH] + SIDE * np.random.default_rng(0).uniform(-0.1, 1.1, (12, 2)).round(3)
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "ndvi": green(*points.T)})
    found, predictor = fit.predict(table, crs=UTM, scale="model"), fit._bayesian.surfaces().at(0)
    noise = fit._posterior.kept["noise"][:, 0]
    where, design = (
        predictor.reference.around(points),
        np.column_stack([np.ones(12), table["ndvi"]])[:, : len(predictor.predictors[0].beta)],
    )
    for i, neighbors in enumerate(where.neighbors):
        means, variances, near = design[i] @ predictor.predictors[0].beta, noise.copy(), where.sources[neighbors]
        for k, factor in enumerate(predictor.factors):
            values = (factor.values if factor.extra is None else np.vstack([factor.values, factor.extra]))[neighbors]
            for d in range(predictor.draws):
                parent, gain = factor.correlation(d), design[i] @ predictor.predictors[0].loading[:, k, d]
                to_point = parent.dense(near, points[[i]])[:, 0]
                weights = np.linalg.solve(parent.dense(near, near) + parent.nugget * np.eye(len(near)), to_point)
                means[d] += gain * weights @ values[:, d]
                variances[d] += gain**2 * (1 - weights @ to_point)
        sd = np.sqrt(means.var() + variances.mean())
        exact = [means.mean(), sd, *(mixture_quantile(means, np.sqrt(variances), p) for p in (0.5, 0.025, 0.975))]
        assert np.abs(found.iloc[i, :5].to_numpy(float) - exact).max() < 0.02 * sd


def test_quantiles_pass_through_the_back_transform_and_means_do_not(svc, plots):
    on_model, found = svc.predict(plots, scale="model"), svc.predict(plots, exceed=[70])
    np.testing.assert_allclose(found[["median", "lower", "upper"]], on_model[["median", "lower", "upper"]] ** 2)
    np.testing.assert_allclose(found["mean"], on_model["mean"] ** 2 + on_model["sd"] ** 2, rtol=1e-5)
    np.testing.assert_allclose(found["ci_width"], found["upper"] - found["lower"])
    # At a plot, each draw knows the surfaces and leaves only the nugget. Their mixture is not normal.
    model, predictor = svc._posterior, svc._bayesian.surfaces().at(0)
    noise = model.kept["noise"][:, 0]
    sites = distance.cdist(plots.get_coordinates(), model.data.sites).argmin(axis=1)
    design = model.rows.fixed[np.argsort(model.rows.site)][sites]
    means = design @ predictor.predictors[0].beta + np.einsum(
        "ib,bkd,kid->id", design, predictor.predictors[0].loading, model.draws.fields[:, sites]
    )
    chances = special.ndtr((means - np.sqrt(70)) / np.sqrt(noise))
    np.testing.assert_allclose(found["prob_above_70"], chances.mean(axis=1), atol=1e-4)
    nugget = on_model["sd"] ** 2 - svc.predict(plots, scale="model", target="mean")["sd"] ** 2
    np.testing.assert_allclose(nugget, svc.summary().loc["tau2", "mean"], rtol=0.1)


@pytest.fixture(scope="module")
def known():
    """A fit with known parameters, and the dense posterior of log(size) at any points."""
    table = oracles.simulate(40, 1)
    table["size"] = np.exp(0.5 * (table["response"] - 2 * table["a"]))
    priors = gn.Priors(beta=gn.Normal(0, 3), tau2=gn.Fixed(0.1), sigma2=gn.Fixed(0.3), phi=gn.Fixed(4.0))

    def dense(new):
        points = np.vstack([table[["x", "y"]], new])
        joint = 0.3 * oracles.correlation(points, points, 4.0) + 9 + np.diag([0.1] * 40 + [0] * len(new))
        mean, covariance = oracles.condition(joint, np.arange(40), np.log(table["size"]))
        return mean[40:], covariance[40:, 40:]

    options = {"crs": "planar", "priors": priors, "neighbors": 39, "draws": 250}
    runs = [quick("log(size) ~ 1", table, **options, seed=seed)._posterior for seed in range(8)]
    parameters = {name: np.concatenate([each.kept[name] for each in runs]) for name in runs[0].kept}
    fields = np.concatenate([each.draws.fields for each in runs], axis=2)
    pooled = Draws(16, Parameters(parameters), np.arange(4000), fields)  # for a small Monte Carlo error
    return gn.Fit(PosteriorPredictor(replace(runs[1], draws=pooled))), dense, table


def test_joint_draws_keep_the_spatial_correlation(known):
    fit, dense, _ = known
    points = np.array([[0.5, 0.5], [0.52, 0.5], [0.6, 0.55], [1.3, 1.2], [1.35, 1.2], [0.5, 0.5]])
    draws, (mean, covariance) = fit.sample(points, 4000, scale="model", target="mean"), dense(points)
    assert draws.dims == ("draw", "point")
    oracles.assert_normal(draws.mean("draw"), draws.std("draw"), mean, covariance.diagonal())
    np.testing.assert_allclose(
        np.corrcoef(draws.T), covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2)), atol=0.08
    )


def test_an_area_is_summarised_as_by_dense_algebra(known):
    fit, dense, _ = known
    found = fit.area_summary(shapely.box(0.2, 0.4, 0.8, 0.8), resolution=0.05, area_unit="planar").iloc[0]
    mean, covariance = dense(
        np.stack(np.meshgrid(np.arange(0.225, 0.8, 0.05), np.arange(0.425, 0.8, 0.05)), -1).reshape(-1, 2)
    )
    means = np.exp(np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000) + 0.1 / 2).mean(axis=1)
    oracles.assert_normal(found["mean"], found["mean_sd"], means.mean(), means.var(), tolerance=0.15)
    np.testing.assert_allclose(
        [found["mean_lower"], found["mean_upper"]], np.quantile(means, [0.025, 0.975]), atol=0.35 * means.std()
    )
    assert found["total_upper"] == pytest.approx(0.24 * found["mean_upper"])


def test_scores_are_those_of_the_normal_predictive(known):
    fit, dense, _ = known
    test = oracles.simulate(50, 2).assign(size=lambda table: np.exp(0.5 + 0.8 * table["w"]))
    (mean, covariance), y = dense(test[["x", "y"]]), np.log(test["size"]).to_numpy()
    sd = np.sqrt(covariance.diagonal() + 0.1)
    z = (y - mean) / sd
    expected = {
        "n": 50,
        "rmse": np.sqrt(np.mean((y - mean) ** 2)),
        "mae": np.abs(y - mean).mean(),
        "crps": np.mean(sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)),
        "interval_score": np.mean(sd * (2 * 1.96 + 40 * np.maximum(np.abs(z) - 1.96, 0))),
        "coverage": np.mean(np.abs(z) < 1.96),
        "ci_width": 2 * 1.96 * sd.mean(),
        "log_score": -stats.norm.logpdf(y, mean, sd).mean(),
    }
    assert fit.score(test, scale="model") == pytest.approx(expected, rel=0.03)


def test_criteria_and_leave_one_out_equal_their_closed_forms(known):
    fit, dense, table = known
    (mean, covariance), y = dense(table[["x", "y"]]), np.log(table["size"]).to_numpy()
    g, p_d, variances = ((y - mean) ** 2).sum(), covariance.trace() / 0.1, covariance.diagonal()
    penalty = (variances**2 / 2 + (y - mean) ** 2 * variances) / 0.01
    waic = -2 * (stats.norm.logpdf(y, mean, np.sqrt(variances + 0.1)) - penalty).sum()
    expected = {"p_d": p_d, "g": g, "p": covariance.trace() + 4, "d": g + covariance.trace() + 4}
    found = fit.criteria()
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.04)
    assert [found["dic"], found["waic"]] == pytest.approx([g / 0.1 + 40 * np.log(0.2 * np.pi) + 2 * p_d, waic], abs=1.5)

    checks = fit._evaluation.checks(None, scale="model")
    points = checks[["x", "y"]].to_numpy()
    inverse = np.linalg.inv(0.3 * oracles.correlation(points, points, 4.0) + 9 + 0.1 * np.eye(40))
    left_out = checks["observed"] - inverse @ checks["observed"] / inverse.diagonal()
    oracles.assert_normal(checks["mean"], (checks["upper"] - checks["lower"]) / 3.92, left_out, 1 / inverse.diagonal())


def test_fillers_bring_a_gap_close_to_the_full_process():
    rng = np.random.default_rng(0)
    points = rng.random((2600, 2))
    points, gap = points[np.hypot(*(points - 0.5).T) > 0.3], 0.5 + rng.uniform(-0.2, 0.2, (150, 2))
    joint = oracles.correlation(*[np.vstack([points, gap])] * 2, 2.0) + 1e-3 * np.eye(len(points) + 150)
    y = (np.linalg.cholesky(joint) @ rng.normal(size=len(joint)))[: len(points)]
    priors = gn.Priors(beta=gn.Normal(0, 1e-4), tau2=gn.Fixed(1e-3), sigma2=gn.Fixed(1), phi=gn.Fixed(2.0))
    fit = quick(
        "z ~ 1", pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": y}), crs="planar", priors=priors, draws=250
    )
    exact = oracles.condition(joint, np.arange(len(points)), y)[0][-150:]
    filled = fit.predict(gap)["mean"]
    fit._bayesian.kriged[30, True] = fit._bayesian.surfaces(fill=False)
    assert np.abs(filled - exact).mean() < 0.5 * np.abs(fit.predict(gap)["mean"] - exact).mean()


@pytest.mark.parametrize(("doubt", "signed"), [(0.06, False), (0.3, False), (0.1, True)])
@pytest.mark.parametrize("power", [-0.3, 0.0, 0.5])
def test_quantiles_and_tails_under_a_learnt_power_are_those_of_the_mixture(power, doubt, signed):
    rng, levels = np.random.default_rng(0), np.array([0.025, 0.5, 0.975])
    curve = Power(signed, 0.0, 1.0, (4.0, 4.0), power=rng.normal(power, doubt, 200))
    means = np.linspace(-0.4, 2, 7)[:, None] + rng.normal(0, 0.2, (7, 200)) + (curve.power - power)
    limits = np.array([0.5, 3.0, 12.0])
    found, above = np.hsplit(summarise_curved(Curves(curve), means, np.full((7, 200), 0.09), levels, limits), 2)
    exact = ndtr((means[:, None] - curve.forward(limits[:, None])) / 0.3).mean(axis=2)
    np.testing.assert_allclose(above, exact, atol=2e-4)
    chances = ndtr((curve.forward(found[..., None]) - means[:, None]) / 0.3).mean(axis=2)
    np.testing.assert_allclose(chances, np.tile(levels, (7, 1)), atol=0.001)


def test_a_quantile_below_what_a_power_can_reach_is_zero():
    curve = Power(False, 0.0, 1.0, (4.0, 4.0), power=np.full(50, 0.5))
    found = summarise_curved(
        Curves(curve), np.full((1, 50), -1.0), np.ones((1, 50)), np.array([0.025, 0.5]), np.empty(0)
    )
    np.testing.assert_allclose(found, [[0, np.e / 4]], atol=1e-3)
