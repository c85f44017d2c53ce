"""The ceiling on a Tweedie's mean.

One surface explains both the zeros and the amounts. Empty regions need it to go far down, so its variance is large. But
a normal goes as far up, where no real stock does, and the exponential of that tail inflates every mean and total.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, logsumexp

from geonngp._types import Array
from geonngp.evaluate._scores import like_batches
from geonngp.inference._mixtures import left_out
from geonngp.inference._posterior import Posterior
from geonngp.inference._surfaces import Surfaces
from geonngp.model.families._tweedie import Tweedie

_ROWS, _DRAWS, _NEIGHBORS = 20_000, 100, 15
_CLEARLY = 2.0  # standard errors: half of all true models would gain a little by chance
_BEYOND = 20.0  # above the largest value, in its logarithm: a ceiling there cuts off nothing


def with_ceiling(posterior: Posterior) -> Posterior:
    """Set the ceiling at which plots that are left out add up to their total, if that clearly predicts them better."""
    if not isinstance(posterior.model.families[0], Tweedie) or not posterior.data.design.varying:
        return posterior
    some = posterior.data.some_rows(_ROWS, 10)
    rows = posterior.rows.take(some)
    means, variances = _left_out(replace(posterior, draws=posterior.draws.thinned(_DRAWS)), some)

    def log_predicted(ceiling: float) -> Array:
        return logsumexp(log_mean_below(means, variances, ceiling + rows.offset[:, None]), axis=1, b=1 / means.shape[1])

    def excess(ceiling: float) -> float:
        return logsumexp(log_predicted(ceiling)) - np.log(rows.response.sum())

    lowest = np.log(rows.response.sum()) - logsumexp(rows.offset) - 1
    highest = np.log(np.max(rows.response * np.exp(-rows.offset))) + _BEYOND
    if not excess(highest) > 0:
        return posterior
    ceiling = brentq(excess, lowest, highest, xtol=1e-3)
    if not _clearly_better(log_predicted(ceiling), log_predicted(highest), rows.response):
        return posterior
    posterior.data.notes.append(
        f"The expected {posterior.data.design.outcomes[0]!r} is held under {np.exp(ceiling):.4g}"
        f"{' per unit of exposure' * bool(rows.offset.any())}. Without that ceiling, plots that were left out added up "
        f"to {np.exp(excess(highest)):.3g} times their total. Single values can be larger."
    )
    return replace(posterior, ceiling=ceiling)


def _clearly_better(logs: Array, others: Array, observed: Array) -> bool:
    """Compare the logarithms of two predictions by the Poisson deviance, which weighs errors as a total does.

    Only the observed values are random, so one wild prediction adds to the gain and hardly to its standard error.
    """
    gain = np.sum(np.exp(others) - np.exp(logs) - observed * (others - logs))
    return bool(gain > _CLEARLY * np.linalg.norm((observed - np.exp(logs)) * (others - logs)))


def _left_out(posterior: Posterior, rows: Array) -> Array:
    """Return η's means and variances at these rows, each from the other sites, as (2, rows, draws)."""
    surfaces, found = Surfaces(posterior, _NEIGHBORS, fill=False), np.empty((2, len(rows), len(posterior.draws.kept)))
    for members in like_batches(posterior.data.rows.take(rows)):
        mixture = left_out(surfaces, rows[members])
        for part, _, _, *moments in mixture.walk(mixture.observed):
            found[:, members[part]] = moments
    return found


def log_mean_below(means: Array, variances: Array, ceiling: Array | float) -> Array:
    """Return the logarithm of the mean of exp(min(η, ceiling))."""
    sd = np.maximum(np.sqrt(variances), 1e-9)
    margin = (ceiling - means) / sd
    return np.logaddexp(means + variances / 2 + log_ndtr(margin - sd), ceiling + log_ndtr(-margin))
