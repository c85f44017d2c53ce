"""The default call on real tasks, from the formula that a user would write first, beside an untuned forest."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import geonngp as gn
from benchmarks.common import DATA, chosen, timed
from benchmarks.forest import LEVELS, brier, crps, forest_crps
from benchmarks.responses import CLIMATE, split
from geonngp._errors import Notes
from geonngp.io._points import coordinates
from geonngp.model.data._covariates import Covariates, Places, raster_specs

_OWN_SPLITS: dict[str, tuple[str, Any, str, str]] = {
    "dayx": ("sic2004", "planar", "dayx", ""),
    "joker": ("sic2004", "planar", "joker", ""),
    "edgeroi": ("edgeroi", 28355, "soc", "its rasters"),
    "berne": ("berne", 21781, "ph", "its columns"),
    "precip": ("us_precipitation", 4326, "precip", "elev"),
    "zinc": ("geochemistry", 4326, "zinc", "type"),
    "pcod": ("pcod", 32609, "density", "depth"),
    "loblolly": ("loblolly", 4326, "biomass", CLIMATE),
}
_LARGE: dict[str, tuple[str, Any, str, str]] = {
    "fia_south": ("fia_south", 4326, "biomass", "tcc"),
    "loblolly": _OWN_SPLITS["loblolly"],
    "heaton_satellite": ("heaton_satellite", 4326, "temp", "lon + lat"),
    "bcef": ("bcef", 32606, "fch", "ptc"),
}
_KINDS = {"amount": "amounts", "class": "classes"} | dict.fromkeys(("presence", "count"), "presences and counts")
_MOST_ROWS, _MOST_TESTED, _PATCHES = 4000, 6000, 18


class Task(NamedTuple):
    kind: str
    train: gpd.GeoDataFrame
    test: gpd.GeoDataFrame
    response: str
    covariates: list[str]

    @property
    def formula(self) -> str:
        return f"`{self.response}` ~ {' + '.join(f'`{name}`' for name in self.covariates) or 1}"

    def inside(self, gaps: bool, seed: int = 0) -> "Task":
        """Cut a test part from the training part: a third of its places, at random or in patches."""
        places, rng = self.train.get_coordinates().to_numpy(), np.random.default_rng(seed)
        centers = places[rng.permutation(len(places))[: _PATCHES if gaps else None]]
        held = KDTree(centers).query(places)[1] % 3 == 0
        return self._replace(train=self.train[~held], test=self.train[held])


def _with_own_split(folder: str, crs: Any, response: str, terms: str) -> Task:
    parts, names = split(folder, crs), [name for name in terms.split(" + ") if name]
    if terms == "its rasters":
        source = Covariates(
            raster_specs({path.stem: path for path in sorted((DATA / folder).glob("*.tif"))}), (), None, {}
        )
        names = list(source.rasters)
        parts = [each.assign(**source.values(names, Places(coordinates(each), each.crs), Notes())) for each in parts]
    elif terms == "its columns":
        names = [name for name in parts[0] if name not in ("x", "y", response, "geometry")]
    train, test = (each.dropna(subset=[response, *names]) for each in parts)
    return Task("amount", train, test, response, names)


def tasks() -> Iterator[tuple[str, Task]]:
    for name, spec in _OWN_SPLITS.items():
        task = _with_own_split(*spec)
        yield name, task._replace(train=task.train.sample(min(len(task.train), _MOST_ROWS), random_state=0))
    for entry in json.loads((DATA / "league/index.json").read_text()):
        table = gn.read_points(DATA / f"league/{entry['name']}.csv", crs=entry["crs"] or "planar")
        table = table.astype(dict.fromkeys(entry["classes"], str))
        table = table.assign(**{name: "class " + table[name] for name in entry["classes"]})
        for way in ("scattered", "gaps"):
            parts = (table[table[way] == part] for part in ("train", "test"))
            yield (
                f"{entry['name']}, {way}",
                Task(entry["kind"], *parts, entry["response"], entry["numbers"] + entry["classes"]),
            )


def scored(fit: gn.Fit, task: Task) -> dict[str, float]:
    """Return the test part's CRPS, or for presences and classes its Brier score, and the intervals' coverage."""
    observed = task.test[task.response]
    if task.kind == "class":
        found = fit.predict(task.test, layers="prob").drop(columns="geometry")
        return {"crps": brier(found.rename(columns=lambda name: name.removeprefix("prob_")), observed)}
    if task.kind == "presence":
        return {"crps": float(np.mean((fit.predict(task.test, layers="mean")["mean"] - observed) ** 2))}
    found = fit.predict(task.test, layers=["lower", "upper"], quantiles=LEVELS)
    return {
        "crps": crps(found.filter(regex="^q").to_numpy(), observed),
        "coverage": observed.between(found["lower"], found["upper"]).mean(),
        "least limit": found["lower"].min(),
    }


def beside_the_forest(task: Task, threads: int) -> dict[str, Any]:
    fit, fitting = timed(lambda: gn.fit(task.formula, task.train, threads=threads, seed=1, progress=False))
    found, predicting = timed(lambda: scored(fit, task))
    parts = (each.to_crs(fit.crs) if fit.crs else each for each in (task.train, task.test))
    forest, seconds = timed(lambda: forest_crps(*parts, task.response, task.covariates))
    times = {"seconds": fitting + predicting, "time over the forest's": (fitting + predicting) / seconds}
    found |= {"over the forest": found["crps"] / forest, "converged": fit.converged}
    return {"kind": task.kind, "plots": len(task.train)} | found | times


def league(options: Namespace) -> dict[str, Any]:
    """Give --only split to test inside the training parts, and else the first words of some tasks' names."""
    results, inside = {}, "split" in (options.only or ())
    names = tuple(name for name in options.only or () if name != "split") or ""
    for name, task in (each for each in tasks() if each[0].startswith(names)):
        results[name] = beside_the_forest(task.inside("gaps" in name) if inside else task, options.threads)
        print(name, results[name], file=sys.stderr)
    table = pd.DataFrame.from_dict(results, "index")
    for kind, ratios in table["over the forest"].groupby(table["kind"].map(_KINDS)):
        results[kind] = {"tasks": len(ratios), "geometric mean": np.exp(np.log(ratios).mean()), "worst": ratios.max()}
    gaps = np.where(table.index.str.contains("gaps"), "across gaps", "scattered")
    return results | {"coverage": table.reindex(columns=["coverage"])["coverage"].groupby(gaps).mean().to_dict()}


