"""Simulation-based calibration: draw the truth from the prior, simulate, fit, and see where the truth ranks.

The data come from the dense Gaussian process, by code that the package does not share.
"""

import contextlib
import warnings
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

import geonngp as gn
from benchmarks.common import chosen
from geonngp._types import Array
from geonngp.inference._posterior import rows_of
from geonngp.model.formula._terms import Smooth
from geonngp.model.transforms._power import Power
from geonngp.nngp._precision import Precision

MODELS = ["gaussian", "svc", "binomial", "poisson", "negative_binomial"]
MODELS += ["boxcox", "student_t", "gamma", "beta", "tweedie", "hurdle", "censored"]
# Each has a term with a variance of its own, which is named so in the summary. The last is of counts.
PENALISED = {"curve": "s(b)", "shrink": "slopes", "groups": "crew", "many groups": "crew", "curve of counts": "s(b)"}
MODELS += list(PENALISED)
# Of 79 draws, the 2nd lowest and the 2nd highest enclose a further one with a chance of exactly 95%; with 95 draws the
# 2.5% and 97.5% points would cover only 93.75%. Every 4th draw gives 19, and so 20 ranks.
SITES, NEW, DRAWS, THINNING, BINS = 40, 10, 79, 4, 10
DATASETS = dict.fromkeys([*MODELS, "large"], 60) | {"gaussian": 200, "svc": 200, "beta": 300, "tweedie": 240}
FALSE_ALARMS = 0.01  # the chance that a correct sampler fails any of one model's checks
LARGE_SITES, LARGE_NEIGHBORS = 32_000, 4
FAULTS = {"broken": ("gaussian", (0.25, 0.1, 0.05)), "large, broken": ("large", (0.001, 0.0003, 0.0001))}


def _linear(points: Array, q: int, rng: np.random.Generator) -> tuple[Array, dict[str, float]]:
    """Both coefficients at each point, and the parameters that made them."""
    n, beta, phi = len(points), rng.normal(0, 0.7, 2), rng.uniform(2, 12, q)
    K = np.atleast_2d(stats.invwishart.rvs(q + 6, 3 * np.eye(q), random_state=rng))
    factors = np.array([np.linalg.cholesky(np.exp(-each * cdist(points, points))) @ rng.normal(size=n) for each in phi])
    truth = {"Intercept": beta[0], "a": beta[1]}
    for b, term in enumerate(["Intercept", "a"][:q]):
        truth |= {f"sigma2[{term}]": K[b, b], f"phi[{term}]": phi[b]}
    truth |= {"corr[Intercept,a]": K[0, 1] / np.sqrt(K[0, 0] * K[1, 1])} if q > 1 else {}
    return beta[:, None] + np.vstack([np.linalg.cholesky(K) @ factors, np.zeros((2 - q, n))]), truth


def _observe(model: str, eta: Array, rng: np.random.Generator) -> tuple[Array, dict[str, float], dict[str, Any]]:
    """The responses, the family's own parameters, and their priors."""
    scale = 0.15 if model == "beta" else 0.9
    spread, prior, mean = scale / rng.gamma(4), gn.InverseGamma(4, scale), np.exp(eta)
    noise, dispersion = ({"tau2": spread}, {"tau2": prior}), ({"dispersion": spread}, {"dispersion": prior})
    match model:
        case "binomial":
            return rng.binomial(4, special.expit(eta)), {}, {}
        case "poisson" | "curve of counts":
            return rng.poisson(2 * mean), {}, {}
        case "negative_binomial":
            return rng.negative_binomial(1 / spread, 1 / (1 + 2 * spread * mean)), *dispersion
        case "gamma":
            return rng.gamma(1 / spread, spread * mean), *dispersion
        case "student_t":
            df = rng.uniform(2, 10)
            y = eta + np.sqrt(spread) * rng.standard_t(df, len(eta))
            return y, noise[0] | {"df": df}, noise[1] | {"df": gn.Uniform(2, 10)}
        case "boxcox":
            power = rng.uniform(-0.3, 0.5)
            y = special.inv_boxcox(rng.normal(eta, np.sqrt(spread)), power)
            return y, noise[0] | {"lambda": power}, noise[1] | {"lambda_": gn.Uniform(-0.3, 0.5)}
        case "tweedie":
            p = rng.uniform(1.2, 1.8)
            lumps = rng.poisson(mean ** (2 - p) / (spread * (2 - p)))
            y = rng.gamma(lumps * (2 - p) / (p - 1), spread * (p - 1) * mean ** (p - 1))
            return y, dispersion[0] | {"power": p}, dispersion[1] | {"power": gn.Uniform(1.2, 1.8)}
        case "beta":
            odds, share = rng.lognormal(-2, 2.5, 2), special.expit(eta)
            zero, one = rng.random((2, len(eta))) < [odds[0] / (odds[0] + mean), odds[1] / (odds[1] + 1 / mean)]
            y = np.where(zero, 0, np.where(one, 1, rng.beta(share / spread, (1 - share) / spread)))
            return y, dispersion[0] | {"odds_zero": odds[0], "odds_one": odds[1]}, dispersion[1]
    return rng.normal(eta, np.sqrt(spread)), *noise


