"""auto=True on real tasks, from the formula that a user would write first, beside a quantile forest and GPBoost."""

import itertools
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import ndtri

import geonngp as gn
from benchmarks.common import DATA, chosen, measure, timed
from benchmarks.forest import LEVELS, crps, forest_crps
from benchmarks.responses import CLIMATE, split
from geonngp._errors import Notes
from geonngp.io._points import coordinates
from geonngp.model.data._covariates import Covariates, Places
from geonngp.model.formula._syntax import focal_parts
from geonngp.predict._query import choose_layers

TASKS: dict[str, tuple[str, Any, str]] = {
    "dayx": ("sic2004", "planar", "dayx ~ 1"),
    "joker": ("sic2004", "planar", "joker ~ 1"),
    "edgeroi": ("edgeroi", 28355, "soc ~ {rasters}"),
    "berne": ("berne", 21781, "ph ~ {columns}"),
    "precip": ("us_precipitation", 4326, "precip ~ elev"),
    "zinc": ("geochemistry", 4326, "zinc ~ C(type)"),
    "pcod": ("pcod", 32609, "density ~ depth"),
    "loblolly": ("loblolly", 4326, f"biomass ~ {CLIMATE}"),
    "bcef": ("bcef", 32606, "fch ~ ptc"),
}
_GRID = 200  # places along each side
_MAP_RUNS = 5
_LAYER_SETS: dict[str, Callable[[gn.Fit], list[str] | None]] = {
    "median and width": lambda fit: ["median", "ci_width"],
    "as write_maps": lambda fit: list(choose_layers(fit._predictor, brief=True)),
    "as predict_raster": lambda fit: None,
}
_ALWAYS_QUICK = 30.0  # seconds
_MOST_TESTED, _FOREST_ROWS = 6000, 30_000


def task(name: str, own_split: bool = False) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame, str, dict[str, Any]]:
    """Training and test rows, the formula, and further arguments. ``own_split`` cuts both from the training file."""
    folder, crs, formula = TASKS[name]
    train, test = split(folder, crs)
    if own_split:
        test = train.sample(frac=0.25, random_state=0)
        train = train.drop(test.index)
    rasters = {path.stem: path for path in sorted((DATA / folder).glob("*.tif"))} if "{rasters}" in formula else {}
    columns = [f"`{each}`" for each in train if each not in ("x", "y", "ph", "geometry")]
    formula = formula.format(rasters=" + ".join(rasters), columns=" + ".join(columns))
    options = {"rasters": rasters} | ({"neighbors": 10} if name == "bcef" else {})
    return train, test.sample(min(len(test), _MOST_TESTED), random_state=0), formula, options


def league(options: Namespace) -> dict[str, Any]:
    """Give --only split to test on a quarter of each training file, and leave the test files unread."""
    results, own_split = {}, "split" in (options.only or ())
    for name in [name for name in TASKS if name in (options.only or ())] or TASKS:
        train, test, formula, settings = task(name, own_split)
        fit, found = measure(formula, train, auto=True, threads=options.threads, **settings)
        results[name] = {key: found[key] for key in ("seconds", "ess")} | _scores(fit, train, test)
        if found["seconds"] > _ALWAYS_QUICK and name != "berne":  # a plain fit refuses its collinear terms
            results[name]["times the plain fit"] = found["seconds"] / measure(formula, train, **settings)[1]["seconds"]
        results[name]["recipe"] = {key: str(value)[:40] + str(value)[40:][-60:] for key, value in fit.recipe.items()}
        print(name, results[name], file=sys.stderr)
    ratios = [each["over the forest"] for each in results.values() if "over the forest" in each]
    return results | (
        {"all": {"geometric mean": np.exp(np.mean(np.log(ratios))), "worst": max(ratios)}} if ratios else {}
    )


def map_cost(options: Namespace) -> dict[str, Any]:
    """Three sets of layers on a grid, on one thread, by turns with a plain fit of the same plots.

    Each place takes the covariates of the nearest plot.
    """
    results = {}
    for name in chosen(options, TASKS):
        train, _, formula, settings = task(name)
        auto = measure(formula, train, auto=True, draws=250, **settings)[0]
        plain = measure(formula, train, draws=250, **settings | ({"shrink": True} if name == "berne" else {}))[0]
        plots, (west, south, east, north) = train.get_coordinates().to_numpy(), train.total_bounds
        places = np.array(list(itertools.product(np.linspace(west, east, _GRID), np.linspace(south, north, _GRID))))
        grid = train.iloc[KDTree(plots).query(places)[1]].set_geometry(gpd.points_from_xy(*places.T, crs=train.crs))
        results[name] = {}
        for label, layers in _LAYER_SETS.items():
            maps = [partial(fit.predict, grid, layers=layers(fit), threads=1) for fit in (auto, plain)]
            runs = [[timed(each)[1] for each in maps] for _ in range(1 + _MAP_RUNS)][1:]  # the first prepares the fit
            own, usual = 1e6 * np.median(runs, axis=0) / len(grid)
            results[name][label] = {"µs per pixel": own, "the plain fit's": usual, "ratio": own / usual}
        print(name, results[name], file=sys.stderr)
    return results


