"""Whether the default map's intervals of totals hold, on simulated landscapes with curved effects, skew and zeros."""

import sys
from argparse import Namespace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.special import expit

import geonngp as gn

_SIDE, _SMALL, _POLYGONS = 48, 8, 5  # cells along the landscape, and along each of its small polygons


def landscape(seed: int) -> tuple[pd.DataFrame, dict[str, gn.Raster], np.ndarray]:
    """Return plots, two covariates' rasters, and each cell's expected value as (y, x)."""
    rng, axis = np.random.default_rng(seed), np.arange(_SIDE) + 0.5
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    a, b, surface = (gn.NNGP(cells, phi=3 / rng.uniform(5, 40)).simulate(seed=3 * seed + k) for k in range(3))
    curve = [np.sin(2 * a), np.abs(a), np.tanh(3 * a), a * b][seed % 4]
    eta, noise = rng.uniform(0.3, 0.8) * curve + 0.3 * b + rng.uniform(0.1, 0.7) * surface, rng.uniform(0.2, 0.7)
    present = expit(rng.uniform(-0.5, 2) + 1.5 * a + surface) if seed % 3 else np.ones(len(a))
    at = rng.permutation(len(cells))[: rng.integers(150, 500)]
    values = np.exp(eta[at] + noise * rng.normal(size=len(at))) * (rng.random(len(at)) < present[at])
    rasters = {
        name: gn.Raster(xr.DataArray(each.reshape(_SIDE, _SIDE), {"y": axis, "x": axis}), crs="planar")
        for name, each in (("a", a), ("b", b))
    }
    plots = pd.DataFrame(cells[at] + rng.uniform(-0.4, 0.4, (len(at), 2)), columns=["x", "y"]).assign(z=values)
    return plots, rasters, (present * np.exp(eta + noise**2 / 2)).reshape(_SIDE, _SIDE)


def errors_of_totals(seed: int, **options: Any) -> pd.DataFrame:
    """Return whether each interval holds, and each error in sds. The first polygon is the whole."""
    plots, rasters, truth = landscape(seed)
    fit = gn.fit("z ~ a + b", plots, crs="planar", rasters=rasters, seed=seed, **options)
    corners = [
        (0, 0, _SIDE),
        *((x, y, _SMALL) for x, y in np.random.default_rng(seed).integers(_SIDE - _SMALL, size=(_POLYGONS, 2))),
    ]
    polygons = gpd.GeoSeries([shapely.box(x, y, x + side, y + side) for x, y, side in corners])
    found = fit.area_summary(polygons, area_unit="planar", resolution=1)
    right = np.array([truth[y : y + side, x : x + side].sum() for x, y, side in corners])
    holds = (found["total_lower"] <= right) & (right <= found["total_upper"])
    return pd.DataFrame({"holds": holds, "error": (found["total"] - right) / found["total_sd"]})


def totals(options: Namespace) -> dict[str, Any]:
    """Give --only N for the first N of the 100 landscapes."""
    runs = []
    for seed in range(int(options.only[0]) if options.only else 100):
        runs.append(errors_of_totals(seed, threads=options.threads, progress=False))
        print(seed, runs[-1]["error"].round(1).tolist(), file=sys.stderr)
    table = pd.concat(runs)
    return {
        name: {"coverage": own["holds"].mean(), "mean error in sds": own["error"].mean(), "its sd": own["error"].std()}
        for name, own in table.groupby(np.where(table.index == 0, "the whole", "small polygons"))
    }
