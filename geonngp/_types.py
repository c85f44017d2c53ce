"""Type aliases that every package shares."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Rng = np.random.Generator


class Quantile(NamedTuple):
    level: float


Statistic = str | Quantile | float  # a number asks for the probability above it
