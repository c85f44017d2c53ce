"""The table of the parameters."""

import numpy as np
import pandas as pd

from geonngp.fitting._posterior import as_dataset, prior_dataset, rows_of
from geonngp.fitting.convergence._mixing import is_still, mixing
from geonngp.model.structures._structure import Structure
from geonngp.sampling._runner import Draws

_QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}


def summary_table(structure: Structure, sampled: Draws) -> pd.DataFrame:
    """A parameter that its prior fixes has no diagnostics. Any other that never moved is worth one draw."""
    posterior = as_dataset(structure, sampled.parameters, sampled.chains)
    rows = dict(rows_of(posterior))
    draws = np.array(list(rows.values()), float)
    columns = {"mean": draws.mean(axis=(1, 2)), "sd": draws.std(axis=(1, 2), ddof=1)}
    columns |= zip(_QUANTILES, np.quantile(draws, list(_QUANTILES.values()), axis=(1, 2)))
    diagnostics = mixing(draws).set_axis(list(rows))
    if any(map(is_still, draws)):
        known = prior_dataset(structure) or posterior.drop_vars("beta")  # without a prior, set in another way
        diagnostics.loc[[name for name, values in rows_of(known) if is_still(values)]] = np.nan
    return pd.DataFrame(columns, list(rows)).join(diagnostics)
