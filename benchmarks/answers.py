"""The answers beyond a map, on simulated landscapes: class areas, parts, weighted means, change, the next plots."""

import json
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import expit, softmax

import geonngp as gn
from benchmarks.common import process, timed

_SIDE = 40  # cells along a landscape
_AXIS = np.arange(_SIDE) + 0.5
_CELLS = np.stack(np.meshgrid(_AXIS, _AXIS), axis=-1).reshape(-1, 2)
_BOXES = [(0, 0, _SIDE, _SIDE), *((x, y, x + 10, y + 10) for x, y in ((2, 3), (15, 25), (28, 12)))]
_POLYGONS = gpd.GeoSeries(shapely.box(*np.transpose(_BOXES)))
_INSIDE = np.array([shapely.contains_xy(each, *_CELLS.T) for each in _POLYGONS])
_QUIET: dict[str, Any] = {"crs": "planar", "progress": False, "threads": 1}


def _surfaces(count: int, rng: np.random.Generator) -> np.ndarray:
    return np.array(
        [gn.NNGP(_CELLS, phi=3 / rng.uniform(8, 40)).simulate(seed=int(rng.integers(2**31))) for _ in range(count)]
    )


def _raster(values: np.ndarray) -> gn.Raster:
    return gn.Raster(xr.DataArray(values.reshape(_SIDE, _SIDE), {"y": _AXIS, "x": _AXIS}), crs="planar")


