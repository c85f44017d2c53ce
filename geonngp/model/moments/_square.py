"""The mean and the variance of the square of a normal variable, whose negative values count as zero."""

import numpy as np
from scipy.special import erfcx

from geonngp._types import Array
from geonngp.model.moments._flat import LANES, WIDTH, flatly
from geonngp.process._jit import compiled
from geonngp.process._simd import at, copysign, decay, load_first, maximum, minimum, sqrt, store

_FARTHEST = 10.0  # standard deviations, beyond which the other side of zero has no weight
_PIVOT, _DEGREE = 4.0, 16


def _mills_series() -> Array:
    """Φ(-z) / φ(z) to 1e-13, as a polynomial in (pivot - z) / (pivot + z), highest power first."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda u: np.sqrt(np.pi / 2) * erfcx(_PIVOT * (1 - u) / (1 + u) / np.sqrt(2)),
        _DEGREE,
        [(_PIVOT - _FARTHEST) / (_PIVOT + _FARTHEST), 1],
    )
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].copy()


_MILLS = _mills_series()


def square_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    first, second = flatly(_moments, mean, variance, _MILLS, 2)
    return first, second


@compiled
def _moments(means: Array, variances: Array, series: Array, firsts: Array, seconds: Array) -> None:
    for start in range(0, len(means), WIDTH):
        count = min(len(means) - start, WIDTH)
        mean, variance = load_first(means, start, count, LANES), load_first(variances, start, count, LANES)
        sd = sqrt(variance + 1e-300)
        z = minimum(_FARTHEST, copysign(mean, 1.0) / sd)
        u, ratio = (_PIVOT - z) / (_PIVOT + z), z * 0.0
        for k in range(_DEGREE + 1):
            ratio = ratio * u + at(series, k)
        height = decay(z * z * 0.5) * 0.3989422804014327 * minimum(1.0, (_FARTHEST - z) * 1e300)
        mass = copysign(0.5, mean) + 0.5 - copysign(height * ratio, mean)
        edge, squared = sd * mean * height, mean * mean
        second = (squared + variance) * mass + edge
        fourth = (squared * (squared + 6.0 * variance) + 3.0 * variance * variance) * mass
        store(firsts, start, second)
        store(seconds, start, maximum(0.0, fourth + (squared + 5.0 * variance) * edge - second * second))
