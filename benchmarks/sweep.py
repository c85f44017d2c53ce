"""Random models on small simulated data sets: each default fit must converge, and its intervals must hold.

A case is made from its number alone, so any one can be run again with ``--only``.
"""

import sys
import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import geonngp as gn
from benchmarks.common import timed
from geonngp._types import Array, Rng

CASES, HELD_OUT, LEAST_COVERAGE = 500, 300, 0.85
PLOTS = (50, 2000)  # evenly spread in the logarithm
ADDITIVE = ["gaussian", "log", "sqrt", "boxcox"]
RESPONSES = [*ADDITIVE, "censored", "student_t", "gamma", "beta", "tweedie", "hurdle"]
RESPONSES += ["presence", "rare presence", "binomial", "poisson", "negative_binomial"]
TERMS = ["curve", "curves", "few groups", "many groups", "shrink", "forest", "classes"]
OPTIONS = ["varying", "scales", "anisotropic", "kernel", "along", "no surface"]
GAUSSIAN_OPTIONS = ["spread", "trend first", "error_sd", "two outcomes", "time", "sampler"]
ALONE = ["two outcomes", "time", "sampler"]  # these take plain terms
_ROWS_PER_GROUP, _VISITS = 4, (2, 5)


class Case(NamedTuple):
    words: str
    train: pd.DataFrame
    test: pd.DataFrame
    arguments: dict[str, Any]


def _places(count: int, clustered: bool, rng: Rng) -> Array:
    if not clustered:
        return rng.random((count, 2))
    centers = rng.random((rng.integers(5, 30), 2))
    return centers[rng.integers(len(centers), size=count)] + rng.uniform(0.005, 0.05) * rng.normal(size=(count, 2))


def _field(points: Array, rng: Rng) -> Array:
    """Draw an exponential process of unit variance, with a range from a twentieth of the area's side to all of it."""
    correlations = np.exp(-3 * cdist(points, points) / np.exp(rng.uniform(np.log(0.05), 0)))
    return np.linalg.cholesky(correlations + 1e-9 * np.eye(len(points))) @ rng.normal(size=len(points))


def _size(rng: Rng, null: float = 0.5) -> float:
    """Draw the size of an effect, which is zero with this chance."""
    return rng.uniform(0.2, 1.0) * (rng.random() > null)


def _observe(response: str, eta: Array, unit: float, rng: Rng) -> tuple[Array, str, dict[str, Any]]:
    """Return the values, the left side of the formula, and the arguments that name the family."""
    noisy, mean, count = eta + rng.uniform(0.05, 1) * rng.normal(size=len(eta)), np.exp(eta), len(eta)
    spread, family = rng.uniform(0.1, 1), {"family": response}
    match response:
        case "gaussian" | "censored":
            return unit * (noisy + rng.choice([0, 1000])), "z", {}
        case "log" | "boxcox":
            return unit * np.exp(noisy), f"{response}(z)", {}
        case "sqrt":
            return unit * (noisy + 12) ** 2, "sqrt(z)", {}
        case "student_t":
            return unit * (eta + spread * rng.standard_t(rng.uniform(2, 10), count)), "z", family
        case "gamma":
            return unit * rng.gamma(1 / spread, spread * mean), "z", family
        case "beta":
            shares = rng.beta(10 * expit(eta) / spread, 10 * expit(-eta) / spread)
            return shares.round(2) if rng.random() < 0.5 else shares.clip(1e-6, 1 - 1e-6), "z", family
        case "tweedie":
            return unit * rng.gamma(rng.poisson(np.sqrt(mean) / spread), spread * np.sqrt(mean)), "z", family
        case "hurdle":
            present = rng.random(count) < expit(rng.uniform(-1, 3.5) + _size(rng) * 2 * eta)
            return unit * np.exp(noisy) * present, f"{rng.choice(['log', 'boxcox'])}(z)", family
        case "presence" | "rare presence":
            level = rng.uniform(-4.5, -3) if response == "rare presence" else rng.uniform(-1, 1)
            return 1 * (rng.random(count) < expit(level + 1.5 * eta)), "z", {"family": "binomial"}
        case "binomial":
            return rng.binomial(trials := int(rng.integers(2, 60)), expit(eta - 1)), "z", family | {"trials": trials}
    frailty = rng.gamma(1 / spread, spread, count) if response == "negative_binomial" else 1
    level = rng.uniform(-2, 4)
    return rng.poisson(np.exp(level) * mean * frailty), "z", family | ({"offset": level} if level > 2 else {})


