"""The table of the parameters."""

import numpy as np
import pandas as pd

from geonngp.assessment._diagnostics import is_still, mixing
from geonngp.fitting._fitted import Model
from geonngp.fitting._posterior import posterior_dataset, prior_dataset, rows_of

_QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}


def summary_table(model: Model) -> pd.DataFrame:
    """A parameter that its prior fixes has no diagnostics. Any other that never moved is worth one draw."""
    rows, fixed = {}, None
    for name, draws in rows_of(posterior_dataset(model)):
        row = {"mean": draws.mean(), "sd": draws.std(ddof=1)} | {
            k: np.quantile(draws, q) for k, q in _QUANTILES.items()
        }
        if is_still(draws):
            fixed = _fixed_rows(model) if fixed is None else fixed
        rows[name] = row | ({} if fixed and name in fixed else mixing(draws))
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["mean", "sd", *_QUANTILES, "ess_bulk", "ess_tail", "r_hat"]
    )


def _fixed_rows(model: Model) -> set[str]:
    """Without a prior, whatever did not move was set in another way."""
    dataset = prior_dataset(model) or posterior_dataset(model).drop_vars("beta")
    return {name for name, draws in rows_of(dataset) if is_still(draws)}
