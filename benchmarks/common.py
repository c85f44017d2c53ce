"""The data sets as arrays that every package gets alike, and timed fits."""

import os
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import geonngp as gn
from geonngp._errors import Notes
from geonngp.io._projection import choose_projection

DATA = Path(os.environ.get("GEONNGP_DATA", Path(__file__).parents[2] / "shared" / "data"))
NDVI = {"ndvi": DATA / "fia_south/ndvi_july.tif"}


class Case(NamedTuple):
    formula: str
    crs: Any
    neighbors: int = 10
    family: str = "gaussian"


CASES = {
    "paper_simulated": Case("response ~ x1", "planar"),
    "fia_south": Case("sqrt(biomass) ~ tcc", 4326),
    "bcef": Case("fch ~ ptc", 32606),
    "heaton_satellite": Case("temp ~ lon + lat", 4326, 15),
    "heaton_simulated": Case("temp ~ lon + lat", 4326, 15),
    "hemlock": Case("tsca ~ min + max + sup + wip + aet + def", "planar", family="binomial"),
}


def chosen(options: Namespace, names: Iterable[str]) -> list[str]:
    return [name for name in names if not options.only or name in options.only]


def plain_table(name: str) -> tuple[pd.DataFrame, str]:
    """Columns x and y (in km, unless planar), z, and centred covariates c0, c1...; and their formula."""
    case = CASES[name]
    points = gn.read_points(DATA / name / "train.csv", crs=case.crs)
    places = points.get_coordinates().to_numpy()
    if points.crs is not None:
        places = choose_projection(places, points.crs, None, Notes()).forward(places, points.crs) / 1000
    response, terms = case.formula.split(" ~ ")
    covariates = {f"c{k}": points[term] - points[term].mean() for k, term in enumerate(terms.split(" + "))}
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "z": points.eval(response)} | covariates)
    return table.drop_duplicates(["x", "y"]), f"z ~ {' + '.join(covariates)}"


def simulated(n: int, varying: bool = False, clustered: bool = False) -> pd.DataFrame:
    """One site per unit of area, whatever n is, with a range of 60 units and a nugget as large as the variance.

    Clusters have about 1,000 sites, and an sd of 1 to 10 units.
    """
    rng = np.random.default_rng(n)
    points, a = np.sqrt(n) * rng.random((n, 2)), rng.normal(size=n)
    if clustered:
        cluster = rng.integers(n // 1000, size=n)
        points = points[cluster] + 10 ** rng.random((n, 1))[cluster] * rng.normal(size=(n, 2))
    level, slope = gn.NNGP(points, phi=0.05).simulate(2, seed=1)
    return pd.DataFrame(
        {
            "x": points[:, 0],
            "y": points[:, 1],
            "a": a,
            "z": level + (2 + 0.5 * varying * slope) * a + rng.normal(size=n),
        }
    )


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def in_turn(seconds: Callable[[int], float], rounds: int = 3) -> dict[str, Any]:
    """One thread and two by turns, so that a change in the machine's pace falls on both. The medians are compared."""
    runs = np.array([[seconds(threads) for threads in (1, 2)] for _ in range(rounds)])
    one, two = np.median(runs, axis=0)
    return {"one thread": one, "two threads": two, "times faster": one / two, "each round": runs.round(1).tolist()}


def measure(formula: str, data: Any, **options: Any) -> tuple[gn.Fit, dict[str, float]]:
    """``seconds`` is the whole call. The ESS is the worst parameter's, and the lower of bulk and tail."""
    fit, seconds = timed(lambda: gn.fit(formula, data, **{"auto": False, "seed": 1, "progress": False} | options))
    summary, draws = fit.summary(), fit._posterior.draws
    return fit, {
        "seconds": seconds,
        "sampling seconds": draws.seconds["sampling"],
        "sweeps": len(draws.parameters["beta"]) * draws.sweeps_per_draw,
        "ess": float(summary[["ess_bulk", "ess_tail"]].min(axis=None)),
        "bulk ess": float(summary["ess_bulk"].min()),
        "r_hat": float(summary["r_hat"].max()),
    }


def until_converged(formula: str, data: Any, **options: Any) -> dict[str, float]:
    """A whole default fit, with any extension of its own. Its sampling time is scaled up if its ESS is under 400."""
    found = measure(formula, data, **options)[1]
    return found | {"seconds": found["seconds"] + found["sampling seconds"] * max(400 / found["ess"] - 1, 0)}


def process(*command: Any) -> dict[str, Any]:
    """The time, the peak memory and the output of a whole process."""
    # A child's peak starts at its parent's size, so a small process stands in between.
    script = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True)\n"
    script += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    arguments = [sys.executable, "-c", script, *map(str, command)]
    text, seconds = timed(lambda: subprocess.check_output(arguments, text=True))
    output, _, kilobytes = text.rstrip().rpartition("\n")
    return {"seconds": seconds, "peak GB": int(kilobytes) * 1024 / 1e9, "output": output}


def compile_everything() -> float:
    """So that no benchmark times the compiler."""
    table = simulated(60).assign(seen=lambda t: t["z"] > 0)

    def work() -> None:
        for options in ({}, {"varying": ["Intercept", "a"], "priors": gn.Priors(K=gn.Fixed(1), phi=gn.Fixed(1))}):
            gn.fit("z ~ a", table, crs="planar", auto=False, draws=8, seed=1, **options).predict(table)

    return timed(work)[1]
