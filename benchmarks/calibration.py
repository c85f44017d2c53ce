"""Simulation-based calibration: draw the truth from the prior, simulate, fit, and see where the truth ranks.

The data come from the dense Gaussian process, by code that the package does not share.
"""

import contextlib
import warnings
from argparse import Namespace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

import geonngp as gn
from benchmarks.common import chosen
from geonngp.fitting._posterior import rows_of
from geonngp.process._precision import Precision

MODELS = ["gaussian", "svc", "binomial", "poisson", "negative_binomial"]
# Of 79 draws, the 2nd lowest and the 2nd highest enclose a further one with a chance of exactly 95%; with 95 draws the
# 2.5% and 97.5% points would cover only 93.75%. Every 4th draw gives 19, and so 20 ranks.
SITES, NEW, DRAWS, THINNING, BINS = 40, 10, 79, 4, 10
FALSE_ALARMS = 0.01  # the chance that a correct sampler fails any of one model's checks
LARGE_SITES, LARGE_NEIGHBORS = 24_000, 4  # the fewest sites that have a coarse warm-up
FAULTS = {"broken": ("gaussian", (0.25, 0.1, 0.05)), "large, broken": ("large", (0.001, 0.0003, 0.0001))}


def _simulate(model: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float], dict[str, Any]]:
    n, terms = SITES + NEW, ["Intercept", "a"][: 1 + (model == "svc")]
    points, design, q = rng.random((n, 2)), np.column_stack([np.ones(n), rng.normal(size=n)]), len(terms)
    beta, phi, spread = rng.normal(0, 0.7, 2), rng.uniform(2, 12, q), 1 / rng.gamma(4, 1 / 0.9)
    K = np.atleast_2d(stats.invwishart.rvs(q + 6, 3 * np.eye(q), random_state=rng))
    factors = np.array([np.linalg.cholesky(np.exp(-each * cdist(points, points))) @ rng.normal(size=n) for each in phi])
    surfaces = beta[:, None] + np.vstack([np.linalg.cholesky(K) @ factors, np.zeros((2 - q, n))])
    eta, family = (design * surfaces.T).sum(axis=1), "gaussian" if model == "svc" else model
    y = {
        "gaussian": lambda: rng.normal(eta, np.sqrt(spread)),
        "binomial": lambda: rng.binomial(4, special.expit(eta)),
        "poisson": lambda: rng.poisson(2 * np.exp(eta)),
        "negative_binomial": lambda: rng.negative_binomial(1 / spread, 1 / (1 + 2 * spread * np.exp(eta))),
    }[family]()
    spread_name = {"gaussian": "tau2", "negative_binomial": "dispersion"}.get(family)
    truth = {"Intercept": beta[0], "a": beta[1]} | ({spread_name: spread} if spread_name else {})
    for b, term in enumerate(terms):
        truth |= {f"sigma2[{term}]": K[b, b], f"phi[{term}]": phi[b]}
    truth |= {"corr[Intercept,a]": K[0, 1] / np.sqrt(K[0, 0] * K[1, 1])} if q > 1 else {}
    priors = {"beta": gn.Normal(0, 0.7), "K": gn.InverseWishart(q + 6, 3), "phi": gn.Uniform(2, 12)}
    priors |= {spread_name: gn.InverseGamma(4, 0.9)} if spread_name else {}
    options = {"family": family, "varying": terms, "priors": gn.Priors(**priors), "standardize": False}
    options |= {"gaussian": {}, "binomial": {"trials": 4}}.get(family, {"offset": float(np.log(2))})
    columns = {
        "x": points[:, 0],
        "y": points[:, 1],
        "a": design[:, 1],
        "z": y,
        "true_Intercept": surfaces[0],
        "true_a": surfaces[1],
    }
    return pd.DataFrame(columns), truth, options


def _ranks(fit: gn.Fit, truth: dict[str, float]) -> tuple[dict[str, int], dict[str, float]]:
    draws = {name: values[0, :DRAWS] for name, values in rows_of(fit.posterior)}
    ranks = {name: int((draws[name][THINNING - 1 :: THINNING] < value).sum()) for name, value in truth.items()}
    covered = [2 <= (draws[name] < value).sum() <= DRAWS - 2 for name, value in truth.items()]
    return ranks, {"parameters": float(np.mean(covered))}