def _plots(rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    at = rng.permutation(len(_CELLS))[: rng.integers(120, 350)]
    return at, pd.DataFrame(_CELLS[at], columns=["x", "y"])


def _holds(found: pd.DataFrame, name: str, truth: np.ndarray) -> np.ndarray:
    """Return a row for each polygon."""
    low, high = (found[f"{name}_{end}"].to_numpy().reshape(truth.shape) for end in ("lower", "upper"))
    return ((low <= truth) & (truth <= high)).reshape(len(truth), -1)


def _means(values: np.ndarray, weights: Any = 1.0) -> np.ndarray:
    return (_INSIDE * weights) @ values / (_INSIDE * weights).sum(axis=1).reshape(-1, *[1] * (values.ndim - 1))


def classes(seed: int) -> dict[str, Any]:
    """Three or four classes, with curved effects. One landscape in three has ordered ones."""
    rng = np.random.default_rng([36, seed])
    (a, *own), (at, plots) = _surfaces(rng.integers(4, 6), rng), _plots(rng)
    eta = np.array(
        [rng.normal(0, 0.5) + rng.normal() * np.sin(2 * a + k) + rng.uniform(0.3, 2) * w for k, w in enumerate(own)]
    )
    ordered = -np.diff(expit(eta[0] - np.array([[-1], [0], [1.5]])), axis=0, prepend=1, append=0)
    chances, family = (softmax(eta, axis=0).T, "categorical") if seed % 3 else (ordered.T, "ordinal")
    plots["z"] = (chances[at].cumsum(axis=1) < rng.random((len(at), 1))).sum(axis=1)
    found = gn.fit("z ~ a", plots, rasters={"a": _raster(a)}, family=family, seed=seed, **_QUIET).area_summary(
        _POLYGONS, resolution=1
    )
    return {"holds": _holds(found, "share", _means(chances)[:, np.unique(plots["z"])])}


def parts(seed: int) -> dict[str, Any]:
    """Three rounded parts of a logistic normal, some of them zero."""
    rng, names = np.random.default_rng([37, seed]), ["sand", "silt", "clay"]
    (a, *own), (at, plots) = _surfaces(4, rng), _plots(rng)
    eta = np.array([rng.normal(0, 0.6) + rng.normal(0, 0.5) * np.tanh(2 * a) + rng.uniform(0.2, 0.8) * w for w in own])
    sds = rng.uniform(0.2, 0.8, (3, 1, 1))
    values = 100 * softmax(eta[..., None] + sds * rng.normal(size=(*eta.shape, 300)), axis=0)
    plots[names] = values[:, at, 0].T.round()
    fit = gn.fit("composition(sand, silt, clay) ~ a", plots, rasters={"a": _raster(a)}, seed=seed, **_QUIET)
    found, new = fit.area_summary(_POLYGONS, resolution=1), pd.DataFrame(np.delete(_CELLS, at, 0), columns=["x", "y"])
    points, truth = fit.predict(new, layers=["lower", "upper"]), np.delete(values[..., 1], at, 1)
    return {
        "holds": np.hstack(
            [_holds(found, f"{name}_mean", _means(own.mean(axis=1))) for name, own in zip(names, values)]
        ),
        "new plots inside": np.mean([_holds(points, name, own) for name, own in zip(names, truth)]),
    }


def weighted(seed: int) -> dict[str, Any]:
    """A skewed amount, or in every second landscape a prevalence, weighted by people who live in a few towns."""
    rng = np.random.default_rng([38, seed])
    (a, surface, towns), (at, plots) = _surfaces(3, rng), _plots(rng)
    eta, people = rng.uniform(0.3, 0.8) * a + rng.uniform(0.2, 0.8) * surface, np.exp(1.5 * towns - a)
    truth, options = (expit(eta - 1.5), {"trials": 30}) if seed % 2 else (np.exp(eta + 0.125), {})
    plots["z"] = rng.binomial(30, truth[at]) if seed % 2 else np.exp(eta[at] + 0.5 * rng.normal(size=len(at)))
    fit = gn.fit("z ~ a", plots, rasters={"a": _raster(a)}, seed=seed, **options, **_QUIET)
    return {
        "holds": _holds(
            fit.area_summary(_POLYGONS, weights=_raster(people), resolution=1), "mean", _means(truth, people)
        )
    }


def two_inventories(seed: int) -> tuple[gn.Fit, np.ndarray]:
    """Return a fit and the true growth. Two landscapes in three have revisited plots; half of those take time=."""
    rng, revisited = np.random.default_rng([39, seed]), seed % 3 > 0
    (lasting, growth), (at, plots) = _surfaces(2, rng), _plots(rng)
    first = 10 + lasting + rng.uniform(0, 1) * rng.normal(size=len(_CELLS))  # each cell has a lasting effect of its own
    growth, noise = rng.uniform(-0.3, 0.6) + rng.uniform(0.1, 0.6) * growth, rng.uniform(0.2, 0.6)
    visits = [(2010, first, at, plots), (2020, first + growth, *((at, plots) if revisited else _plots(rng)))]
    table = pd.concat(
        own.assign(year=year, z=z[rows] + noise * rng.normal(size=len(rows))) for year, z, rows, own in visits
    )
    return gn.fit("z ~ 1", table, seed=seed, **{"time" if seed % 3 == 2 else "along": "year"}, **_QUIET), growth


def change(seed: int) -> dict[str, Any]:
    try:
        fit, growth = two_inventories(seed)
    except gn.ConvergenceError:
        return {"converged": False}
    found = fit.area_summary(_POLYGONS, change=(2010, 2020), resolution=1)
    ratios = (found["mean_upper"] - found["mean_lower"]) / (2 * 1.96 * found["design_se"])
    widths = {"width over the paired one, whole": ratios[0], "the same, small": ratios[1:].median()}
    return {"holds": _holds(found, "mean", _means(growth)), "converged": fit.converged} | (widths if seed % 3 else {})


def _farthest_first(old: np.ndarray, count: int) -> list[int]:
    distances, chosen = KDTree(old).query(_CELLS)[0], []
    for _ in range(count):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(_CELLS - _CELLS[chosen[-1]], axis=1))
    return chosen


def _coverage_design(old: np.ndarray, count: int) -> list[int]:
    """Fill the space by k-means, with the old plots as fixed centres (Brus, de Gruijter and van Groenigen 2007)."""
    centers = _CELLS[_farthest_first(old, count)]
    for _ in range(50):
        nearest = KDTree(np.vstack([centers, old])).query(_CELLS)[1]
        centers = np.array(
            [_CELLS[nearest == k].mean(axis=0) if k in nearest else own for k, own in enumerate(centers)]
        )
    return list(KDTree(_CELLS).query(centers)[1])