def _penalised(model: str, a: Array, slope: float, rng: np.random.Generator) -> tuple[Array, float, pd.DataFrame, str]:
    """Return what the term adds to η, its variance, its columns, and how it is written. The prior lets it vanish."""
    n, variance = len(a), rng.gamma(0.5, 0.5)
    table, effects = (
        pd.DataFrame(rng.normal(size=(n, 3)), columns=["b", "c", "d"]),
        np.sqrt(variance) * rng.normal(size=n),
    )
    if model == "shrink":  # the slope of a is among them
        columns = np.column_stack([a, table])
        return columns / columns[:SITES].std(axis=0) @ effects[:4] - slope * a, variance, table, "b + c + d"
    if PENALISED[model] == "crew":
        crew = np.arange(n) % (5 if model == "groups" else 26)
        return effects[crew], variance, table.assign(crew=crew), "(1 | crew)"
    term = Smooth("s(b)", [])
    basis = term.design({"b": table["b"].to_numpy()}, term.learn({"b": table["b"].to_numpy()[:SITES]}, None)[1], n)
    return basis @ np.append(rng.normal(0, 0.7), effects[: basis.shape[1] - 1]), variance, table, "s(b)"


def _usable(model: str, y: Array) -> bool:
    """A choice of data sets that looks only at what is fitted leaves the ranks uniform."""
    least = {"beta": [y == 0, y == 1], "hurdle": [y == 0], "censored": [y < 0]}.get(model, [])
    plenty = {"beta": (y > 0) & (y < 1), "hurdle": y > 0, "censored": y > 0, "tweedie": y > 0}.get(model, y == y)
    return bool(np.isfinite(y).all() and all(each.any() for each in least) and plenty.sum() >= 6)


def _simulate(model: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float], dict[str, Any]]:
    n, q = SITES + NEW, 1 + (model == "svc")
    points, design = rng.random((n, 2)), np.column_stack([np.ones(n), rng.normal(size=n)])
    surfaces, truth = _linear(points, q, rng)
    eta, more, terms = (design * surfaces.T).sum(axis=1), pd.DataFrame(), "a"
    if model in PENALISED:
        added, truth[f"sigma2[{PENALISED[model]}]"], more, written = _penalised(model, design[:, 1], truth["a"], rng)
        eta, terms = eta + added, f"a + {written}"
        truth = {name: value for name, value in truth.items() if (name, model) != ("a", "shrink")}
    y, own, priors = _observe(model, eta, rng)
    priors |= {"sigma2": {PENALISED[model]: gn.Gamma(0.5, 2.0)}} if model in PENALISED else {}
    truth |= own
    if model == "hurdle":
        logits, presence = _linear(points, q, rng)
        y = np.exp(y) * (rng.random(n) < special.expit((design * logits.T).sum(axis=1)))
        truth = {f"amount:{k}": v for k, v in truth.items()} | {f"presence:{k}": v for k, v in presence.items()}
    if not _usable(model, y[:SITES]):
        return _simulate(model, rng)
    priors |= {"beta": gn.Normal(0, 0.7), "K": gn.InverseWishart(q + 6, 3), "phi": gn.Uniform(2, 12)}
    options = {"varying": ["Intercept", "a"][:q], "priors": gn.Priors(**priors), "standardize": False}
    options |= {"formula": {"boxcox": "boxcox(z) ~ a", "hurdle": "log(z) ~ a"}.get(model, f"z ~ {terms}")}
    family = "poisson" if model == "curve of counts" else model
    options |= {"family": "gaussian" if family in ("svc", "boxcox", "censored", *PENALISED) else family}
    options |= {"shrink": model == "shrink"}
    options |= {"binomial": {"trials": 4}, "censored": {"censored": "below"}}.get(model, {})
    options |= {"offset": float(np.log(2))} if family in ("poisson", "negative_binomial") else {}
    below = (y < 0) & (np.arange(n) < SITES) & (model == "censored")
    columns = {"x": points[:, 0], "y": points[:, 1], "a": design[:, 1], "z": np.where(below, 0, y), "below": below}
    return pd.DataFrame(columns | {"true_Intercept": surfaces[0], "true_a": surfaces[1]}).join(more), truth, options


