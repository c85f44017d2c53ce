"""Comparing fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geonngp._docstrings import documented
from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.api._result import Fit
from geonngp.model.families._counts import Counts


@documented
def compare(
    *fits: Fit | Sequence[Fit] | Mapping[str, Fit], points: Any = None, scale: str = "response"
) -> pd.DataFrame:
    """Rank fits by how well they predict plots that they have not seen.

    Parameters
    ----------
    fits
        Several fits, a list of them, or a dict by name.
    points
        Held-out points. Without them, each fitted site is left out in turn.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, the best first: its rank by crps (or brier), its scores, and its criteria,
        which are NaN unless all the fits are of the same values on the same scale.

    Examples
    --------
    >>> list(gn.compare({"one": fit}).index)
    ['one']
    """
    given: Any = fits[0] if len(fits) == 1 and not isinstance(fits[0], Fit) else fits
    named = dict(given) if isinstance(given, Mapping) else dict(enumerate(given)) if isinstance(given, Sequence) else {}
    if not named or not all(isinstance(each, Fit) for each in named.values()):
        raise InputError("compare takes fits: several, a list of them, or a dict by name.")
    posteriors = [each._posterior for each in named.values()]
    same_scale = _alike([posterior.rows.response for posterior in posteriors])
    same_scale &= len({isinstance(posterior.model.families[0], Counts) for posterior in posteriors}) == 1
    if points is None and not _alike([each._data.rows.value for each in named.values()]):
        raise InputError("The fits are of different rows, so their own plots cannot rank them. Give held-out points=.")
    if (
        scale == "model"
        and len({tuple(f.response_transform for f in posterior.data.design.formulas) for posterior in posteriors}) > 1
    ):
        raise InputError("The fits have different transforms, so only scores in your units compare. Leave scale= out.")
    rows = {}
    for (name, each), posterior in zip(named.items(), posteriors):
        row = {"varying": ", ".join(posterior.data.design.varying_terms), "neighbors": posterior.options.neighbors}
        row |= pd.json_normalize(each.score(points, scale=scale), sep="_").iloc[0].to_dict()
        criteria = {} if posterior.structure.noisy else each.criteria()
        rows[name] = row | (criteria if same_scale else dict.fromkeys(criteria, np.nan))
    table = pd.DataFrame.from_dict(rows, orient="index")
    errors = table.filter(regex="(^|_)(crps|brier)$")  # of 0 and 1, the Brier score is the CRPS
    errors = (
        errors.max(axis=1)
        if len(next(iter(named.values()))._data.design.formulas) == 1
        else (errors / errors.mean()).mean(axis=1)
    )
    table.insert(0, "rank", errors.rank(method="min", na_option="bottom").astype(int))
    return table.sort_values("rank", kind="stable")


def _alike(responses: list[Array]) -> bool:
    first = np.sort(responses[0])
    slack = 1e-9 * np.abs(first).max()
    return all(len(each) == len(first) and np.allclose(np.sort(each), first, 1e-6, slack) for each in responses)
