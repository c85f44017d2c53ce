"""Curves, forests, groups and uneven landscapes: accuracy on real data, and what they cost."""

import json
import sys
from argparse import Namespace
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

import geonngp as gn
from benchmarks.common import DATA, chosen, measure, process, simulated, until_converged
from benchmarks.forest import LEVELS, crps, forest_crps
from benchmarks.responses import ENDS, split
from geonngp.io.rasters._raster import RasterReader, as_raster

CASES: dict[str, tuple[str, Any, str, dict[str, Any]]] = {
    "berne": ("berne", 21781, "ph ~ . + forest(.)", {"shrink": True}),
    "zinc": ("geochemistry", 4326, "boxcox(zinc) ~ C(type)", {"scales": 2, "spread": "local"}),
    "fia_south": ("fia_south", 4326, "sqrt(biomass) ~ tcc", {"spread": "local"}),
    "bcef": ("bcef", 32606, "fch ~ ptc", {"trend": "first"}),
}


def accuracy(options: Namespace) -> dict[str, Any]:
    results = {}
    for name in chosen(options, CASES):
        folder, crs, formula, settings = CASES[name]
        train, test = split(folder, crs)
        fit, found = measure(formula, train, **settings)
        scores, model = fit.score(test), fit._data.design.formulas[0]
        found |= {"converged": fit.converged, "rmse": scores["rmse"], "coverage": scores["coverage"]}
        if name == "fia_south":
            found["west of 97° W"] = fit.score(test[test["lon"] < -97])["coverage"]
            found["east of 85° W"] = fit.score(test[test["lon"] > -85])["coverage"]
        if name in ("berne", "zinc"):
            quantiles = fit.predict(test, layers=[], quantiles=LEVELS).drop(columns="geometry").to_numpy()
            found["crps"] = crps(quantiles, test[model.outcome])
            if find_spec("quantile_forest"):
                found["forest"] = forest_crps(
                    train.to_crs(fit.crs), test.to_crs(fit.crs), model.outcome, model.covariates
                )
                found["over the forest"] = found["crps"] / found["forest"]
        results[name] = found
    return results


def villages(options: Namespace) -> dict[str, Any]:
    """The model of geostatsp's vignette on Loa loa."""
    table = gn.read_points(next((DATA / "loaloa").glob("*.csv")), crs=32632)
    for name in ("elev", "evi", "land"):
        reader = RasterReader(name, as_raster(DATA / "loaloa" / f"{name}.tif"))
        table[name] = reader.sample(reader.positions(table.get_coordinates().to_numpy(), table.crs), 0, True)
    table["land"], table["evi"] = table["land"].replace({5: 2, 11: 2, 9: 8, 12: 14, 13: 14}), (table["evi"] - 1e7) / 1e6
    formula = "positive ~ evi + minimum(elev - 750, 0) + maximum(elev - 750, 0) + C(land) + (1 | village)"
    fit, found = measure(formula, table, family="binomial", trials="examined", kernel=gn.Matern(2.0))
    rows = fit.summary()[ENDS]
    sds = {f"sd of {name}": np.sqrt(rows.loc[f"sigma2[{name}]"]) for name in ("Intercept", "village")}
    return found | {name: values.round(3).tolist() for name, values in ({"evi": rows.loc["evi"]} | sds).items()}


def cost(options: Namespace) -> dict[str, Any]:
    """Default fits: with two smooths on fia_south, and with ever more groups, of five simulated sites each."""
    results: dict[str, Any] = {}
    if chosen(options, ["smooths"]):
        train = split("fia_south", 4326)[0]
        plain, smooth = (
            until_converged(f"sqrt(biomass) ~ {terms}", train) for terms in ("tcc + elev", "s(tcc) + s(elev)")
        )
        results["smooths"] = {"plain": plain, "smooth": smooth, "ratio": smooth["seconds"] / plain["seconds"]}
    for count in (1000, 10_000) if chosen(options, ["groups"]) else ():
        found = process(sys.executable, "-c", f"from benchmarks.trends import groups; groups({count})")
        results[f"{count} groups"] = {"peak GB": found["peak GB"]} | json.loads(found["output"])
    return results


def groups(count: int) -> None:
    table, rng = simulated(5 * count), np.random.default_rng(count)
    crew = pd.Series(rng.permutation(len(table)) % count)
    table = table.assign(crew=crew, z=table["z"] + rng.normal(0, 0.7, count)[crew])
    fit, found = measure("z ~ a + (1 | crew)", table, crs="planar")
    print(json.dumps(found | {"variance, truly 0.49": fit.summary().loc["sigma2[crew]", ENDS].round(3).tolist()}))