def _ranks(fit: gn.Fit, truth: dict[str, float]) -> tuple[dict[str, int], dict[str, float]]:
    draws = {name: values[0, :DRAWS] for name, values in rows_of(fit.posterior)}
    ranks = {name: int((draws[name][THINNING - 1 :: THINNING] < value).sum()) for name, value in truth.items()}
    covered = [2 <= (draws[name] < value).sum() <= DRAWS - 2 for name, value in truth.items()]
    return ranks, {"parameters": float(np.mean(covered))}


def _one(model: str, seed: int) -> tuple[dict[str, int], dict[str, float]]:
    table, truth, options = _simulate(model, np.random.default_rng([MODELS.index(model), seed]))
    # A prior cannot depend on the data, so the power is taken about 1 and not about their geometric mean.
    about_one = mock.patch.object(Power, "of", lambda *_: Power(False, 0.0, 0.0, (30.0, 30.0), power=np.full(1, 0.1)))
    with (
        about_one,
        mock.patch("geonngp.model.formula._terms._MOST_CELLS", 0),
    ):  # many groups are sites, as in large data
        fit = gn.fit(data=table[:SITES], crs="planar", draws=DRAWS, chains=1, seed=seed, **options)
    stem = "amount_coef" if model == "hurdle" else "coef"
    (ranks, covered), found = _ranks(fit, truth), fit.predict(table)
    bands = [
        table[f"true_{term}"].between(found[f"{stem}_{term}_lower"], found[f"{stem}_{term}_upper"])
        for term in options["varying"]
    ]
    covered["surfaces"] = np.mean(bands)
    covered["new observations"] = (np.abs(fit._evaluation.checks(table[SITES:])["pit"] - 0.5) < 0.475).mean()
    return ranks, covered


def _one_large(seed: int) -> tuple[dict[str, int], dict[str, float]]:
    """With many sites, where the posterior is narrow and a small fault shows.

    The dense process is out of reach, so the surface comes from `gn.NNGP`, which the tests hold to dense algebra.
    """
    rng = np.random.default_rng([5, seed])
    points, a = rng.random((LARGE_SITES, 2)), rng.normal(size=LARGE_SITES)
    beta, phi, (variance, noise) = rng.normal(0, 0.7, 2), rng.uniform(10, 40), 2 / rng.gamma(5, size=2)
    surface = beta[0] + gn.NNGP(points, phi=phi, sigma2=variance, neighbors=LARGE_NEIGHBORS).simulate(seed=seed)
    z = surface + beta[1] * a + np.sqrt(noise) * rng.normal(size=LARGE_SITES)
    table, spread = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "a": a, "z": z}), gn.InverseGamma(5, 2)
    priors = gn.Priors(beta=gn.Normal(0, 0.7), phi=gn.Uniform(10, 40), sigma2=spread, tau2=spread)
    fit = gn.fit("z ~ a", table, crs="planar", neighbors=LARGE_NEIGHBORS, priors=priors, draws=100, seed=seed)
    truth = {"Intercept": beta[0], "a": beta[1], "tau2": noise, "sigma2[Intercept]": variance, "phi[Intercept]": phi}
    ranks, covered = _ranks(fit, truth)
    # At a site, a map's limits are quantiles of these 200 draws alone, and so enclose a further one 94.5% of the time.
    # Of 199, the 5th lowest and the 5th highest do so exactly 95% of the time.
    drawn = fit.sample(table[:200].assign(a=0.0), 199, target="mean", neighbors=LARGE_NEIGHBORS).to_numpy()
    return ranks, covered | {"surfaces": pd.Series((drawn < surface[:200]).sum(axis=0)).between(5, 194).mean()}


