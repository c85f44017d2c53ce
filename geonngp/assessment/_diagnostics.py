"""Whether the chains converged: in the parameters, and in the surfaces."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geonngp.assessment._mixing import LEAST_DRAWS, mixing
from geonngp.fitting._fitted import Model

MOST_R_HAT, LEAST_ESS = 1.05, 100
_SURFACE_SITES = 30
_BY_CHANCE = 0.1  # of a surface's sites may look unconverged, since the worst of many always looks bad


def surface_diagnostics(model: Model, tails: bool = True) -> pd.DataFrame:
    draws, observed = model.draws, np.unique(model.rows.site)
    sites = observed[np.unique(np.linspace(0, len(observed) - 1, _SURFACE_SITES).astype(int))]
    chain = draws.kept // (len(draws.parameters["beta"]) // draws.chains)
    each = int(np.bincount(chain, minlength=draws.chains).min())
    columns = np.array([np.flatnonzero(chain == k)[:each] for k in range(draws.chains)])
    surfaces = (
        model.structure.named_surfaces(model.kept, draws.fields[:, sites].astype(float)) if each >= LEAST_DRAWS else {}
    )
    places = pd.DataFrame(model.projection.flat(model.sites[sites]), columns=["x", "y"])
    tables = [
        places.join(mixing(surface[:, columns], tails)).assign(surface=name) for name, surface in surfaces.items()
    ]
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    return table.reindex(columns=["surface", "x", "y", "ess_bulk", "ess_tail", "r_hat"])


def convergence(parameters: pd.DataFrame, surfaces: pd.DataFrame, faults: Sequence[str]) -> tuple[bool, str]:
    """The verdict, and its reason. ``faults`` are what the sampler itself knows to be wrong."""
    sizes, r_hats = parameters[["ess_bulk", "ess_tail"]].min(axis=1).dropna(), parameters["r_hat"].dropna()
    for name, own in surfaces.groupby("surface"):
        sizes[f"the surface of {name}"] = np.quantile(own["ess_bulk"], _BY_CHANCE, method="nearest")
        r_hats[f"the surface of {name}"] = np.quantile(own["r_hat"], 1 - _BY_CHANCE, method="nearest")
    if faults:
        return False, f"The chains have not converged. {' '.join(faults)}"
    if sizes.empty:
        return True, "Every parameter is fixed."
    figures = (
        f"the largest R-hat is {r_hats.max():.3f} ({r_hats.idxmax()}), "
        f"and the fewest effective draws are {sizes.min():.0f} ({sizes.idxmin()})"
    )
    if r_hats.max() <= MOST_R_HAT and sizes.min() >= LEAST_ESS:
        return True, f"The chains converged: {figures}."
    return False, (
        f"The chains have not converged: {figures}. R-hat should be at most {MOST_R_HAT}, with {LEAST_ESS} effective "
        "draws or more. Fit again with more draws, or with fewer varying terms."
    )
