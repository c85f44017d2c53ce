"""A whole default fit over GPBoost's fit of the like model, with 10 neighbours and two threads each."""

import sys
from argparse import Namespace
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import geonngp as gn
from benchmarks.common import DATA, chosen, measure, plain_table, simulated, timed, until_converged
from geonngp.nngp._weights import MANY_SITES


class Race(NamedTuple):
    data: str = "fia_south"
    extra: int = 0  # simulated covariates
    varying: tuple[str, ...] = ()  # beside the intercept


_DEFAULT_DRAWS, _AIMED_ESS = 500, 420
_DAY = pd.Timedelta(days=1)
_FAMILIES = {"hemlock": ("binomial", "bernoulli_logit"), "simulated": ("poisson", "poisson")}  # ours, and GPBoost's
_GAUSSIAN = ("gaussian", "gaussian")

RACES = {
    "svi": Race(),
    "30-covariates": Race(extra=30),
    "two-terms": Race(varying=("c0",)),
    "three-terms": Race(varying=("c0", "c1")),
    "binomial": Race("hemlock"),
    "poisson": Race("simulated"),
    "dates": Race("argo"),
}


def table_of(race: Race) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    if race.data == "simulated":
        table = simulated(30_000).rename(columns={"a": "c0"})
        level = gn.NNGP(table[["x", "y"]].to_numpy(), phi=0.05).simulate(seed=2)
        return table.assign(z=rng.poisson(np.exp(0.5 + 0.3 * table["c0"] + 0.7 * level)))
    if race.data == "argo":
        table = pd.read_csv(DATA / "argo/train.csv").rename(columns={"lon": "x", "lat": "y", "temp100": "z"})
        return table[["x", "y", "z"]].assign(day=pd.to_datetime(table["date"]).pipe(lambda d: d - d.min()) / _DAY)
    table = plain_table(race.data)[0]
    if "c1" in race.varying:
        elevation = pd.read_csv(DATA / race.data / "train.csv")["elev"]
        table["c1"] = elevation - elevation.mean()
    return table.assign(**{f"c{k + 2}": rng.normal(size=len(table)) for k in range(race.extra)})


def _gpboost_seconds(table: pd.DataFrame, race: Race, threads: int, seed: int) -> float:
    """Its varying coefficients are independent, and ours correlated."""
    import gpboost

    scaled = table[list(race.varying)] / table[list(race.varying)].std()
    settings = {"gp_rand_coef_data": scaled.to_numpy()} if race.varying else {}
    settings |= {"likelihood": _FAMILIES.get(race.data, _GAUSSIAN)[1], "seed": seed}
    settings |= {
        "cov_function": "exponential",
        "gp_approx": "vecchia",
        "num_neighbors": 10,
        "num_parallel_threads": threads,
    }
    design = np.column_stack([np.ones(len(table)), table.filter(regex="^c")])
    places = table[["x", "y"]].to_numpy()
    if "day" in table:  # its one surface in space and time stands beside our two
        lon, lat = np.radians(places.T)
        places = np.column_stack([table["day"], np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        settings["cov_function"] = "exponential_space_time"
    with threadpool_limits(threads):
        return timed(lambda: gpboost.GPModel(gp_coords=places, **settings).fit(y=table["z"].to_numpy(float), X=design))[
            1
        ]


def our_call(table: pd.DataFrame, race: Race, threads: int) -> dict[str, Any]:
    """Return the arguments of our fit, but for its seed."""
    call = {"formula": f"z ~ {' + '.join(table.filter(regex='^c')) or 1}", "data": table, "neighbors": 10}
    call |= {"crs": 4326, "along": "day"} if "day" in table else {"crs": "planar"}
    family = _FAMILIES.get(race.data, _GAUSSIAN)[0]
    return call | {"threads": threads, "varying": ["Intercept", *race.varying], "family": family}


def _our_seconds(table: pd.DataFrame, race: Race, threads: int, seed: int) -> dict[str, float]:
    if not seed:  # only to compile, for which so many rows take the same kernels as all
        return measure(**our_call(table[: 2 * MANY_SITES], race, threads), draws=8)[1] | {"short": np.nan}
    default = until_converged(**our_call(table, race, threads), seed=seed)
    if (draws := round(_DEFAULT_DRAWS * _AIMED_ESS / default["ess"])) >= _DEFAULT_DRAWS:
        return default | {"short": default["seconds"]}
    return default | {"short": until_converged(**our_call(table, race, threads), seed=seed, draws=draws)["seconds"]}


def races(options: Namespace) -> dict[str, Any]:
    """The two take turns, once for each seed. Each side runs briefly first, so that neither compiles or loads.

    Where the default run has effective draws to spare, a short one follows, with draws= set to give about 400.
    """
    results: dict[str, Any] = {}
    for name in chosen(options, RACES):
        race, table, runs = RACES[name], table_of(RACES[name]), []
        if not find_spec("gpboost"):
            results[name] = {"skipped": "gpboost is not installed"}
            continue
        for seed in range(options.seeds + 1):
            ours = _our_seconds(table, race, options.threads, seed)
            runs.append(
                [
                    ours["seconds"],
                    _gpboost_seconds(table if seed else table[:300], race, options.threads, seed),
                    ours["ess"],
                    ours["short"],
                ]
            )
        ours, rival, ess, short = np.array(runs[1:]).T
        results[name] = {
            "seconds": np.median(ours),
            "GPBoost's": np.median(rival),
            "ratio": np.median(ours / rival),
            "ratio of the short run": np.median(short / rival),
            "least": (ours / rival).min(),
            "most": (ours / rival).max(),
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
