"""The uniform number of a Metropolis-Hastings test, kept as part of the chain's state (Neal, 2020).

It moves by the golden ratio, so a high value is soon followed by a low one, and long runs of rejections become rare.
"""

import math

from geonngp._types import Rng

_STEP = 3 - math.sqrt(5)  # around a circle of length 2


class AcceptanceVariable:
    def __init__(self, rng: Rng) -> None:
        self._place = rng.uniform(-1, 1)

    def passes(self, log_ratio: float) -> bool:
        """Make one test. A move keeps the variable times the density as it is, which leaves the chain exact."""
        self._place = (self._place + _STEP + 1) % 2 - 1
        if passed := math.log(abs(self._place) or 1.0) < log_ratio:
            self._place *= math.exp(-log_ratio)
        return passed