def _scores(fit: gn.Fit, train: gpd.GeoDataFrame, test: gpd.GeoDataFrame) -> dict[str, Any]:
    model, formula = fit._posterior, fit._data.design.formulas[0]
    predicted, observed = fit.predict(test, layers=["mean", "lower", "upper"], quantiles=LEVELS), test[formula.outcome]
    found = {
        "converged": fit.converged,
        "crps": crps(predicted.filter(regex="^q").to_numpy(), observed),
        "rmse": np.sqrt(np.mean((predicted["mean"] - observed) ** 2)),
        "coverage": observed.between(predicted["lower"], predicted["upper"]).mean(),
        "least lower bound": predicted["lower"].min(),
    }
    names, source = (
        [name for name in formula.covariates if not focal_parts(name)[1]],
        Covariates(model.rasters, (), None, {}),
    )
    train, test = (
        each.assign(
            **source.values([name for name in names if name not in each], Places(coordinates(each), each.crs), Notes())
        )
        for each in (train.dropna(subset=formula.outcome), test)
    )
    train, test = (
        each.to_crs(fit.crs) if fit.crs else each
        for each in (train.sample(min(len(train), _FOREST_ROWS), random_state=0), test)
    )
    if find_spec("quantile_forest"):
        found["over the forest"] = found["crps"] / (forest := forest_crps(train, test, formula.outcome, names))
        if find_spec("gpboost"):
            found["GPBoost over the forest"] = _gpboost_crps(train, test, formula.outcome, names) / forest
    return found


def _gpboost_crps(train: gpd.GeoDataFrame, test: gpd.GeoDataFrame, response: str, names: list[str]) -> float:
    """Its Gaussian process with linear terms, on the rows that the forest gets."""
    import gpboost

    both = pd.concat([train, test], ignore_index=True)
    columns = pd.get_dummies(both[names], drop_first=True).to_numpy(float) if names else np.empty((len(both), 0))
    axes, sizes, _ = np.linalg.svd(
        (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-12), full_matrices=False
    )
    design = np.column_stack([np.ones(len(both)), axes[:, sizes > 1e-6] * np.sqrt(len(both))])  # as some are collinear
    places, n = both.get_coordinates().to_numpy() / 1000, len(train)
    model = gpboost.GPModel(gp_coords=places[:n], cov_function="exponential", gp_approx="vecchia", num_neighbors=15)
    model.fit(y=train[response].to_numpy(float), X=design[:n])
    found = model.predict(gp_coords_pred=places[n:], X_pred=design[n:], predict_var=True, predict_response=True)
    return crps(found["mu"][:, None] + np.sqrt(found["var"])[:, None] * ndtri(LEVELS), test[response])


def far_from_the_data(options: Namespace) -> dict[str, Any]:
    """The plain fit of bcef, validated within 100 m of the test lines. Only their places are read."""
    train, test, formula, settings = task("bcef")
    fit, found = measure(formula, train, **settings)
    table, seconds = timed(lambda: fit.validate(mask=test.buffer(100, resolution=2)))
    return {"fit seconds": found["seconds"], "seconds": seconds} | table.loc["whole map"].to_dict() | table.attrs


def large(options: Namespace) -> dict[str, Any]:
    """auto=True beside a plain fit, on two large sets outside the league."""
    cases, results = (
        {"fia_south": ("biomass ~ tcc", "sqrt(biomass) ~ tcc"), "heaton_satellite": ("temp ~ lon + lat",) * 2},
        {},
    )
    for name in chosen(options, cases):
        train, test = split(name, 4326)
        for formula, auto in zip(cases[name], (True, False)):
            fit, found = measure(formula, train, auto=auto)
            scores = {
                key: value for key, value in fit.score(test, scale="response").items() if key in ("crps", "coverage")
            }
            results[f"{name}, auto={auto}"] = scores | {"seconds": found["seconds"], "recipe": str(fit.recipe)}
    return results


def needless(options: Namespace) -> dict[str, Any]:
    """What choosing costs where the plain model is true: 50 simulated sets of 100 to 400 plots, and 500 to test."""
    runs, same = [], 0
    for seed in range(50):
        rng = np.random.default_rng(seed)
        points, a = rng.random((n := int(rng.integers(100, 400)) + 500, 2)), rng.normal(size=n)
        surface = gn.NNGP(points, phi=rng.uniform(3, 20), neighbors=60).simulate(seed=seed)
        z = rng.uniform(0, 12) + a + surface + rng.normal(0, rng.uniform(0.2, 1), n)
        table, settings = (
            pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "a": a, "z": z}),
            {"crs": "planar", "draws": 150, "seed": seed},
        )
        fits = [gn.fit("z ~ a", table[500:], auto=True, **settings)]
        same += fits[0].recipe == {"formula": "z ~ a"}
        fits += [] if fits[0].recipe == {"formula": "z ~ a"} else [gn.fit("z ~ a", table[500:], **settings)]
        scores = [fit.score(table[:500], scale="response") for fit in fits]
        runs.append([scores[0]["crps"] / scores[-1]["crps"], scores[0]["coverage"]])
    ratio, coverage = np.array(runs).T
    return {
        "CRPS over the plain fit's": ratio.mean(),
        "worst": ratio.max(),
        "coverage": coverage.mean(),
        "chose the plain model": same,
    }
