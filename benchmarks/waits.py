"""Where users wait: the first run, the default map's pixels, each family's map, and the default call as it grows."""

import json
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import geonngp as gn
from benchmarks.common import chosen, process, simulated, timed
from benchmarks.forest import quantile_forest, turned


def first_run(options: Namespace) -> dict[str, Any]:
    """The demo with nothing compiled and then again; and the quickest of three runs of two commands that do nothing."""

    def seconds(*arguments: Any) -> float:
        command, environment = [sys.executable, "-m", "geonngp", *arguments], os.environ | {"NUMBA_CACHE_DIR": folder}
        return timed(lambda: subprocess.run(command, env=environment, capture_output=True))[1]

    with tempfile.TemporaryDirectory() as folder:
        first, later = (seconds("demo", "--out", Path(folder, name)) for name in "ab")
        idle = {"--help": ["--help"], "a missing file": ["map", "absent.nc", "--out", folder]}
        found = {name: min(seconds(*each) for _ in range(3)) for name, each in idle.items()}
    return {"first": first, "later": later, "ratio": first / later} | found


def default_map(options: Namespace) -> dict[str, Any]:
    """The median and the limits of 500 simulated plots' default map, written as GeoTIFFs by a process of its own.

    The forest predicts the same quantiles, at a tenth of a million pixels. Give --only small to leave ten million out.
    """
    plots, ndvi, _ = gn.simulate_landscape(500, seed=1)
    fit, found = gn.fit("biomass ~ ndvi", plots, rasters={"ndvi": ndvi}, seed=1, progress=False), {}
    with tempfile.TemporaryDirectory() as folder:
        fit.save(saved := Path(folder, "fit.nc"))
        for pixels in (10**4, 10**6, 10**7)[: 2 if options.only else 3]:  # the first compiles
            run = process(sys.executable, "-c", f"from benchmarks.waits import write; write({str(saved)!r}, {pixels})")
            found[pixels] = {"µs a pixel": json.loads(run["output"]), "peak GB": run["peak GB"]}
    places, values = fit._data.places[fit._data.rows.site], fit._data.covariates["ndvi"]
    forest = quantile_forest().fit(np.column_stack([values, turned(places)]), fit._data.rows.value)
    grid = ndvi.to_series().sample(10**5, replace=True, random_state=0).sort_index()
    new = np.column_stack([grid, turned(grid.index.to_frame()[["x", "y"]].to_numpy())])
    theirs = timed(lambda: forest.predict(new, quantiles=[0.025, 0.5, 0.975]))[1] * 10
    return {f"{count:,} pixels": own for count, own in list(found.items())[1:]} | {
        "the forest's µs a pixel": theirs,
        "times as fast": theirs / found[10**6]["µs a pixel"],
    }


def write(saved: str, pixels: int) -> None:
    fit = gn.load(saved)
    resolution, layers = np.sqrt(np.ptp(fit._data.sites, axis=0).prod() / pixels), ["median", "lower", "upper"]
    seconds = timed(lambda: fit.write_maps(Path(saved).parent, resolution=resolution, layers=layers, overwrite=True))[1]
    print(1e6 * seconds / pixels)


def family_cases(rows: int = 400) -> dict[str, tuple[str, pd.DataFrame, dict[str, Any]]]:
    table, rng = simulated(rows)[["x", "y", "a"]], np.random.default_rng(0)
    eta = 1 + 0.3 * table["a"] + 0.7 * gn.NNGP(table[["x", "y"]].to_numpy(), phi=0.3).simulate(seed=1)
    mean, noisy = np.exp(eta), eta + 0.5 * rng.normal(size=rows)
    values = {
        "gaussian": noisy,
        "student_t": eta + 0.4 * rng.standard_t(4, rows),
        "gamma": rng.gamma(3, mean / 3),
        "tweedie": rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean)),
        "beta": rng.beta(10 * expit(eta - 1), 10 * expit(1 - eta)),
        "hurdle": np.exp(noisy) * (rng.random(rows) < expit(eta)),
        "binomial": rng.random(rows) < expit(eta - 1),
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.poisson(mean * rng.gamma(3, 1 / 3, rows)),
    }
    return {
        name: ("log(z) ~ a" if name == "hurdle" else "z ~ a", table.assign(z=z), {"family": name})
        for name, z in values.items()
    }


def family_maps(options: Namespace) -> dict[str, Any]:
    """The time of the median and the limits at 160,000 pixels, from 400 simulated plots, over a Gaussian's."""
    cases, seconds = family_cases(), {}
    for name in dict.fromkeys(["gaussian", *chosen(options, cases)]):
        formula, table, own = cases[name]
        fit = gn.fit(formula, table, crs="planar", draws=250, seed=1, progress=False, **own)
        asked = {"rasters": {"a": 0.0}, "layers": ["median", "lower", "upper"], "threads": options.threads}
        seconds[name] = [timed(lambda: fit.predict_raster(resolution=size, **asked))[1] for size in (1, 0.05)][1]  # noqa: B023
    return {"a Gaussian's µs a pixel": seconds["gaussian"] / 0.16} | {
        name: each / seconds["gaussian"] for name, each in seconds.items()
    }


def default_growth(options: Namespace) -> dict[str, Any]:
    """The default call on simulated plots, each in a process of its own. Give --only 1000000 for a million."""
    found = {}
    for rows in [5000, *map(int, options.only or (10_000, 100_000))]:  # the first compiles
        with tempfile.TemporaryDirectory() as folder:
            simulated(rows).to_parquet(path := Path(folder, "simulated.parquet"))
            call = f"measure('z ~ a', {str(path)!r}, crs='planar', auto=None)[1]['seconds']"
            script = f"from benchmarks.common import measure; print({call})"
            run = process(sys.executable, "-c", script)
        found[f"{rows:,} plots"] = {"seconds": float(run["output"]), "peak GB": run["peak GB"]}
    return dict(list(found.items())[1:])