def next_plots(seed: int) -> dict[str, Any]:
    """Add 20 plots to 60, which in every second landscape are clustered. Return the share of the squared error left.

    The error is its exact expectation, under the parameters that made the landscape.
    """
    rng = np.random.default_rng([40, seed])
    phi, noise, (a, crowd) = 3 / rng.uniform(8, 40), rng.uniform(0.2, 0.7), _surfaces(2, rng)
    at = rng.choice(len(_CELLS), 60, replace=False, p=softmax(1.5 * crowd * (seed % 2)))
    z = a + gn.NNGP(_CELLS, phi=phi).simulate(seed=seed) + noise * rng.normal(size=len(a))
    plots = pd.DataFrame(_CELLS[at], columns=["x", "y"]).assign(z=z[at])
    fit = gn.fit("z ~ a", plots, rasters={"a": _raster(a)}, seed=seed, **_QUIET)
    ours = KDTree(_CELLS).query(fit.next_plots(20, mask=_POLYGONS[0]).get_coordinates())[1]
    prior = np.exp(-phi * np.linalg.norm(_CELLS[:, None] - _CELLS, axis=2)) + 100 * (1 + np.outer(a, a))

    def error(new: Any) -> float:
        seen = [*at, *new]
        gain = np.linalg.solve(prior[np.ix_(seen, seen)] + noise**2 * np.eye(len(seen)), prior[seen])
        return float((prior.diagonal() - (gain * prior[seen]).sum(axis=0)).mean())

    designs = {"next_plots": ours, "random": rng.permutation(len(a))[:20]}
    designs |= {"farthest first": _farthest_first(_CELLS[at], 20), "k-means": _coverage_design(_CELLS[at], 20)}
    return {name: error(each) / error([]) for name, each in designs.items()}


def _over_landscapes(one: Callable[[int], dict[str, Any]], count: int) -> Callable[[Namespace], dict[str, Any]]:
    def run(options: Namespace) -> dict[str, Any]:
        """Give --only N for the first N landscapes."""
        runs = []
        for seed in range(int(options.only[0]) if options.only else count):
            runs.append(found := one(seed))
            if (holds := found.pop("holds", None)) is not None:
                found |= {"the whole holds": holds[0].mean(), "small polygons hold": holds[1:].mean()}
            print(seed, {name: round(float(each), 3) for name, each in found.items()}, file=sys.stderr)
        return {"landscapes": len(runs)} | pd.DataFrame(runs).mean().to_dict()

    return run


class_areas, part_means = _over_landscapes(classes, 45), _over_landscapes(parts, 30)
weighted_means, changes, designs = (
    _over_landscapes(weighted, 100),
    _over_landscapes(change, 100),
    _over_landscapes(next_plots, 30),
)


def sizes(options: Namespace) -> dict[str, Any]:
    """Time 100 next plots among 100,000 candidates, and 1,000 and 10,000 stands of 1 ha in a process each."""
    plots, ndvi, _ = gn.simulate_landscape(500, seed=1)
    fit, rng = gn.fit("biomass ~ ndvi", plots, rasters={"ndvi": ndvi}, seed=1, progress=False), np.random.default_rng(0)
    low, high = plots.to_crs(fit.crs).total_bounds.reshape(2, 2)
    points = gpd.GeoSeries.from_xy(*rng.uniform(low, high, (100_000, 2)).T, crs=fit.crs)
    found: dict[str, Any] = {
        "next plots, seconds": timed(lambda: fit.next_plots(100, candidates=points.to_frame("geometry")))[1]
    }
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.nc"))
        for count in (1000, 10_000):
            points[:count].buffer(50, cap_style="square").to_file(Path(folder, "stands.gpkg"))
            run = process(sys.executable, "-c", f"from benchmarks.answers import summarise; summarise({folder!r})")
            found[f"{count:,} polygons"] = {"seconds": json.loads(run["output"]), "peak GB": run["peak GB"]}
    return found


def summarise(folder: str) -> None:
    fit = gn.load(Path(folder, "fit.nc"))
    print(timed(lambda: fit.area_summary(Path(folder, "stands.gpkg")))[1])
