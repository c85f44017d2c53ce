"""Comparing fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geonngp._docstrings import documented
from geonngp._errors import InputError, warn
from geonngp.api._result import Fit


@documented
def compare(*fits: Fit | Sequence[Fit] | Mapping[str, Fit], points: Any = None, scale: str = "model") -> pd.DataFrame:
    """Fits side by side.

    Parameters
    ----------
    fits
        Several fits, a list of them, or a dict by name.
    points
        Held-out points, whose scores are added.

    Returns
    -------
    pandas.DataFrame
        A row of criteria for each fit.

    Examples
    --------
    >>> list(gn.compare({"one": fit}).index)
    ['one']
    """
    given: Any = fits[0] if len(fits) == 1 and not isinstance(fits[0], Fit) else fits
    named = dict(given) if isinstance(given, Mapping) else dict(enumerate(given)) if isinstance(given, Sequence) else {}
    if not named or not all(isinstance(each, Fit) for each in named.values()):
        raise InputError("compare takes fits: several, a list of them, or a dict by name.")
    responses = [np.sort(each._model.rows.response) for each in named.values()]
    if not all(np.array_equal(response, responses[0]) for response in responses):
        warn(
            "The fits are of different rows or differently transformed responses, so their criteria cannot be "
            "compared. Scores with scale='response' can."
        )
    rows = {}
    for name, each in named.items():
        model = each._model
        row = {"varying": ", ".join(model.design.varying_terms), "neighbors": model.settings.neighbors}
        row |= {} if model.structure.noisy and points is not None else each.criteria()
        rows[name] = row | (
            {} if points is None else pd.json_normalize(each.score(points, scale=scale), sep="_").iloc[0].to_dict()
        )
    return pd.DataFrame.from_dict(rows, orient="index")