@contextlib.contextmanager
def planted(fault: float) -> Iterator[None]:
    """The prior's log-determinant is too large by that share, as a slip in a kernel might make it."""
    right = Precision.half_log_determinant
    with mock.patch.object(Precision, "half_log_determinant", lambda self: (1 + fault) * right(self)):
        yield


def calibrate(model: str, datasets: int = 200, fault: float = 0.0) -> dict[str, Any]:
    one = _one_large if model == "large" else partial(_one, model)
    with warnings.catch_warnings(action="ignore"), planted(fault):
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


def _tail_error(seed: int) -> float:
    """Return the error of the 2.5% point of the log of a surface's variance, in posterior sds, under default priors."""
    table = _simulate("gaussian", np.random.default_rng([99, seed]))[0][:SITES]
    fit = gn.fit("z ~ a", table, crs="planar", neighbors=SITES - 1, seed=seed)
    points, both = table[["x", "y"]].to_numpy(), np.column_stack([np.ones(SITES), table["a"], table["z"]])
    distances, scale = cdist(points, points), np.sqrt(np.linalg.lstsq(both[:, :2], both[:, 2])[1][0] / (SITES - 2))
    extent = 2 * np.linalg.norm(points - points.mean(axis=0), axis=1).max()
    short = min(3 * np.median(np.sort(distances)[:, 1]), 0.2 * extent)
    # The prior, as the manual states it: both sds and the decay are exponential.
    nugget, sd, phi = (-np.log(stats.qmc.Sobol(3, seed=0).random(2**14)) * [0.6 * scale, 0.6 * scale, 1 / short]).T
    covariances = sd[:, None, None] ** 2 * np.exp(-phi[:, None, None] * distances)
    covariances += nugget[:, None, None] ** 2 * np.eye(SITES)
    gram = both.T @ np.linalg.solve(covariances, both[None])
    inner = np.linalg.slogdet(gram[:, :2, :2])[1]
    logs = np.linalg.slogdet(covariances)[1] + inner + np.exp(np.linalg.slogdet(gram)[1] - inner)
    weights, values = special.softmax(-logs / 2), 2 * np.log(sd)
    exact = np.quantile(values, 0.025, weights=weights, method="inverted_cdf")
    found = np.log(fit.summary().loc["sigma2[Intercept]", "q2.5"])
    return (found - exact) / np.sqrt(np.cov(values, aweights=weights))


def lower_tail(datasets: int = 200) -> dict[str, Any]:
    """Compare that point with quadrature on many small data sets. Ranks alone would hardly show an error there."""
    with warnings.catch_warnings(action="ignore"):
        errors = np.array([_tail_error(seed) for seed in range(datasets)])
    error = float(stats.sem(errors))
    return {
        "mean error in sds": errors.mean(),
        "its standard error": error,
        "calibrated": abs(errors.mean()) < 3 * error,
    }


def everything(options: Namespace) -> dict[str, Any]:
    results = {model: calibrate(model, DATASETS[model]) for model in chosen(options, DATASETS)}
    results |= {name: lower_tail() for name in chosen(options, ["lower tail"])}
    for name in chosen(options, FAULTS):
        model, faults = FAULTS[name]
        for fault in faults:  # down to the first that is missed
            results[f"{name} by {fault:.2%}"] = found = calibrate(model, 60, fault)
            if found["calibrated"]:
                break
    return results
