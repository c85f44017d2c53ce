"""A normal linear predictor that is cut off at a ceiling."""

import numpy as np
from scipy.special import log_ndtr, ndtr

from geonngp._types import Array

_LEAST_SD = 1e-9


def log_mean_below(means: Array, variances: Array, ceiling: Array | float) -> Array:
    """Return the logarithm of the mean of exp(min(η, ceiling))."""
    sd = np.maximum(np.sqrt(variances), _LEAST_SD)
    room = (ceiling - means) / sd
    return np.logaddexp(means + variances / 2 + log_ndtr(room - sd), ceiling + log_ndtr(-room))


def normal_below(means: Array, variances: Array, ceiling: Array) -> tuple[Array, Array]:
    """Return the normal that has the mean of min(η, ceiling), and whose exponential has that of its exponential."""
    sd = np.maximum(np.sqrt(variances), _LEAST_SD)
    over = (means - ceiling) / sd
    lowered = means - sd * (over * ndtr(over) + np.exp(-(over**2) / 2) / np.sqrt(2 * np.pi))
    return lowered, np.clip(2 * (log_mean_below(means, variances, ceiling) - lowered), 0, variances)
