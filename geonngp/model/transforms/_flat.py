"""Calling a kernel that takes means and variances as flat runs, and writes whole vectors."""

from collections.abc import Callable

import numpy as np

from geonngp._types import Array
from geonngp.nngp._simd import size

WIDTH = 16
LANES = size(WIDTH)


def flatly(kernel: Callable[..., None], mean: Array, variance: Array, constants: Array, results: int) -> list[Array]:
    mean, variance = (np.require(each, float, ["C", "W"]) for each in np.broadcast_arrays(mean, variance))
    out = np.empty((results, mean.size + WIDTH))
    kernel(mean.ravel(), variance.ravel(), constants, *out)
    return [each[: mean.size].reshape(mean.shape) for each in out]