def _one(model: str, seed: int) -> tuple[dict[str, int], dict[str, float]]:
    table, truth, options = _simulate(model, np.random.default_rng([MODELS.index(model), seed]))
    fit = gn.fit("z ~ a", table[:SITES], crs="planar", draws=DRAWS, chains=1, seed=seed, **options)
    (ranks, covered), found = _ranks(fit, truth), fit.predict(table)
    bands = [
        table[f"true_{term}"].between(found[f"coef_{term}_lower"], found[f"coef_{term}_upper"])
        for term in options["varying"]
    ]
    covered["surfaces"] = np.mean(bands)
    covered["new observations"] = (np.abs(fit._assessment.checks(table[SITES:])["pit"] - 0.5) < 0.475).mean()
    return ranks, covered


def _one_large(seed: int) -> tuple[dict[str, int], dict[str, float]]:
    """On the path that large data take: a coarse warm-up and independent proposals, and for every fourth a rerun.

    The dense process is out of reach, so the surface comes from `gn.NNGP`, which the tests hold to dense algebra.
    """
    rng = np.random.default_rng([len(MODELS), seed])
    points, a = rng.random((LARGE_SITES, 2)), rng.normal(size=LARGE_SITES)
    beta, phi, (variance, noise) = rng.normal(0, 0.7, 2), rng.uniform(10, 40), 2 / rng.gamma(5, size=2)
    surface = beta[0] + gn.NNGP(points, phi=phi, sigma2=variance, neighbors=LARGE_NEIGHBORS).simulate(seed=seed)
    z = surface + beta[1] * a + np.sqrt(noise) * rng.normal(size=LARGE_SITES)
    table, spread = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "a": a, "z": z}), gn.InverseGamma(5, 2)
    priors = gn.Priors(beta=gn.Normal(0, 0.7), phi=gn.Uniform(10, 40), sigma2=spread, tau2=spread)
    stuck = mock.patch("geonngp.sampling._schedule.tail_autocorrelation_time", lambda _: np.inf)
    with stuck if seed % 4 == 0 else contextlib.nullcontext():
        fit = gn.fit("z ~ a", table, crs="planar", neighbors=LARGE_NEIGHBORS, priors=priors, draws=100, seed=seed)
    truth = {"Intercept": beta[0], "a": beta[1], "tau2": noise, "sigma2[Intercept]": variance, "phi[Intercept]": phi}
    ranks, covered = _ranks(fit, truth)
    bands = fit.predict(table[:200], layers=["coef_Intercept_lower", "coef_Intercept_upper"], neighbors=LARGE_NEIGHBORS)
    return ranks, covered | {"surfaces": pd.Series(surface[:200]).between(bands.iloc[:, 0], bands.iloc[:, 1]).mean()}


def calibrate(model: str, datasets: int = 200, fault: float = 0.0) -> dict[str, Any]:
    """``fault`` makes the prior's log-determinant too large by that share, as a slip in a kernel might."""
    right, one = Precision.half_log_determinant, _one_large if model == "large" else partial(_one, model)
    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch.object(Precision, "half_log_determinant", lambda self: (1 + fault) * right(self)),
    ):
        ranks, covered = map(pd.DataFrame, zip(*map(one, range(datasets))))
    uniform = ranks.apply(lambda column: stats.chisquare(np.bincount(column // 2, minlength=BINS)).pvalue)
    at_level = covered.apply(lambda column: stats.ttest_1samp(column, 0.95).pvalue)
    least = FALSE_ALARMS / (len(uniform) + len(at_level))
    verdict = bool(uniform.min() > least and at_level.min() > least)
    return {
        "datasets": datasets,
        "p of uniform ranks": uniform.to_dict(),
        "95% coverage": covered.mean().to_dict(),
        "calibrated": verdict,
    }


def everything(options: Namespace) -> dict[str, Any]:
    results = {
        model: calibrate(model, 200 if model in MODELS[:2] else 60) for model in chosen(options, [*MODELS, "large"])
    }
    for name in chosen(options, FAULTS):
        model, faults = FAULTS[name]
        for fault in faults:  # down to the first that is missed
            results[f"{name} by {fault:.2%}"] = found = calibrate(model, 60, fault)
            if found["calibrated"]:
                break
    return results
