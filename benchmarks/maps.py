"""Large maps: memory, growth and threads."""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

import geonngp as gn
from benchmarks.common import DATA, NDVI, process


def large_maps(options: Namespace) -> dict[str, Any]:
    """The six default layers of an SVC fit of fia_south, each map by a whole `geonngp map` process."""
    fit = gn.fit(
        "sqrt(biomass) ~ ndvi",
        DATA / "fia_south/train.csv",
        rasters=NDVI,
        varying=["Intercept", "ndvi"],
        draws=250,
        seed=1,
    )
    area, runs = np.ptp(fit._model.sites, axis=0).prod(), {}
    with tempfile.TemporaryDirectory() as folder:
        fit.save(saved := Path(folder, "fit.nc"))
        for pixels, threads in ((2.5e6, 1), (2.5e6, 2), (25e6, 2)):
            flags = ["--resolution", np.sqrt(area / pixels), "--threads", threads, "--overwrite", "--out", folder]
            run = process(sys.executable, "-m", "geonngp", "map", saved, *flags)
            with rasterio.open(run.pop("output").split()[0]) as written:
                run |= {
                    "pixels": written.width * written.height,
                    "percent with data": float(written.tags(1)["STATISTICS_VALID_PERCENT"]),
                }
            runs[f"{pixels:,.0f} pixels, {threads} threads"] = run
    single, small, large = runs.values()
    ratios = {f"{name}, large over small": large[name] / small[name] for name in ("peak GB", "seconds")}
    return runs | ratios | {"two threads over one": single["seconds"] / small["seconds"]}
