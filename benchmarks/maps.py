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
from benchmarks.common import DATA, NDVI, process, timed


def large_maps(options: Namespace) -> dict[str, Any]:
    """The six default layers of an SVC fit of fia_south, each map in a process of its own."""
    formula, varying = "sqrt(biomass) ~ ndvi", ["Intercept", "ndvi"]
    fit = gn.fit(formula, DATA / "fia_south/train.csv", rasters=NDVI, varying=varying, draws=250, seed=1)
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        fit.save(saved := Path(folder, "fit.nc"))
        for pixels, threads in ((2.5e6, 1), (2.5e6, 2), (25e6, 2)):
            script = f"from benchmarks.maps import write; write({str(saved)!r}, {pixels}, {threads})"
            run = process(sys.executable, "-c", script)
            runs[f"{pixels:,.0f} pixels, {threads} threads"] = json.loads(run.pop("output")) | run
    single, small, large = runs.values()
    ratios = {f"{name}, large over small": large[name] / small[name] for name in ("peak GB", "write_maps seconds")}
    for name in ("write_maps seconds", "seconds"):
        ratios[f"{name}, one thread over two"] = single[name] / small[name]
    return runs | ratios


def write(saved: str, pixels: float, threads: int) -> None:
    fit = gn.load(saved)
    resolution = np.sqrt(np.ptp(fit._model.sites, axis=0).prod() / pixels)
    files, seconds = timed(
        lambda: fit.write_maps(Path(saved).parent, resolution=resolution, threads=threads, overwrite=True)
    )
    with rasterio.open(files["median"]) as written:
        pixels, filled = written.width * written.height, float(written.tags(1)["STATISTICS_VALID_PERCENT"])
    print(json.dumps({"pixels": pixels, "percent with data": filled, "write_maps seconds": seconds}))
