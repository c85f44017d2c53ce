"""How well predictions match observations: scores on new data, and information criteria on the fitted data."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from geonngp._types import Array, Rng
from geonngp.inference.kriging._kriging import Kriging, Linear
from geonngp.inference.kriging._normal_mixture import summarise
from geonngp.model._observations import Observations
from geonngp.model.families import Family
from geonngp.model.families._counts import Counts
from geonngp.model.families._family import Theta
from geonngp.model.families._predictive import Simulator
from geonngp.model.transforms._fixed import BOUNDED, log_slope

REPLICATES = 2000  # of each count, from which its predictive distribution is read
_PAIRINGS = 4
_CHUNK_VALUES = 200_000

Chunks = Iterator[tuple[slice, Observations, Theta, Array, Array]]


class Observed(NamedTuple):
    """Rows of one outcome in one period, with its observation model."""

    points: Array
    rows: Observations
    family: Family
    theta: Theta

    @property
    def quantity(self) -> Linear:
        rows, outcome = self.rows, int(self.rows.outcome.max(initial=0))
        return Linear(rows.fixed, rows.varying, rows.offset, spread=rows.spread, groups=rows.groups, outcome=outcome)

    def theta_at(self, kriging: Kriging, part: slice) -> Theta:
        """Return θ for some rows. Under a spread, each has a noise of its own."""
        if kriging.spread is None:
            return self.theta
        return {**self.theta, "noise": self.theta["noise"] * kriging.widths(self.rows.spread[part]) ** 2}

    def walk(self, kriging: Kriging) -> Chunks:
        """Yield each chunk, its rows as columns, their θ, and η's means and variances."""
        for part, _, means, variances in kriging.walk(self.points, [self.quantity]):
            yield part, self.rows.take(part).as_columns(), self.theta_at(kriging, part), means, variances


def left_out_chunks(data: Observed, kriging: Kriging) -> Chunks:
    """Walk as `Observed.walk`, with each row's draws resampled so that they hold nothing of its own value."""
    for part, rows, theta, means, variances in data.walk(kriging):
        picks = _without_own_evidence(data.family.log_predictive(rows, means, variances, theta))
        places = np.arange(len(picks))[:, None]
        theta = {name: np.broadcast_to(values, picks.shape)[places, picks] for name, values in theta.items()}
        yield part, rows, theta, means[..., places, picks], variances[..., places, picks]


def normal_chunks(data: Observed, means: Array, variances: Array, replicates: int) -> Chunks:
    """Walk as `Observed.walk`, where η is one normal at each row. θ may be given by row."""
    step = max(_CHUNK_VALUES // replicates, 1)
    for part in (slice(start, start + step) for start in range(0, len(data.points), step)):
        theta = {name: values[part] if values.ndim > 1 else values for name, values in data.theta.items()}
        moments = means[..., part, None].copy(), variances[..., part, None].copy()
        yield part, data.rows.take(part).as_columns(), theta, *moments


def pointwise_scores(
    data: Observed, walk: Callable[[Observed], Chunks], level: float, scale: str, rng: Rng, replicates: int
) -> dict[str, Array]:
    """Score each observation, as `Distribution.scores` does."""
    table, levels, family = np.empty((6, len(data.points))), np.array([1 - level, 1 + level]) / 2, data.family
    rescale = family.rescaler(scale, data.theta)
    if rescale is not None and family.transform.name in ("sqrt", BOUNDED):  # all beyond an end comes back as that end
        top = family.transform.name == BOUNDED and data.rows.response >= np.pi / 2 - 1e-7
        censoring = np.select([data.rows.response == 0, top], [-1, 1], data.rows.censoring)
        data = data._replace(rows=data.rows._replace(censoring=censoring))
    for part, rows, theta, means, variances in walk(data):
        if family.normal and not (rescale or family.learnt or data.rows.censoring.any()):
            table[:, part] = _normal_scores(
                rows.response, means, variances + family.moments(rows, means, theta)[1], levels
            )
        else:
            table[:, part] = _simulated_scores(
                data._replace(rows=rows, theta=theta), means, variances, levels, scale, rescale, rng, replicates
            )
    observed = rescale(data.rows.response) if rescale else data.rows.response
    return dict(zip(("mean", "lower", "upper", "crps", "log_score", "pit"), table)) | {"observed": observed}


def _without_own_evidence(logs: Array) -> Array:
    """Resample the draws in inverse proportion to how well each predicts the observation (Li et al. 2016)."""
    weights, draws = softmax(-logs, axis=1), logs.shape[1]
    running = np.minimum(weights, 1 / np.sqrt(draws)).cumsum(axis=1)  # truncated, so that no draw dominates
    return np.array([np.searchsorted(row, (np.arange(draws) + 0.5) / draws * row[-1]) for row in running])


def _mean_absolute(mean: Array, variance: Array) -> Array:
    """Return E|N(mean, variance)|, averaged over the draws."""
    sd = np.sqrt(variance)
    return (mean * (2 * ndtr(mean / sd) - 1) + sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * (mean / sd) ** 2)).mean(axis=1)


