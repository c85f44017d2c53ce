"""A whole default fit over GPBoost's fit of the like model, with 10 neighbours and two threads each."""

import sys
from argparse import Namespace
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rasterio.warp
from threadpoolctl import threadpool_limits

from benchmarks.common import DATA, NDVI, chosen, measure, plain_table, timed, until_converged
from geonngp.process._weights import MANY_SITES


class Race(NamedTuple):
    target: float
    data: str = "fia_south"
    extra: int = 0  # simulated covariates
    varying: tuple[str, ...] = ()  # beside the intercept
    rows: int | None = None
    against: "Race | None" = None  # a smaller model of ours, in GPBoost's place


RACES = {
    "svi": Race(0.6),
    "30-covariates": Race(1.5, extra=30),
    "two-terms": Race(0.7, varying=("c0",)),
    "three-terms": Race(1.5, varying=("c0", "c1")),
    "binomial": Race(0.6, "hemlock"),
    "300-plots": Race(5, rows=300),
    "four-terms": Race(2, varying=("c0", "c1", "c2"), against=Race(0, varying=("c0", "c1"))),
    "small-svc": Race(10, "svc_simulated", varying=("c0", "c1"), against=Race(0, "svc_simulated")),
}


def _table(race: Race) -> pd.DataFrame:
    if race.data == "svc_simulated":
        return pd.read_csv(DATA / race.data / "sites.csv").rename(columns={"response": "z", "a": "c0", "b": "c1"})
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


def _our_seconds(table: pd.DataFrame, race: Race, threads: int, seed: int) -> dict[str, float]:
    formula = f"z ~ {' + '.join(table.filter(regex='^c'))}"
    settings = {"crs": "planar", "threads": threads, "varying": ["Intercept", *race.varying], "seed": seed}
    settings |= {"family": "binomial" if race.data == "hemlock" else "gaussian"}
    settings |= {} if race.data == "svc_simulated" else {"neighbors": 10}
    if not seed:  # only to compile, for which so many rows take the same kernels as all, but for a sketch's
        return measure(formula, table if len(race.varying) > 2 else table[: 2 * MANY_SITES], draws=8, **settings)[1]
    return until_converged(formula, table, **settings)


def _rival_seconds(table: pd.DataFrame, race: Race, threads: int, seed: int) -> float:
    if race.against is None:
        return _gpboost_seconds(table if seed else table[:300], race, threads, seed)
    return _our_seconds(_table(race.against), race.against, threads, seed)["seconds"]


def races(options: Namespace) -> dict[str, Any]:
    """The two take turns, once for each seed. Each side runs briefly first, so that neither compiles or loads."""
    results: dict[str, Any] = {}
    for name in chosen(options, RACES):
        race, table, runs = RACES[name], _table(RACES[name]), []
        if race.against is None and not find_spec("gpboost"):
            results[name] = {"skipped": "gpboost is not installed"}
            continue
        for seed in range(options.seeds + 1):
            ours = _our_seconds(table, race, options.threads, seed)
            runs.append([ours["seconds"], _rival_seconds(table, race, options.threads, seed), ours["ess"]])
        ours, rival, ess = np.array(runs[1:]).T
        results[name] = {
            "seconds": np.median(ours),
            "GPBoost's" if race.against is None else "with fewer terms": np.median(rival),
            "ratio": np.median(ours / rival),
            "least": (ours / rival).min(),
            "most": (ours / rival).max(),
            "target": race.target,
            "least ess": ess.min(),
        }
        print(
            name,
            {key: round(float(value), 2) for key, value in results[name].items()},
            np.round(runs[1:], 2).tolist(),
            file=sys.stderr,
        )
    print(pd.DataFrame.from_dict(results, orient="index").round(2).to_string(na_rep=""), file=sys.stderr)
    return results
