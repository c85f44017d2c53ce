"""Responses that are skewed, full of zeros, bounded or censored: accuracy on real data, and speed."""

from argparse import Namespace
from importlib.util import find_spec
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

import geonngp as gn
from benchmarks.common import DATA, chosen, measure, simulated, timed, until_converged
from benchmarks.forest import LEVELS, crps, forest_crps


class Case(NamedTuple):
    folder: str
    crs: Any
    formula: str
    family: str = "gaussian"


CLIMATE = "tmax + tmin + ppt + deficit + elev + tcc"
CASES = {
    "joker": Case("sic2004", "planar", "boxcox(joker) ~ 1"),
    "zinc": Case("geochemistry", 4326, "boxcox(zinc) ~ C(type)"),
    "precip": Case("us_precipitation", 4326, "boxcox(precip) ~ elev"),
    "pcod": Case("pcod", 32609, "boxcox(density) ~ cr(depth, df=4)", "hurdle"),
    "loblolly": Case("loblolly", 4326, f"boxcox(biomass) ~ {CLIMATE}", "hurdle"),
}
ENDS = ["q2.5", "q50", "q97.5"]


def split(folder: str, crs: Any) -> list[Any]:
    return [gn.read_points(DATA / folder / f"{part}.csv", crs=crs) for part in ("train", "test")]


def against_forest(options: Namespace) -> dict[str, Any]:
    """Default fits. Both sides are scored alike, from 200 quantiles."""
    results = {}
    for name in chosen(options, CASES):
        case = CASES[name]
        train, test = split(case.folder, case.crs)
        fit, found = measure(case.formula, train, family=case.family)
        formula = fit._data.design.formulas[0]
        quantiles = fit.predict(test, layers=[], quantiles=LEVELS).drop(columns="geometry").to_numpy()
        found |= {"converged": fit.converged, "crps": crps(quantiles, test[formula.outcome])}
        found["coverage"] = fit.score(test, scale="response")["coverage"]
        found["mean over observed"] = fit.predict(train, layers="mean")["mean"].mean() / train[formula.outcome].mean()
        if find_spec("quantile_forest"):
            places = [each.to_crs(fit.crs) if fit.crs else each for each in (train, test)]
            found["forest"] = forest_crps(*places, formula.outcome, formula.covariates)
            found["over the forest"] = found["crps"] / found["forest"]
        results[name] = found | {"doubts": fit._data.notes.warned}
    return results


def cod(options: Namespace) -> dict[str, Any]:
    """sdmTMB's first example: all the tows, a curve in depth, and a Matérn surface with ν = 1.

    Its surface lies on a 10 km mesh. Moving the tows to a 10 km grid takes the same detail from ours.
    """
    tows = pd.concat(split("pcod", 32609), ignore_index=True)
    tables = {"exact places": tows, "on a 10 km grid": on_a_grid(tows)}
    return {name: _cod(tables[name]) for name in chosen(options, tables)}


def on_a_grid(tows: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    return tows.set_geometry(
        gpd.points_from_xy(*(tows.get_coordinates() / 1e4).round().mul(1e4).to_numpy().T, crs=tows.crs)
    )


def _cod(tows: gpd.GeoDataFrame) -> dict[str, Any]:
    fit, found = measure("density ~ cr(depth, df=6)", tows, family="tweedie", kernel=gn.Matern(1.0))
    rows = fit.summary()[ENDS]
    estimates = {
        "power": rows.loc["power"],
        "dispersion": rows.loc["dispersion"],
        "spatial sd": np.sqrt(rows.loc["sigma2[Intercept]"]),
        "km to a correlation of 0.13": np.sqrt(8) / rows.loc["phi[Intercept]"][::-1] / 1000,
    }
    return found | {name: values.round(2).tolist() for name, values in estimates.items()}


def arsenic(options: Namespace) -> dict[str, Any]:
    """Three ways with cells like <10, scored on the logarithm of a more sensitive assay at the test rows."""
    train, test = split("geochemistry", 4326)
    below, limits = train["arsenic"].str.startswith("<", na=False), pd.to_numeric(train["arsenic"].str.lstrip("<"))
    second = pd.to_numeric(test["arsenic_second"], errors="coerce")
    test, results = test.assign(arsenic=second)[second > 0], {}
    ways = {"limits": train, "dropped": train[~below], "half": train.assign(arsenic=limits / (1 + below))}
    for name, table in ways.items():
        fit, found = measure("log(arsenic) ~ 1", table)
        bias = fit.predict(test, scale="model", layers="mean")["mean"].mean() - np.log(test["arsenic"]).mean()
        scored = fit.score(test, scale="model")
        scores = {key: scored[key] for key in ("n", "rmse", "crps", "coverage")}
        results[name] = scores | {"bias": bias, "seconds": found["seconds"], "converged": fit.converged}
    return results


def power_cost(options: Namespace) -> dict[str, Any]:
    """Time to an ESS of 400 with a learnt power, over that with a logarithm. The two take turns, with three seeds."""
    results = {}
    for name in chosen(options, ["zinc", "precip"]):
        case = CASES[name]
        train, formulas = split(case.folder, case.crs)[0], (case.formula, case.formula.replace("boxcox", "log"))
        runs = [[until_converged(each, train, seed=seed)["seconds"] for each in formulas] for seed in (1, 2, 3)]
        learnt, fixed = np.sum(runs, axis=0) / len(runs)
        results[name] = {"learnt": learnt, "log": fixed, "ratio": learnt / fixed, "each": np.round(runs, 1).tolist()}
    return results


def _responses(sites: int) -> dict[str, tuple[pd.DataFrame, str]]:
    """Simulated, on one surface; with GPBoost's name for the likelihood."""
    table, rng = simulated(sites), np.random.default_rng(0)
    eta = 0.5 * table["a"] + 0.7 * gn.NNGP(table[["x", "y"]].to_numpy(), phi=0.2).simulate(seed=2)
    found = {
        "student_t": (eta + 0.5 * rng.standard_t(4, sites), "t"),
        "gamma": (rng.gamma(3, np.exp(eta) / 3), "gamma"),
        "beta": (rng.beta(10 * expit(eta), 10 * expit(-eta)), "beta"),
        "tweedie": (rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)), "tweedie"),
    }
    return {family: (table.assign(z=z), peer) for family, (z, peer) in found.items()}


def family_cost(options: Namespace) -> dict[str, Any]:
    """A whole fit to an ESS of 400 on 5,000 simulated sites, over GPBoost's Laplace approximation at its maximum."""
    results, cases = {}, _responses(5000)
    for family in chosen(options, cases):
        table, likelihood = cases[family]
        found = until_converged("z ~ a", table, crs="planar", family=family, threads=options.threads)
        results[family] = {name: found[name] for name in ("seconds", "ess", "sweeps")}
        if find_spec("gpboost"):
            results[family] |= _gpboost(table, likelihood, options.threads, found["seconds"])
    return results


def _gpboost(table: pd.DataFrame, likelihood: str, threads: int, ours: float) -> dict[str, Any]:
    import gpboost

    settings = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 15, "likelihood": likelihood}
    try:
        model = gpboost.GPModel(gp_coords=table[["x", "y"]].to_numpy(), num_parallel_threads=threads, **settings)
    except gpboost.basic.GPBoostError as error:
        return {"GPBoost": str(error)}
    with threadpool_limits(threads):
        seconds = timed(lambda: model.fit(y=table["z"].to_numpy(), X=table.assign(one=1)[["one", "a"]].to_numpy()))[1]
    return {"GPBoost seconds": seconds, "geonngp over it": ours / seconds}
