"""How a fit's cost grows with the model, the threads and the data."""

import json
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import geonngp as gn
from benchmarks.common import DATA, NDVI, in_turn, measure, process, simulated, timed, until_converged
from geonngp.nngp._graph import build_graph

FOREST = DATA / "fia_south/train.csv"


def models(options: Namespace) -> dict[str, Any]:
    """SVC over SVI to an ESS of 400; and a sweep with free ν over one with the exponential kernel."""
    common = {"rasters": NDVI, "threads": options.threads}
    svi, svc = (
        until_converged("sqrt(biomass) ~ ndvi", FOREST, varying=v, **common)
        for v in (["Intercept"], ["Intercept", "ndvi"])
    )
    matern = measure("sqrt(biomass) ~ ndvi", FOREST, kernel="matern", draws=90, **common)[1]
    per_sweep = [each["sampling seconds"] / each["sweeps"] for each in (matern, svi)]
    return {
        "SVI": svi,
        "SVC": svc,
        "SVC over SVI": svc["seconds"] / svi["seconds"],
        "Matérn": matern,
        "its sweep over the exponential's": per_sweep[0] / per_sweep[1],
    }


def threads(options: Namespace) -> dict[str, Any]:
    def compare(**settings: Any) -> dict[str, Any]:
        return in_turn(lambda count: measure("sqrt(biomass) ~ tcc", FOREST, threads=count, **settings)[1]["seconds"])

    return {"default fit": compare(), "one chain": compare(chains=1, draws=300)}


def million(options: Namespace) -> dict[str, Any]:
    """Default SVI fits of clustered simulated sites, each in a process of its own."""
    results = {}
    for n in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            simulated(n, clustered=True).to_parquet(path := Path(folder, "simulated.parquet"))
            script = "import json; from benchmarks.common import measure\n"
            script += f"print(json.dumps(measure('z ~ a', {str(path)!r}, crs='planar', threads={options.threads})[1]))"
            run = process(sys.executable, "-c", script)
        results[f"{n:,} sites"] = json.loads(run["output"]) | {"peak GB": run["peak GB"]}
    small, large = (each["seconds"] / each["bulk ess"] for each in results.values())
    return results | {"time per effective draw, the larger over the smaller": large / small}


def paper_size(options: Namespace) -> dict[str, Any]:
    table, settings = simulated(114_371, varying=True), {"crs": "planar", "neighbors": 5, "threads": options.threads}
    return {
        "SVI": measure("z ~ a", table, **settings)[1],
        "SVC": measure("z ~ a", table, varying=["Intercept", "a"], **settings)[1],
    }


def start_up(options: Namespace) -> dict[str, Any]:
    """A second `geonngp fit` of 100 plots, over importing its dependencies. The better of three runs each."""
    imports = "import numba, scipy.linalg, geopandas, pyogrio, rasterio, xarray"
    imports += ", formulaic, h5netcdf, click, tqdm"
    with tempfile.TemporaryDirectory() as folder:
        command = [
            "-m",
            "geonngp",
            "fit",
            "--no-auto",
            DATA / "mongon/plots.gpkg",
            "--formula",
            "spri ~ ndvi",
            "--seed",
            1,
            "--overwrite",
        ]
        command += ["--raster", f"ndvi={DATA / 'mongon/ndvi.tif'}", "--out", Path(folder, "fit.nc")]
        own, bare = (
            min(process(sys.executable, *each)["seconds"] for _ in range(3)) for each in (command, ["-c", imports])
        )
    return {"fit seconds": own, "import seconds": bare, "ratio": own / bare}


def growth(options: Namespace) -> dict[str, Any]:
    """The time for 1,000,000 points over that for 100,000: n log n gives 12."""
    rng = np.random.default_rng(0)
    layouts = {
        "uniform": lambda n: rng.random((n, 2)),
        "clusters": lambda n: (
            rng.random((50, 2)).repeat(n // 50, 0) + rng.normal(size=(n, 2)) * 10 ** rng.uniform(-5, -2, (n, 1))
        ),
        "flight lines": lambda n: np.column_stack(
            [rng.random(n), rng.integers(20, size=n) / 20 + 1e-5 * rng.random(n)]
        ),
        "lattice": lambda n: np.column_stack(np.divmod(np.arange(n), int(np.sqrt(n)))).astype(float),
    }
    seconds = {}
    for name, layout in layouts.items():
        seconds[f"graph, {name}"] = [timed(lambda p=layout(n): build_graph(p, 15))[1] for n in (10**5, 10**6)]  # noqa: B008
    with tempfile.TemporaryDirectory() as folder:
        path, seconds["reading a CSV"] = Path(folder, "points.csv"), []
        for n in (10**5, 10**6):
            np.savetxt(path, rng.random((n, 4)), "%.6f", ",", header="lon,lat,a,b", comments="")
            seconds["reading a CSV"].append(timed(lambda: gn.read_points(path))[1])
    return {name: {"seconds at a million": large, "ratio": large / small} for name, (small, large) in seconds.items()}
