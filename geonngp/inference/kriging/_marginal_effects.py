"""The marginal effect of a varying term: the change in the expected outcome, in the user's units, per unit of it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from geonngp._types import Array
from geonngp.inference.kriging._kriging import Kriging, Linear
from geonngp.inference.kriging._replicates import even_uniforms
from geonngp.inference.kriging._scores import Observed

_STEP = 1e-4  # of the term's sd, for a central difference


def marginal_effects(kriging: Kriging, observed: Observed, coefficient: Linear, sd: float) -> Array:
    """Simulate the effect at places whose terms are all known, as (places, replicates).

    Given a draw, η and the coefficient c are jointly normal, and var(η + sd · c) gives their covariance.
    """
    eta = observed.quantity
    kriging = replace(kriging, predictors=[replace(each, spans=()) for each in kriging.predictors])
    both = eta._replace(fixed=eta.fixed + sd * coefficient.fixed, varying=eta.varying + sd * coefficient.varying)
    scores, found = ndtri(even_uniforms(kriging.draws)[:2, :, None]), []
    moments: list[tuple[Array, Array]] = []
    for part, number, means, variances in kriging.walk(observed.points, [eta, coefficient, both]):
        moments = [*moments[:number], (means[..., None, :, :].copy(), variances[..., None, :, :].copy())]
        if number == 2:
            found.append(_simulated(observed, observed.theta_at(kriging, part), moments, scores, sd))
    return np.vstack(found)


def _simulated(
    observed: Observed, theta: Mapping[str, Array], moments: list[tuple[Array, Array]], scores: Array, sd: float
) -> Array:
    (mean, variance), (slope, slope_variance), (_, total) = moments
    with np.errstate(invalid="ignore", divide="ignore"):
        covariance = (total - variance - sd**2 * slope_variance) / (2 * sd)
        correlation = np.clip(np.nan_to_num(covariance / np.sqrt(variance * slope_variance)), -1, 1)
    if mean.ndim > 3:  # the parts of a family are independent, so each has scores of its own
        scores = np.stack([scores, np.roll(scores[::-1], 1, axis=-1)], axis=1)
    eta = mean + np.sqrt(variance) * scores[0]
    slope = slope + np.sqrt(slope_variance) * (correlation * scores[0] + np.sqrt(1 - correlation**2) * scores[1])
    effects = []
    for k in range(eta.shape[-3]):
        own, step = eta[..., k, :, :], _STEP * sd * slope[..., k, :, :]
        above, below = (observed.family.mean(own + each, np.zeros(own.shape), theta) for each in (step, -step))
        effects.append((above - below) / (2 * _STEP * sd))
    return np.hstack(effects)
