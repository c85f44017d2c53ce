"""How far a solve's unchecked last step can be trusted: the share of the squared error that it leaves, or else 1."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from geonngp._types import Array

_LEAST, _MOST = 1e-3, 0.05  # the least share that is believed, and the most at which such a step is taken
_MARGIN, _EASE = 3, 20  # on the share that is seen for a guess; the most by which that lowers the stubborn one


def _stepped(system: Any, white: Array) -> Array:
    """What a step leaves of a whitened residual."""
    return white - system.color_transposed(system.multiply(system.color(white)))


def _ratio(after: float, before: float) -> float:
    return after / before if before > 0 else 1.0


def stubborn_share(system: Any, error: Array) -> float:
    """Of what a first step has left of this smooth error."""
    white = _stepped(system, system.color_transposed(system.multiply(np.ascontiguousarray(error))))
    share = _ratio(np.sum(_stepped(system, white) ** 2), np.sum(white**2))
    return max(share, _LEAST) if share < _MOST else 1.0


def share_of_guess(residuals: Iterable[tuple[Any, Array]], stubborn: float) -> float:
    """From systems and the residuals of their first guesses, whose errors are rough and so easier."""
    if stubborn == 1:
        return stubborn
    before = after = 0.0
    for system, residual in residuals:
        white = system.color_transposed(residual)
        before += np.sum(white**2)
        after += np.sum(_stepped(system, white) ** 2)
    return float(np.fmin(max(_MARGIN * _ratio(after, before), stubborn / _EASE), stubborn))