def _normal_scores(y: Array, means: Array, variances: Array, levels: Array) -> list[Array]:
    mean, _, lower, upper, above = summarise(means, variances, levels, y).T
    shifts = np.arange(1, _PAIRINGS + 1) * means.shape[1] // (_PAIRINGS + 1)
    pairs = [_mean_absolute(means - np.roll(means, k, 1), variances + np.roll(variances, k, 1)) for k in shifts]
    crps = _mean_absolute(means - y, variances) - 0.5 * np.mean(pairs, axis=0)
    log_densities = -0.5 * ((y - means) ** 2 / variances + np.log(2 * np.pi * variances))
    return [mean, lower, upper, crps, np.log(means.shape[1]) - logsumexp(log_densities, axis=1), 1 - above]


def replicated(data: Observed, means: Array, variances: Array, rng: Rng, count: int) -> tuple[Array, Array]:
    """Simulate about ``count`` values of η for each row, and from them its response as (rows, replicates)."""
    shape = (*means.shape[:-2], -(-count // means.shape[-1]), *means.shape[-2:])
    etas = means[..., None, :, :] + np.sqrt(variances)[..., None, :, :] * rng.standard_normal(shape)
    return etas, data.family.draw(data.rows, etas, data.theta, rng).transpose(1, 0, 2).reshape(len(data.rows.site), -1)


def _simulated_scores(
    data: Observed,
    means: Array,
    variances: Array,
    levels: Array,
    scale: str,
    rescale: Simulator | None,
    rng: Rng,
    replicates: int,
) -> list[Array]:
    """Score by simulation.

    Beyond a row's detection limit all values count alike, so there the prediction is cut off at the limit.
    """
    (_, rows, family, theta), (etas, values) = data, replicated(data, means, variances, rng, replicates)
    y = rows.response
    limited = rows.censoring[:, 0] != 0
    values = np.sort(np.where(rows.censoring * (values - y) > 0, y, values), axis=1)
    pit = (values < y).mean(axis=1) + rng.random(len(y)) * (values == y).mean(axis=1)  # randomised, so uniform
    if rescale:
        values, y = rescale(values), rescale(y)
    if family.additive and scale == "model":
        mean = values.mean(axis=1) if family.learnt else means.mean(axis=1)
    else:
        mean = family.expected(rows, means, variances, theta).mean(axis=1)
    if family.is_binary(rows.trials):
        log_probability = np.log(np.maximum(np.where(y[:, 0] > 0, mean, 1 - mean), 1e-300))
    elif isinstance(family, Counts):
        log_probability = logsumexp(family.log_density(rows, etas, theta), axis=(0, 2)) - np.log(etas[:, 0].size)
    else:
        log_probability = logsumexp(family.log_predictive(rows, means, variances, theta), axis=1) - np.log(
            means.shape[-1]
        )
        log_probability -= np.where(limited, 0, log_slope(rescale, rows.response)[:, 0]) if rescale else 0
    size = values.shape[1]
    crps = np.abs(values - y).mean(axis=1) - values @ ((2 * np.arange(size) - size + 1) / (size * (size - 1)))
    bounds = np.quantile(values, levels, axis=1, method="inverted_cdf")
    return [np.where(limited, values.mean(axis=1), mean), *bounds, crps, -log_probability, pit]


def criteria_sums(kriging: Kriging, data: Observed) -> Array:
    """Return mean deviance, deviance at the mean, G, P and WAIC, conditional on the surfaces.

    They add over observations.
    """
    sums, family = np.zeros(5), data.family
    for _, rows, theta, eta, _ in data.walk(kriging):
        mean_theta = {name: values.mean(axis=-1, keepdims=True) for name, values in theta.items()}
        y = family.warp(rows, mean_theta) if family.additive else rows.response
        log_densities = family.log_density(rows, eta, theta)
        at_mean = family.log_density(rows, eta.mean(axis=-1, keepdims=True), mean_theta)
        means, variances = family.moments(rows, eta, theta)
        predictive = logsumexp(log_densities, axis=1) - np.log(eta.shape[-1]) - log_densities.var(axis=1, ddof=1)
        sums += [
            -2 * log_densities.mean(axis=1).sum(),
            -2 * at_mean.sum(),
            ((y[:, 0] - means.mean(axis=1)) ** 2).sum(),
            (means.var(axis=1) + variances.mean(axis=1)).sum(),
            -2 * predictive.sum(),
        ]
    return sums
