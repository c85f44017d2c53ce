"""A whole default fit over GPBoost's fit of the like model, with 10 neighbours and two threads each."""

import sys
from argparse import Namespace
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.common import DATA, chosen, measure, plain_table, timed, until_converged
from geonngp.nngp._weights import MANY_SITES


class Race(NamedTuple):
    data: str = "fia_south"
    extra: int = 0  # simulated covariates
    varying: tuple[str, ...] = ()  # beside the intercept


RACES = {
    "svi": Race(),
    "30-covariates": Race(extra=30),
    "two-terms": Race(varying=("c0",)),
    "three-terms": Race(varying=("c0", "c1")),
    "binomial": Race("hemlock"),
}


def table_of(race: Race) -> pd.DataFrame:
    table, rng = plain_table(race.data)[0], np.random.default_rng(0)
    if "c1" in race.varying:
        elevation = pd.read_csv(DATA / race.data / "train.csv")["elev"]
        table["c1"] = elevation - elevation.mean()
    return table.assign(**{f"c{k + 2}": rng.normal(size=len(table)) for k in range(race.extra)})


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


def our_call(table: pd.DataFrame, race: Race, threads: int) -> dict[str, Any]:
    """Return the arguments of our fit, but for its seed."""
    call = {"formula": f"z ~ {' + '.join(table.filter(regex='^c'))}", "data": table, "crs": "planar", "neighbors": 10}
    family = "binomial" if race.data == "hemlock" else "gaussian"
    return call | {"threads": threads, "varying": ["Intercept", *race.varying], "family": family}


def _our_seconds(table: pd.DataFrame, race: Race, threads: int, seed: int) -> dict[str, float]:
    if not seed:  # only to compile, for which so many rows take the same kernels as all
        return measure(**our_call(table[: 2 * MANY_SITES], race, threads), draws=8)[1]
    return until_converged(**our_call(table, race, threads), seed=seed)


def races(options: Namespace) -> dict[str, Any]:
    """The two take turns, once for each seed. Each side runs briefly first, so that neither compiles or loads."""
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
                ]
            )
        ours, rival, ess = np.array(runs[1:]).T
        results[name] = {
            "seconds": np.median(ours),
            "GPBoost's": np.median(rival),
            "ratio": np.median(ours / rival),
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