def _trend(terms: list[str], table: pd.DataFrame, rows: int, rng: Rng) -> tuple[Array, list[str]]:
    """Add the terms' columns to the table. Return their effect, and the right side of the formula."""
    eta, written, count = _size(rng) * table["a"].to_numpy(), ["a"], len(table)
    for term in terms:
        if term in ("curve", "curves"):
            for name in [name for name in ("b", "c", "d")[: 1 if term == "curve" else 3] if name not in table]:
                table[name] = rng.normal(size=count)
                eta, written = eta + _size(rng) * np.sin(2 * table[name].to_numpy()), [*written, f"s({name})"]
        elif term in ("few groups", "many groups", "classes"):
            levels = max(rows // _ROWS_PER_GROUP, 26) if term == "many groups" else rng.integers(3, 10)
            name, member = term.split()[0], rng.permutation(count) % (3 if term == "classes" else levels)
            table[name], eta = [f"g{k}" for k in member], eta + _size(rng) * rng.normal(size=levels)[member]
            written.append(name if term == "classes" else f"(1 | {name})")
        elif term == "shrink":
            columns = rng.normal(size=(count, rng.integers(3, 15))) + rng.normal(size=(count, 1))
            names = [f"s{k}" for k in range(columns.shape[1])]
            table[names], written = columns, written + names
            eta = eta + _size(rng) * columns @ rng.normal(size=len(names)) / np.sqrt(2 * len(names))
        else:
            table[["f", "g"]] = rng.normal(size=(count, 2))
            eta, written = eta + _size(rng) * np.tanh(table["f"] * table["g"]).to_numpy(), [*written, "forest(f, g)"]
    return eta, written


def _option(option: str, table: pd.DataFrame, points: Array, rng: Rng) -> tuple[Array | float, dict[str, Any]]:
    """Return what an option's feature adds to the linear predictor, and the arguments that ask for it."""
    match option:
        case "varying":
            return 0.6 * _size(rng) * _field(points, rng) * table["a"].to_numpy(), {"varying": ["Intercept", "a"]}
        case "scales":
            return _size(rng) * _field(points, rng), {"scales": 2}
        case "kernel":
            return 0.0, {"kernel": [gn.Matern(1.5), "matern", "spherical", "gaussian"][rng.integers(4)]}
        case "along" | "time":
            stretched = np.column_stack([points, table["t"] * rng.uniform(0.02, 0.5)])
            return _size(rng) * _field(stretched, rng), {option: "t"}
        case "error_sd":
            table["error"] = rng.uniform(0, 0.3, len(table))
            return table["error"].to_numpy() * rng.normal(size=len(table)), {"error_sd": "error"}
        case "sampler":
            return 0.0, {"sampler": str(rng.choice(["collapsed", "response", "conjugate"]))}
    plain = {"anisotropic": {"anisotropic": True}, "no surface": {"varying": []}, "trend first": {"trend": "first"}}
    return 0.0, (plain | {"spread": {"spread": str(rng.choice(["local", "~ a"]))}}).get(option, {})


def _features(response: str, rng: Rng) -> tuple[list[str], str]:
    """Choose up to two further terms and an option that go with this response."""
    options = OPTIONS + GAUSSIAN_OPTIONS * (response in ADDITIVE[:3])
    option = str(rng.choice(options)) if rng.random() < (0.7 if response in ADDITIVE else 0.4) else ""
    terms = list(map(str, rng.choice(TERMS, rng.choice(3, p=[0.35, 0.45, 0.2]), replace=False)))
    refused = TERMS if option in ALONE else ["few groups", "many groups"] if option == "trend first" else []
    return [term for term in terms if term not in refused], option


def make_case(number: int) -> Case:
    rng = np.random.default_rng([32, number])
    rows, response = int(np.exp(rng.uniform(*np.log(PLOTS)))), RESPONSES[number % len(RESPONSES)]
    (terms, option), count, clustered = _features(response, rng), rows + HELD_OUT, rng.random() < 1 / 3
    points, visits = _places(count, clustered, rng), rng.integers(*_VISITS)
    table = pd.DataFrame({"a": rng.normal(size=count), "t": np.arange(count) % visits})
    if option == "time" or (option == "along" and rng.random() < 0.5):  # the places are visited again
        points = points[np.arange(count) // visits]
    (trend, written), (extra, arguments) = _trend(terms, table, rows, rng), _option(option, table, points, rng)
    signal = 0.0 if option == "no surface" else 1.5 * _size(rng, 0.25)
    eta = trend + extra + signal * _field(points, rng)
    units = 10.0 ** rng.choice([-6, 0, 0, 0, 9], 3)
    table["z"], left, family = _observe(response, eta, 1.0 if option == "error_sd" else units[0], rng)
    table["x"], table["y"], table["a"] = *(units[1] * (points + 3)).T, units[2] * table["a"]
    formula: Any = f"{left} ~ {' + '.join(written)}"
    if option == "two outcomes":
        table["other"], formula = _size(rng) * eta + rng.normal(size=count), [formula, "other ~ 1"]
    train, arguments = table[:rows].copy(), arguments | family | ({"shrink": True} if "shrink" in terms else {})
    if response == "censored":
        limit = train["z"].quantile(rng.uniform(0.1, 0.7))
        train["below"], train["z"], arguments["censored"] = train["z"] < limit, train["z"].clip(limit), "below"
        table["below"] = False
    words = [f"{rows} {'clustered ' * clustered}plots", response, *terms, option, "no signal" * (not signal)]
    words += [str(arguments[name]) for name in ("kernel", "sampler") if name in arguments]
    return Case(", ".join(filter(None, words)), train, table[rows:], arguments | {"formula": formula})


def run_case(number: int) -> dict[str, Any]:
    """Fit one case with every default. Coverage is by the randomised probability integral transform."""
    case, found = make_case(number), dict[str, Any](number=number)
    with warnings.catch_warnings(action="ignore"):
        try:
            fit, seconds = timed(
                lambda: gn.fit(data=case.train, crs="planar", threads=1, seed=1, **{"auto": False} | case.arguments)
            )
        except (gn.InputError, gn.ConvergenceError) as error:
            outcome = "refused" if isinstance(error, gn.InputError) else "unconverged"
            return found | {"outcome": outcome, "case": case.words, "message": str(error)}
        coverage = float((np.abs(fit._evaluation.checks(case.test)["pit"] - 0.5) <= 0.475).mean())
    found |= {"outcome": "passed" if coverage >= LEAST_COVERAGE else "undercovered", "case": case.words}
    return found | {"coverage": coverage, "seconds": seconds, "sweeps": fit._posterior.draws.sweeps_per_draw}


def sweep(options: Namespace) -> dict[str, Any]:
    """Run the cases, one on each core at a time."""
    results = []
    with ProcessPoolExecutor(options.threads) as pool:
        for found in pool.map(run_case, map(int, options.only or range(CASES))):
            print(found, file=sys.stderr)
            results.append(found)
    table = pd.DataFrame(results).set_index("number")
    return {
        "outcomes": table["outcome"].value_counts().to_dict(),
        "coverage": table["coverage"].agg(["mean", "min"]).to_dict(),
        "seconds": table["seconds"].quantile([0.5, 0.9, 1]).to_dict(),
        "the others": table[table["outcome"] != "passed"].drop(columns=["seconds", "sweeps"]).T.to_dict(),
    }
