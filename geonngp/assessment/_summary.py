"""The table of the parameters."""

import numpy as np
import pandas as pd

from geonngp.assessment._mixing import is_still, mixing
from geonngp.fitting._fitted import Model
from geonngp.fitting._posterior import posterior_dataset, prior_dataset, rows_of

_QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}


def summary_table(model: Model) -> pd.DataFrame:
    """A parameter that its prior fixes has no diagnostics. Any other that never moved is worth one draw."""
    rows = dict(rows_of(posterior_dataset(model)))
    draws = np.array(list(rows.values()), float)
    columns = {"mean": draws.mean(axis=(1, 2)), "sd": draws.std(axis=(1, 2), ddof=1)}
    columns |= zip(_QUANTILES, np.quantile(draws, list(_QUANTILES.values()), axis=(1, 2)))
    diagnostics = mixing(draws).set_axis(list(rows))
    if any(map(is_still, draws)):
        diagnostics[diagnostics.index.isin(_fixed_rows(model))] = np.nan
    return pd.DataFrame(columns, list(rows)).join(diagnostics)


def _fixed_rows(model: Model) -> set[str]:
    """Without a prior, whatever did not move was set in another way."""
    dataset = prior_dataset(model) or posterior_dataset(model).drop_vars("beta")
    return {name for name, draws in rows_of(dataset) if is_still(draws)}
