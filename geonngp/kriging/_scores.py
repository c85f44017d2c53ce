"""How well predictions match observations: scores on new data, and information criteria on the fitted data."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from geonngp._types import Array, Rng
from geonngp.kriging._mixture import summarise
from geonngp.kriging._predictor import Linear, Predictor
from geonngp.kriging._transforms import normal_average
from geonngp.sampling._families import Family

_REPLICATES = 2000  # of each count, from which its predictive distribution is read
_PAIRINGS = 4


class Observed(NamedTuple):
    points: Array
    quantity: Linear  # the linear predictor, without noise
    response: Array
    trials: Array
    error_variance: Array
    spread: Array  # (draws,): the nugget or the dispersion


def pointwise_scores(predictor: Predictor, family: Family, data: Observed, level: float, rng: Rng) -> dict[str, Array]:
    """For each observation: mean, lower, upper, crps, log_score, and pit, its predictive distribution function."""
    table, levels = np.empty((6, len(data.points))), np.array([1 - level, 1 + level]) / 2
    for rows, _, means, variances in predictor.walk(data.points, [data.quantity]):
        y, trials, spread = (
            data.response[rows, None],
            data.trials[rows, None],
            data.spread + data.error_variance[rows, None],
        )
        if predictor.leave_out:
            picks = _without_own_evidence(family, y, trials, spread, means, variances)
            means, variances, spread = (np.take_along_axis(part, picks, axis=1) for part in (means, variances, spread))
        if family.link == "identity":
            table[:, rows] = _normal_scores(y, means, variances + spread, levels)
        else:
            table[:, rows] = _count_scores(family, y, trials, spread, means, variances, levels, rng)
    return dict(zip(("mean", "lower", "upper", "crps", "log_score", "pit"), table))


def _without_own_evidence(
    family: Family, y: Array, trials: Array, spread: Array, means: Array, variances: Array
) -> Array:
    """Resample the draws in inverse proportion to how well each predicts the observation (Li et al. 2016)."""
    if family.link == "identity":
        logs = family.log_kernel(y, means, trials, variances + spread)
    else:
        constant = family.log_constant(y, trials)
        chances = normal_average(
            lambda eta: np.exp(family.log_kernel(y, eta, trials, spread) + constant), means, variances
        )
        logs = np.log(np.maximum(chances, 1e-300))
    weights, draws = softmax(-logs, axis=1), means.shape[1]
    running = np.minimum(weights, 1 / np.sqrt(draws)).cumsum(axis=1)  # truncated, so that no draw dominates
    return np.array([np.searchsorted(row, (np.arange(draws) + 0.5) / draws * row[-1]) for row in running])


def _mean_absolute(mean: Array, variance: Array) -> Array:
    """E|N(mean, variance)|, averaged over the draws."""
    sd = np.sqrt(variance)
    return (mean * (2 * ndtr(mean / sd) - 1) + sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * (mean / sd) ** 2)).mean(axis=1)


def _normal_scores(y: Array, means: Array, variances: Array, levels: Array) -> list[Array]:
    mean, _, lower, upper, above = summarise(means, variances, levels, y).T
    shifts = np.arange(1, _PAIRINGS + 1) * means.shape[1] // (_PAIRINGS + 1)
    pairs = [_mean_absolute(means - np.roll(means, k, 1), variances + np.roll(variances, k, 1)) for k in shifts]
    crps = _mean_absolute(means - y, variances) - 0.5 * np.mean(pairs, axis=0)
    log_densities = -0.5 * ((y - means) ** 2 / variances + np.log(2 * np.pi * variances))
    return [mean, lower, upper, crps, np.log(means.shape[1]) - logsumexp(log_densities, axis=1), 1 - above]


def _count_scores(
    family: Family, y: Array, trials: Array, spread: Array, means: Array, variances: Array, levels: Array, rng: Rng
) -> list[Array]:
    mean = normal_average(lambda eta: family.moments(eta, trials, spread)[0], means, variances).mean(axis=1)
    etas = means + np.sqrt(variances) * rng.standard_normal((-(-_REPLICATES // means.shape[1]), *means.shape))
    if trials.max() == 1 and family.has_trials:
        log_chance = np.log(np.maximum(np.where(y[:, 0] > 0, mean, 1 - mean), 1e-300))
    else:
        log_densities = family.log_kernel(y, etas, trials, spread) + family.log_constant(y, trials)
        log_chance = logsumexp(log_densities, axis=(0, 2)) - np.log(etas[:, 0].size)
    counts = np.sort(np.hstack(list(family.draw(etas, trials, spread, rng))), axis=1)
    size = counts.shape[1]
    crps = np.abs(counts - y).mean(axis=1) - counts @ ((2 * np.arange(size) - size + 1) / (size * (size - 1)))
    pit = (counts < y).mean(axis=1) + rng.random(len(y)) * (counts == y).mean(axis=1)  # randomised, so uniform
    return [mean, *np.quantile(counts, levels, axis=1, method="inverted_cdf"), crps, -log_chance, pit]


def summarise_scores(y: Array, pointwise: dict[str, Array], level: float, binary: bool) -> dict[str, float]:
    errors, lower, upper = y - pointwise["mean"], pointwise["lower"], pointwise["upper"]
    if binary:
        scores = {"auc": _auc(y > 0, pointwise["mean"]), "brier": np.mean(errors**2)}
    else:
        misses = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
        scores = {
            "rmse": np.sqrt(np.mean(errors**2)),
            "mae": np.mean(np.abs(errors)),
            "crps": np.mean(pointwise["crps"]),
            "interval_score": np.mean(upper - lower + 2 / (1 - level) * misses),
            "coverage": np.mean(misses == 0),
            "ci_width": np.mean(upper - lower),
        }
    scores["log_score"] = np.mean(pointwise["log_score"])
    return {"n": len(y)} | {name: float(value) for name, value in scores.items()}


def _auc(present: Array, chance: Array) -> float:
    if present.all() or not present.any():
        return float("nan")
    absent = np.sort(chance[~present])
    ranks = np.searchsorted(absent, chance[present], "left") + np.searchsorted(absent, chance[present], "right")
    return float(ranks.mean() / (2 * len(absent)))


def criteria_sums(predictor: Predictor, family: Family, data: Observed) -> Array:
    """Mean deviance, deviance at the mean, G, P and WAIC, conditional on the surfaces. They add over observations."""
    sums = np.zeros(5)
    for rows, _, eta, _ in predictor.walk(data.points, [data.quantity]):
        y, trials, errors = (part[rows, None] for part in (data.response, data.trials, data.error_variance))
        constant = family.log_constant(y, trials)
        log_densities = family.log_kernel(y, eta, trials, data.spread + errors) + constant
        at_mean = family.log_kernel(y, eta.mean(axis=1, keepdims=True), trials, data.spread.mean() + errors) + constant
        means, variances = family.moments(eta, trials, data.spread + errors)
        predictive = logsumexp(log_densities, axis=1) - np.log(eta.shape[1]) - log_densities.var(axis=1, ddof=1)
        sums += [
            -2 * log_densities.mean(axis=1).sum(),
            -2 * at_mean.sum(),
            ((y[:, 0] - means.mean(axis=1)) ** 2).sum(),
            (means.var(axis=1) + variances.mean(axis=1)).sum(),
            -2 * predictive.sum(),
        ]
    return sums
