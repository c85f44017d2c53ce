"""Quantiles of a prediction that rises with a mixture of normals, or is that or zero."""

import numpy as np

from geonngp._types import Array
from geonngp.kriging._normal_mixture import summarise
from geonngp.model.observations._predictive import Predictive, WithZeros

_LEAST_LEVEL = 1e-4  # among the amounts: the mixture's distribution function is good to about a hundredth of this


def has_mixture_quantiles(predictive: Predictive) -> bool:
    amounts = predictive.amounts if isinstance(predictive, WithZeros) else predictive
    return amounts.rising is not None or amounts.steady is not None


def mixture_quantiles(predictive: Predictive, means: Array, variances: Array, levels: Array) -> Array:
    if isinstance(predictive, WithZeros):
        among = levels_among_amounts(levels, predictive.chance(means, variances).mean(axis=1))
        amounts = mixture_quantiles(predictive.amounts, means[1], variances[1], np.maximum(among, _LEAST_LEVEL))
        return np.where(among > 0, amounts, 0)
    none = np.empty((len(means), 0))
    found = summarise(means, variances, levels, none)[:, 2:]
    if (steady := predictive.steady) is None:
        assert predictive.rising is not None
        return predictive.rising.backward(found)
    # That was as if every draw had the median power. Now each is moved to that scale, at the value found.
    for k in range(found.shape[1]):
        found[:, k] = summarise(means - steady.shifts(found[:, k]), variances, levels[..., k : k + 1], none)[:, 2]
    return steady.backward(found)


def levels_among_amounts(levels: Array, chance: Array) -> Array:
    """For each point's chance of presence. Where one is negative, the quantile is zero."""
    return 1 - (1 - levels) / np.maximum(chance[:, None], np.finfo(float).tiny ** 0.5)
