"""Learnt powers, the families of amounts and detection limits, against a dense sampler of the textbook's likelihood."""

import numpy as np
import oracles
import pytest
from scipy import special, stats

import geonngp as gn

N, WIDE = 16, gn.LogNormal(-1, 0.5)
TABLE = oracles.simulate(N, 7)
ETA, RNG = (0.5 * TABLE["a"] + 0.6 * TABLE["w"]).to_numpy(), np.random.default_rng(0)
NORMAL = RNG.normal(ETA, 0.6)
AMOUNTS, SHARES = np.exp(NORMAL), np.r_[0, 0, 1, special.expit(2 * NORMAL[3:])]
CATCHES = np.where(np.arange(N) % 3, AMOUNTS, 0)
SIDES = np.r_[-1, -1, -1, -1, -1, -1, 1, 1, np.zeros(N - 8)]
CELLS = [f"{'<' * int(side < 0)}{'>' * int(side > 0)}{value}" for side, value in zip(SIDES, NORMAL)]


def normal(y, eta, variance):
    return -0.5 * ((y - eta) ** 2 / variance + np.log(variance))


def between(low, high):
    return lambda score: low + (high - low) * special.ndtr(score)


def boxcox(eta, noise, power):
    relative = AMOUNTS / stats.gmean(AMOUNTS)
    return normal(special.boxcox(relative, power), eta, noise) + (power - 1) * np.log(relative)


def student(eta, noise, df):
    y = np.r_[NORMAL[0] + 5, NORMAL[1:]]
    height = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - 0.5 * np.log(df * noise)
    return height - (df + 1) / 2 * np.log1p((y - eta) ** 2 / (df * noise))


def gamma(eta, spread):
    return (np.log(AMOUNTS / spread) - eta - AMOUNTS * np.exp(-eta)) / spread - special.gammaln(1 / spread)


def beta(eta, spread, zero_odds, one_odds):
    zero, one = 1 / (1 + np.exp(eta) / zero_odds), 1 / (1 + np.exp(-eta) / one_odds)
    a, b, y = special.expit(eta) / spread, special.expit(-eta) / spread, SHARES.clip(1e-9, 1 - 1e-9)
    inside = np.log1p(-one) + (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)
    return np.where(SHARES == 0, np.log(zero), np.log1p(-zero) + np.where(SHARES == 1, np.log(one), inside))


def tweedie(eta, spread, p):
    rate, scale = np.exp((2 - p) * eta) / (spread * (2 - p)), spread * (p - 1) * np.exp((p - 1) * eta)
    lumps, y, shape = np.arange(1, 46)[:, None, None], np.where(CATCHES > 0, CATCHES, 1), (2 - p) / (p - 1)
    terms = (
        lumps * (np.log(rate) + shape * np.log(y / scale)) - special.gammaln(lumps + 1) - special.gammaln(lumps * shape)
    )
    return np.where(CATCHES > 0, np.log(np.exp(terms).sum(axis=0)) - y / scale, 0) - rate


def censored(eta, noise):
    return np.where(SIDES, special.log_ndtr(SIDES * (eta - NORMAL) / np.sqrt(noise)), normal(NORMAL, eta, noise))


def odds(score):
    return np.exp(-2 + 2.5 * score)


CASES = {  # formula, response, family, likelihood, its further parameters from standard normals, and their priors
    "boxcox": ("boxcox(z)", AMOUNTS, "gaussian", boxcox, {"lambda": between(-1, 1)}, {"lambda_": gn.Uniform(-1, 1)}),
    "student_t": (
        "z",
        np.r_[NORMAL[0] + 5, NORMAL[1:]],
        "student_t",
        student,
        {"df": between(2, 9)},
        {"df": gn.Uniform(2, 9)},
    ),
    "gamma": ("z", AMOUNTS, "gamma", gamma, {}, {}),
    "beta": ("z", SHARES, "beta", beta, {"odds_zero": odds, "odds_one": odds}, {}),
    "tweedie": ("z", CATCHES, "tweedie", tweedie, {"power": between(1.2, 1.8)}, {"power": gn.Uniform(1.2, 1.8)}),
    "censored": ("z", CELLS, "gaussian", censored, {}, {}),
}


def dense(likelihood, own=None, **effort):
    own = own or {}
    draws = oracles.glm_posterior(
        TABLE[["x", "y"]].to_numpy(),
        np.column_stack([np.ones(N), TABLE["a"]]),
        lambda eta, spread, *scores: likelihood(eta, spread, *(f(s) for f, s in zip(own.values(), scores))),
        0,
        extra=len(own),
        **effort,
    )
    return draws | {"tau2": draws["dispersion"]} | {name: f(s) for (name, f), s in zip(own.items(), draws["extra"])}


def fitted(left, response, family, priors):
    priors |= {"dispersion" if family in ("gamma", "beta", "tweedie") else "tau2": WIDE}
    priors = gn.Priors(beta=gn.Normal(0, 1), sigma2=WIDE, phi=gn.Fixed(5.0), **priors)
    table = TABLE.assign(z=response)
    return gn.fit(f"{left} ~ a", table, crs="planar", family=family, priors=priors, neighbors=N - 1, draws=1000, seed=1)


def on_log_scale(summary, draws, names):
    """A long tail's quantile is too unsure to compare in standard deviations."""
    summary.loc[names, ["q2.5", "q50", "q97.5"]] = np.log(summary.loc[names, ["q2.5", "q50", "q97.5"]])
    return summary, draws | {name: np.log(draws[name]) for name in names}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow) if name in ("gamma", "beta") else name for name in CASES]
)
def test_each_response_agrees_with_a_dense_sampler(name):
    left, response, family, likelihood, own, priors = CASES[name]
    summary = fitted(left, response, family, dict(priors)).summary()
    positive = [row for row in summary.index if row.startswith(("sigma2", "tau2", "dispersion", "odds"))]
    assert set(own) <= set(summary.index)
    oracles.assert_same_posterior(*on_log_scale(summary, dense(likelihood, own), positive))


def test_each_part_of_a_hurdle_agrees_with_a_dense_sampler():
    summary, present = fitted("log(z)", CATCHES, "hurdle", {}).summary(), CATCHES > 0
    likelihoods = {
        "presence:": lambda eta, _: present * eta - np.logaddexp(0, eta),
        "amount:": lambda eta, noise: present * normal(NORMAL, eta, noise),
    }
    for prefix, likelihood in likelihoods.items():
        own = summary[summary.index.str.startswith(prefix)].rename(lambda row: row.partition(":")[2])
        positive = [row for row in own.index if row.startswith(("sigma2", "tau2"))]
        oracles.assert_same_posterior(*on_log_scale(own, dense(likelihood), positive))
