"""The sphere, depth and dates: accuracy on real data, and the cost of a third coordinate."""

import sys
from argparse import Namespace
from importlib.util import find_spec
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio.features
import shapely

import geonngp as gn
from benchmarks.common import DATA, chosen, measure
from benchmarks.responses import on_a_grid, split
from geonngp.io._points import coordinates

# sdmTMB's 95% intervals of the yearly totals in tonnes, from its vignette on indices.
PUBLISHED = {
    2003: (654, 1341), 2004: (1359, 2470), 2005: (1224, 2522), 2007: (329, 622), 2009: (519, 1008),
    2011: (1029, 1792), 2013: (1038, 1950), 2015: (1116, 1982), 2017: (544, 1035),
}  # fmt: skip
_SCORES = ("rmse", "crps", "coverage")


def ocean(options: Namespace) -> dict[str, Any]:
    """argo, beside GPBoost on the same three coordinates, with as many neighbours in the fit and in prediction."""
    (train, test), results = split("argo", 4326), {}
    ways = {"plain": {}, "along": {"along": "date"}, "auto": {"auto": True}}
    for name in chosen(options, ways):
        fit, found = measure("temp100 ~ 1", train, **ways[name])
        scores = fit.score(test, scale="response")
        results[name] = {key: scores[key] for key in _SCORES} | {
            "seconds": found["seconds"],
            "converged": fit.converged,
            "recipe": str(fit.recipe),
        }
        print(name, results[name], file=sys.stderr)
    if find_spec("gpboost") and "plain" in results:
        import gpboost

        old, new = (fit._data.projection.forward(coordinates(each), each.crs) / 1000 for each in (train, test))
        model = gpboost.GPModel(gp_coords=old, cov_function="exponential", gp_approx="vecchia", num_neighbors=15)
        model.fit(y=train["temp100"].to_numpy(), X=np.ones((len(old), 1)))
        model.set_prediction_data(num_neighbors_pred=30)
        errors = model.predict(gp_coords_pred=new, X_pred=np.ones((len(new), 1)))["mu"] - test["temp100"]
        results["GPBoost rmse"] = np.sqrt(np.mean(errors**2))
        results["plain over it"] = results["plain"]["rmse"] / results["GPBoost rmse"]
    return results


def horizons() -> gpd.GeoDataFrame:
    table = gn.read_points(DATA / "edgeroi/horizons.csv", crs=28355).dropna(subset="ph")
    return table.assign(depth=(table["top"] + table["bottom"]) / 2)


def soil(options: Namespace) -> dict[str, Any]:
    """pH of edgeroi's horizons, in four folds of whole sites, with 150 draws per chain."""
    table, results = horizons(), {}
    sites = np.random.default_rng(0).permutation(table["site"].unique())
    for terms, along in (("1", None), ("depth", None), ("s(depth)", None), ("1", "depth"), ("s(depth)", "depth")):
        folds = [table["site"].isin(sites[k::4]) for k in range(4)]
        scores = [
            measure(f"ph ~ {terms}", table[~held], along=along, draws=150)[0].score(table[held]) for held in folds
        ]
        results[f"ph ~ {terms}, along={along}"] = pd.DataFrame(scores)[list(_SCORES)].mean().to_dict()
    return results


def survey_area() -> gpd.GeoSeries:
    with rasterio.open(DATA / "pcod/depth.tif") as file:
        known = ~file.read(1, masked=True).mask
        shapes = rasterio.features.shapes(known.astype("uint8"), known, transform=file.transform)
        return gpd.GeoSeries([shapely.union_all([shapely.geometry.shape(each) for each, _ in shapes])], crs=file.crs)


def cod_totals(options: Namespace) -> dict[str, Any]:
    """All the tows of pcod: a Tweedie with a level for each year, summed over the cells of depth.tif."""
    tows, smooth = pd.concat(split("pcod", 32609), ignore_index=True), {"kernel": gn.Matern(1.0)}
    ways: dict[str, tuple[Any, str, dict[str, Any]]] = {
        "plain": (tows, "", {}),
        "grid": (on_a_grid(tows), "", smooth),
        "grid-depth": (
            on_a_grid(tows),
            " + poly(log(depth), 2)",
            smooth | {"rasters": {"depth": DATA / "pcod/depth.tif"}},
        ),
    }
    results = {}
    for name in chosen(options, ways):
        table, terms, settings = ways[name]
        fit = measure(f"density ~ C(year){terms}", table, family="tweedie", along="year", **settings)[0]
        totals = fit.area_summary(survey_area(), at=list(PUBLISHED), area_unit="km2", resolution=2000).set_index("year")
        tonnes = totals[["total", "total_lower", "total_upper"]] / 1000
        inside = sum(low < tonnes.loc[year, "total"] < high for year, (low, high) in PUBLISHED.items())
        results[name] = {"converged": fit.converged, "inside": inside, "tonnes": tonnes.round().to_numpy().tolist()}
    return results


def sphere_cost(options: Namespace) -> dict[str, Any]:
    """Seconds per sweep of fia_south on the sphere and in the plane, by turns, with three seeds."""
    train, runs = split("fia_south", 4326)[0], []
    for seed in (1, 2, 3):
        found = [
            measure("sqrt(biomass) ~ tcc", train, draws=60, seed=seed, project_to=each)[1] for each in ("sphere", None)
        ]
        runs.append([1e3 * each["sampling seconds"] / each["sweeps"] for each in found])
    sphere, plane = np.median(runs, axis=0)
    return {"sphere ms": sphere, "plane ms": plane, "ratio": sphere / plane}
