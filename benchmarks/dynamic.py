"""The dynamic models on ne_temperature, beside separate monthly fits."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import geonngp as gn
from benchmarks.common import DATA, chosen, measure, simulated

FORMS = ["autoregressive", "random_walk"]


def _scores(test: pd.DataFrame, found: pd.DataFrame) -> dict[str, float]:
    months = np.sort(test["month"].unique())
    return {
        "rmse": float(np.sqrt(((test["temp"] - found["mean"]) ** 2).mean())),
        "coverage": float(test["temp"].between(found["lower"], found["upper"]).mean()),
        "width_first_year": float(found["ci_width"][test["month"].isin(months[:12])].mean()),
        "width_last_year": float(found["ci_width"][test["month"].isin(months[-12:])].mean()),
    }


def evaluate(data: Path, held_out: str, forms: list[str]) -> dict[str, Any]:
    """With a tenth of the ``"stations"`` or of the ``"station-months"`` held out."""
    table, rng = pd.read_csv(data / "ne_temperature/monthly.csv"), np.random.default_rng(0)
    units = pd.factorize(table["station"])[0] if held_out == "stations" else np.arange(len(table))
    held = rng.permutation(units.max() + 1)[units] % 10 == 0
    train, test, results = table[~held], table[held], {}
    for form in forms:
        fit, found = measure("temp ~ elev", train, crs="planar", time="month", dynamics=form)
        results[form] = (
            found
            | {"converged": fit.converged}
            | _scores(test, fit.predict(test, layers=["mean", "lower", "upper", "ci_width"]))
        )
    with warnings.catch_warnings(action="ignore", category=gn.ConvergenceWarning):  # short chains suffice for a mean
        fits = {
            month: gn.fit("temp ~ elev", rows, crs="planar", auto=False, seed=1, draws=90, chains=1)
            for month, rows in train.groupby("month")
        }
    apart = pd.concat([fits[month].predict(rows) for month, rows in test.groupby("month")])
    return results | {"each month apart": _scores(test, apart.loc[test.index])}


def temperatures(options: Namespace) -> dict[str, Any]:
    return {
        held_out: evaluate(DATA, held_out, chosen(options, FORMS))
        for held_out in chosen(options, ["stations", "station-months"])
    }


def growth(options: Namespace) -> dict[str, Any]:
    """Milliseconds per sweep of the default form on simulated networks, with four times the sites or the periods."""
    results = {}
    for sites, periods in ((400, 50), (1600, 50), (400, 200)):
        table = pd.concat([simulated(sites).assign(t=t) for t in range(periods)])
        table["z"] += np.random.default_rng(0).normal(size=len(table))
        with mock.patch("geonngp.inference.mcmc.paper._dynamic.adapt", return_value=8):
            found = measure("z ~ a", table, crs="planar", time="t", chains=1, draws=16)[1]
        results[f"{sites} sites, {periods} periods"] = 1e3 * found["sampling seconds"] / found["sweeps"]
    return results
