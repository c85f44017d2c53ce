"""The ceiling on a Tweedie's mean.

One surface explains both the zeros and the amounts. Empty regions need it to go far down, so its variance is large. But
a normal goes as far up, where no real stock does, and the exponential of that tail inflates every mean and total.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from geonngp._types import Array
from geonngp.assessment._held_out import by_group
from geonngp.fitting._fitted import Model
from geonngp.kriging._ceiling import log_mean_below
from geonngp.kriging._scores import without_own_evidence
from geonngp.model._data import Observations
from geonngp.model.observations._tweedie import Tweedie
from geonngp.prediction._surfaces import Surfaces

_ROWS, _DRAWS, _NEIGHBORS = 20_000, 100, 15
_BEYOND = 20.0  # above the largest value, in its logarithm: a ceiling there cuts off nothing


def with_ceiling(model: Model) -> Model:
    """Set the ceiling at which plots that are left out add up to their total, if they are then predicted better."""
    if not isinstance(model.spec.families[0], Tweedie) or not model.design.varying:
        return model
    rows = model.rows.take(np.sort(model.generator(None, 10).permutation(len(model.rows.site))[:_ROWS]))
    means, variances = _left_out(replace(model, draws=model.draws.thinned(_DRAWS)), rows)

    def log_predicted(ceiling: float) -> Array:
        return logsumexp(log_mean_below(means, variances, ceiling + rows.offset[:, None]), axis=1, b=1 / means.shape[1])

    def excess(ceiling: float) -> float:
        return logsumexp(log_predicted(ceiling)) - np.log(rows.response.sum())

    def deviance(ceiling: float) -> float:
        """Poisson's, which weighs errors as a total does."""
        return np.sum(np.exp(logs := log_predicted(ceiling)) - rows.response * logs)

    lowest = np.log(rows.response.sum()) - logsumexp(rows.offset) - 1
    highest = np.log(np.max(rows.response * np.exp(-rows.offset))) + _BEYOND
    if not excess(highest) > 0 or deviance(ceiling := brentq(excess, lowest, highest, xtol=1e-3)) >= deviance(highest):
        return model
    model.notes.append(
        f"The expected {model.design.outcomes[0]!r} is held under {np.exp(ceiling):.4g}"
        f"{' per unit of exposure' * bool(rows.offset.any())}. Without that ceiling, plots that were left out added up "
        f"to {np.exp(excess(highest)):.3g} times their total. Single values can be larger."
    )
    return replace(model, ceiling=ceiling)


def _left_out(model: Model, rows: Observations) -> Array:
    """Return η's means and variances at these rows, each from the other sites, as (2, rows, draws)."""
    surfaces, found = Surfaces(model, _NEIGHBORS, fill=False), np.empty((2, len(rows.site), len(model.draws.kept)))
    for period, members, data in by_group(model, rows, model.sites[rows.site]):
        for part, own, theta, *moments in data.walk(replace(surfaces.at(period), leave_out=True)):
            picks = without_own_evidence(data.family.log_predictive(own, moments[0], moments[1], theta))
            found[:, members[part]] = np.take_along_axis(np.array(moments), picks[None], axis=2)
    return found
