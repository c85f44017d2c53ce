"""Whether the family that the user chose suits the response."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from geonngp._types import Array
from geonngp.assessment._held_out import are_presences, leave_one_out
from geonngp.fitting._fitted import Model
from geonngp.model._priors import Fixed
from geonngp.prediction._surfaces import Surfaces

_ROWS, _NEIGHBORS, _DRAWS = 500, 10, 32
_IMPOSSIBLE = 0.05  # of the intervals
_LEAST_INTERVALS = 50  # with fewer, it may be chance that no value is negative
_FAR, _BY_CHANCE = 0.08, 1.95  # the largest gap between two distribution functions; over √n, once in 1,000 fits


def misfits(model: Model) -> Iterator[str]:
    """Say what is wrong for each outcome. A model that was chosen has been tested on held-out plots instead."""
    if model.candidates or model.design.periods is not None:
        return
    imposed = isinstance(model.spec.priors.tau2, Fixed)  # then errors of the wrong size say nothing of the family
    few = replace(model, draws=model.draws.thinned(_DRAWS))
    checks = leave_one_out(Surfaces(few, _NEIGHBORS, fill=False), 0.95, "response", _ROWS, replicates=200)
    for k, name in enumerate(model.design.outcomes):
        family = model.spec.families[k]
        rows = model.rows.take(model.rows.outcome == k)
        own = checks[checks["outcome"] == k]
        if len(own) and not are_presences(model, own):
            problem = _impossible(family.in_units(rows.response), own) or (
                "" if imposed else _misfit(own["pit"].to_numpy())
            )
            if problem:
                yield f"does not suit {name!r}: {problem}"


def _impossible(observed: Array, checks: pd.DataFrame) -> str:
    if observed.min() < 0:
        return ""
    ends = {"below zero, but no value is negative": checks["lower"] < 0}
    ends |= {"above 1, but every value is a share": checks["upper"] > 1} if observed.max() <= 1 else {}
    for where, beyond in ends.items():
        if beyond.mean() > _IMPOSSIBLE and beyond.mean() * len(observed) >= _LEAST_INTERVALS:
            return f"{beyond.mean():.0%} of its 95% intervals reach {where}"
    return ""


def _misfit(chances: Array) -> str:
    """The chance of a value below the observed one is uniform if the model is right."""
    gap = np.abs(np.sort(chances) - (np.arange(len(chances)) + 0.5) / len(chances)).max()
    return (
        "its errors are far from the distribution that it assumes"
        if gap > max(_FAR, _BY_CHANCE / np.sqrt(len(chances)))
        else ""
    )
