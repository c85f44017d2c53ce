"""Scores on the test files, and the choice of the prediction neighbourhood on training files alone."""

import itertools
from argparse import Namespace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import geonngp as gn
from benchmarks.common import CASES, DATA, chosen, measure, simulated, timed


def test_sets(options: Namespace) -> dict[str, Any]:
    """With all defaults; the satellite data also with anisotropy, and with more neighbours in prediction."""
    results = {}
    for label in chosen(options, [*CASES, "heaton_satellite anisotropic"]):
        name, *anisotropic = label.split()
        formula, crs, _, family = CASES[name]
        fit, found = measure(formula, DATA / name / "train.csv", crs=crs, family=family, anisotropic=bool(anisotropic))
        results[label] = found | fit.score(DATA / name / "test.csv")
        if name == "hemlock":
            plain = measure(formula, DATA / name / "train.csv", crs=crs, family=family, varying=[])[0]
            results["hemlock, with no surface"] = plain.score(DATA / name / "test.csv")
        for neighbors in (60, 120) if label == "heaton_satellite" else ():
            results[f"{label}, from {neighbors} neighbours"] = fit.score(DATA / name / "test.csv", neighbors=neighbors)
    return results


def neighborhood(options: Namespace) -> dict[str, Any]:
    """CRPS in square blocks cut from the data, by neighbours and by most fillers. No test file is read."""
    results: dict[str, Any] = {}
    for name in chosen(options, ["simulated", "heaton_satellite", "fia_south", "bcef"]):
        formula, crs = ("z ~ a", "planar") if name == "simulated" else CASES[name][:2]
        table = gn.read_points(simulated(40_000) if name == "simulated" else DATA / name / "train.csv", crs=crs)
        places = table.get_coordinates().to_numpy()
        cells = np.minimum((places - places.min(axis=0)) / np.ptp(places, axis=0) * 12, 11).astype(int)
        held = (np.random.default_rng(0).random((12, 12)) < 0.25)[*cells.T]
        fit, results[name] = gn.fit(formula, table[~held], auto=False, draws=125, seed=1), {}
        for neighbors, fillers in itertools.product((15, 30, 60), (0, 2000, 8000, 32_000)):
            fit._bayesian.kriged.clear()
            with mock.patch("geonngp.inference.kriging._reference._MOST_FILLERS", fillers):
                scores, seconds = timed(partial(fit.score, table[held], neighbors=neighbors))
            results[name][f"{neighbors} neighbours, {fillers} fillers"] = {"crps": scores["crps"], "seconds": seconds}
    return results
