"""Quantiles of a prediction that rises with a mixture of normals, or is that or zero."""

import numpy as np

from geonngp._types import Array
from geonngp.kriging._curved_mixture import quantile_places
from geonngp.kriging._normal_mixture import summarise
from geonngp.model.observations._predictive import Predictive, WithZeros

_LEAST_LEVEL = 1e-4  # among the amounts: the mixture's distribution function is good to about a hundredth of this


def has_mixture_quantiles(predictive: Predictive) -> bool:
    amounts = predictive.amounts if isinstance(predictive, WithZeros) else predictive
    return amounts.rising is not None or amounts.curves is not None


def mixture_quantiles(predictive: Predictive, means: Array, variances: Array, levels: Array) -> Array:
    if isinstance(predictive, WithZeros):
        among = levels_among_amounts(levels, predictive.chance(means, variances))
        amounts = mixture_quantiles(predictive.amounts, means[1], variances[1], np.maximum(among, _LEAST_LEVEL))
        return np.where(among > 0, amounts, 0)
    if predictive.curves is not None:
        return predictive.curves.values(quantile_places(means, variances, levels, predictive.curves.table))
    assert predictive.rising is not None
    return predictive.rising.backward(summarise(means, variances, levels, np.empty((len(means), 0)))[:, 2:])


def levels_among_amounts(levels: Array, chance: Array) -> Array:
    """For each point's chance of presence. Where one is negative, the quantile is zero."""
    return 1 - (1 - levels) / np.maximum(chance[:, None], np.finfo(float).tiny ** 0.5)
