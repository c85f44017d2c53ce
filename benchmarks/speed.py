"""A whole default fit over GPBoost's fit of the like model, with 10 neighbours and two threads each."""

import sys
from argparse import Namespace
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rasterio.warp
from threadpoolctl import threadpool_limits

from benchmarks.common import CASES, DATA, NDVI, chosen, measure, plain_table, timed, until_converged


class Race(NamedTuple):
    target: float | None
    data: str = "fia_south"
    extra: int = 0  # simulated covariates
    varying: tuple[str, ...] = ()  # beside the intercept
    rows: int | None = None


RACES = {
    "svi": Race(0.6),
    "30-covariates": Race(1.5, extra=30),
    "two-terms": Race(0.7, varying=("c0",)),
    "three-terms": Race(1.5, varying=("c0", "c1")),
    "four-terms": Race(None, varying=("c0", "c1", "c2")),
    "binomial": Race(0.6, "hemlock"),
    "300-plots": Race(5, rows=300),
}


def _table(race: Race) -> pd.DataFrame:
    table, rng = plain_table(race.data)[0], np.random.default_rng(0)
    if "c1" in race.varying:
        elevation = pd.read_csv(DATA / race.data / "train.csv")["elev"]
        table["c1"] = elevation - elevation.mean()
    if "c2" in race.varying:
        plots = pd.read_csv(DATA / race.data / "train.csv")
        with rasterio.open(NDVI["ndvi"]) as raster:
            places = rasterio.warp.transform(4326, raster.crs, plots["lon"], plots["lat"])
            ndvi = pd.Series(
                [value.astype(float).filled(np.nan)[0] for value in raster.sample(zip(*places), masked=True)]
            )
        table["c2"] = ((ndvi - ndvi.mean()) / ndvi.std()).fillna(0)
    table = table.assign(**{f"c{k + 2}": rng.normal(size=len(table)) for k in range(race.extra)})
    return table.sample(race.rows, random_state=0) if race.rows else table


def _gpboost_seconds(table: pd.DataFrame, race: Race, threads: int, seed: int) -> float:
    """Its varying coefficients are independent, and ours correlated."""
    import gpboost

    scaled = table[list(race.varying)] / table[list(race.varying)].std()
    settings = {"gp_rand_coef_data": scaled.to_numpy()} if race.varying else {}
    settings |= {"likelihood": "bernoulli_logit" if race.data == "hemlock" else "gaussian", "seed": seed}
    settings |= {
        "cov_function": "exponential",
        "gp_approx": "vecchia",
        "num_neighbors": 10,
        "num_parallel_threads": threads,
    }
    design = np.column_stack([np.ones(len(table)), table.filter(regex="^c")])
    with threadpool_limits(threads):
        return timed(
            lambda: gpboost.GPModel(gp_coords=table[["x", "y"]].to_numpy(), **settings).fit(
                y=table["z"].to_numpy(float), X=design
            )
        )[1]


def races(options: Namespace) -> dict[str, Any]:
    """The two take turns, once for each seed. Each side runs once on a few rows first, so that neither compiles."""
    if not find_spec("gpboost"):
        return {"skipped": "gpboost is not installed"}
    results = {}
    for name in chosen(options, RACES):
        race, table, runs = RACES[name], _table(RACES[name]), []
        formula = f"z ~ {' + '.join(table.filter(regex='^c'))}"
        settings = {
            "crs": "planar",
            "neighbors": 10,
            "threads": options.threads,
            "varying": ["Intercept", *race.varying],
        }
        settings["family"] = CASES[race.data].family
        measure(formula, table[:: len(table) // 300], draws=8, **settings)
        _gpboost_seconds(table[:: len(table) // 300], race, options.threads, 0)
        for seed in range(1, options.seeds + 1):
            ours = until_converged(formula, table, seed=seed, **settings)
            runs.append([ours["seconds"], _gpboost_seconds(table, race, options.threads, seed), ours["ess"]])
        ours, peer, ess = np.array(runs).T
        ratios = {
            "ratio": np.median(ours / peer),
            "least": (ours / peer).min(),
            "most": (ours / peer).max(),
            "target": race.target,
        }
        results[name] = {
            "geonngp seconds": np.median(ours),
            "GPBoost seconds": np.median(peer),
            "least ess": ess.min(),
        } | ratios
        print(name, {key: round(float(value), 2) for key, value in results[name].items()}, file=sys.stderr)
    return results
