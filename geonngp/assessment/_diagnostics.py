"""Whether the chains converged: in the parameters, and in the surfaces."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geonngp._types import Array
from geonngp.fitting._fitted import Model

MOST_R_HAT, LEAST_ESS = 1.05, 100
_SURFACE_SITES = 30
_LEAST_DRAWS = 4  # per chain, for each half to have a variance
_BY_CHANCE = 0.1  # of a surface's sites may look unconverged, since the worst of many always looks bad


def is_still(draws: Array) -> bool:
    return bool(np.ptp(draws) <= 1e-10 * np.abs(draws).max())


def mixing(draws: Array) -> dict[str, float]:
    """The diagnostics of one quantity, whose draws are (chain, draw)."""
    from arviz_stats.base import array_stats

    if is_still(draws):
        return {"ess_bulk": 1.0, "ess_tail": 1.0, "r_hat": np.inf}
    draws = (draws - draws.mean()) / draws.std()
    halves = draws if len(draws) > 1 else draws[:, : draws.size // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        return {
            "ess_bulk": float(array_stats.ess(draws, method="bulk")),
            "ess_tail": float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
            "r_hat": float(np.nan_to_num(array_stats.rhat(halves), nan=np.inf, posinf=np.inf)),
        }


def surface_diagnostics(model: Model) -> pd.DataFrame:
    draws, observed = model.draws, np.unique(model.rows.site)
    sites = observed[np.unique(np.linspace(0, len(observed) - 1, _SURFACE_SITES).astype(int))]
    chain = draws.kept // (len(draws.parameters["beta"]) // draws.chains)
    each = int(np.bincount(chain, minlength=draws.chains).min())
    columns = np.array([np.flatnonzero(chain == k)[:each] for k in range(draws.chains)])
    surfaces = (
        model.structure.named_surfaces(model.kept, draws.fields[:, sites].astype(float)) if each >= _LEAST_DRAWS else {}
    )
    rows = [
        {"surface": name, "x": x, "y": y} | mixing(values[columns])
        for name, surface in surfaces.items()
        for (x, y), values in zip(model.projection.flat(model.sites[sites]), surface)
    ]
    return pd.DataFrame(rows, columns=["surface", "x", "y", "ess_bulk", "ess_tail", "r_hat"])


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