def large(options: Namespace) -> dict[str, Any]:
    """Large sets, whole. On bcef the map is set beside plain regression's too."""
    results = {}
    for name in chosen(options, _LARGE):
        task = _with_own_split(*_LARGE[name])
        if name != "heaton_satellite":  # whose published scores are of all its test pixels
            task = task._replace(test=task.test.sample(min(len(task.test), _MOST_TESTED), random_state=0))
        results[name] = beside_the_forest(task, options.threads)
        if name == "bcef":
            results[name]["regression's crps"] = scored(gn.fit(task.formula, task.train, varying=[], auto=False), task)[
                "crps"
            ]
        print(name, results[name], file=sys.stderr)
    return results


def needless(options: Namespace) -> dict[str, Any]:
    """What the default costs where the plain model is true: 20 simulated sets of 100 to 400 plots, and 500 to test."""
    runs = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        points, a = rng.random((n := int(rng.integers(100, 400)) + 500, 2)), rng.normal(size=n)
        surface = gn.NNGP(points, phi=rng.uniform(3, 20), neighbors=60).simulate(seed=seed)
        z = rng.uniform(0, 12) + a + surface + rng.normal(0, rng.uniform(0.2, 1), n)
        table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "a": a, "z": z})
        fits = (gn.fit("z ~ a", table[500:], crs="planar", seed=seed, auto=auto) for auto in (None, False))
        default, plain = (fit.score(table[:500]) for fit in fits)
        runs.append([default["crps"] / plain["crps"], default["coverage"]])
    ratio, coverage = np.array(runs).T
    return {"CRPS over the plain fit's": ratio.mean(), "worst": ratio.max(), "coverage": coverage.mean()}
