"""Large maps: memory, growth and threads."""

import json
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

import geonngp as gn
from benchmarks.common import DATA, NDVI, in_turn, process, timed


def large_maps(options: Namespace) -> dict[str, Any]:
    """The six default layers of an SVC fit of fia_south, each map in a process of its own."""
    formula, varying = "sqrt(biomass) ~ ndvi", ["Intercept", "ndvi"]
    fit = gn.fit(formula, DATA / "fia_south/train.csv", rasters=NDVI, varying=varying, draws=250, seed=1)
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        fit.save(saved := Path(folder, "fit.nc"))

        def seconds(pixels: float, threads: int) -> float:
            script = f"from benchmarks.maps import write; write({str(saved)!r}, {pixels}, {threads})"
            run = process(sys.executable, "-c", script)
            runs[f"{pixels:,.0f} pixels, {threads} threads"] = run = json.loads(run.pop("output")) | run
            return run["write_maps seconds"]

        threads = in_turn(lambda count: seconds(2.5e6, count))
        seconds(25e6, 2)
    small, large = runs["2,500,000 pixels, 2 threads"], runs["25,000,000 pixels, 2 threads"]
    ratios = {f"{name}, large over small": large[name] / small[name] for name in ("peak GB", "write_maps seconds")}
    return runs | ratios | {"write_maps seconds at 2,500,000 pixels": threads}


def write(saved: str, pixels: float, threads: int) -> None:
    fit = gn.load(saved)
    resolution = np.sqrt(np.ptp(fit._data.sites, axis=0).prod() / pixels)
    files, seconds = timed(
        lambda: fit.write_maps(Path(saved).parent, resolution=resolution, threads=threads, overwrite=True)
    )
    with rasterio.open(files["median"]) as written:
        pixels, filled = written.width * written.height, float(written.tags(1)["STATISTICS_VALID_PERCENT"])
    print(json.dumps({"pixels": pixels, "percent with data": filled, "write_maps seconds": seconds}))
