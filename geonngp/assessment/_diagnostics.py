"""Whether the chains converged: in the parameters, and in the surfaces."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import rankdata

from geonngp._types import Array
from geonngp.fitting._fitted import Model

MOST_R_HAT, LEAST_ESS = 1.05, 100
_SURFACE_SITES = 30
_LEAST_DRAWS = 4  # per chain, for each half to have a variance
_BLOM = 3 / 8  # his offset, which makes ranks into nearly unbiased normal scores
_BY_CHANCE = 0.1  # of a surface's sites may look unconverged, since the worst of many always looks bad


def is_still(draws: Array) -> bool:
    return bool(np.ptp(draws) <= 1e-10 * np.abs(draws).max())


def _normal_scores(draws: Array) -> Array:
    flat = draws.reshape(len(draws), -1)
    return ndtri((rankdata(flat, axis=1) - _BLOM) / (flat.shape[1] + 1 - 2 * _BLOM)).reshape(draws.shape)


def _halves(draws: Array) -> Array:
    """Without the middle draw of an odd number, which belongs to neither half of its chain."""
    return np.delete(draws, draws.shape[2] // 2, axis=2) if draws.shape[2] % 2 else draws


def mixing(draws: Array, tails: bool = True) -> pd.DataFrame:
    """The diagnostics of each quantity in (quantity, chain, draw). The ESS of the ``tails`` is half the work.

    They are ArviZ's. It would rank the draws of each quantity apart, which takes a third of a small fit's time.
    """
    from arviz_stats.base import array_stats

    table = pd.DataFrame({"ess_bulk": 1.0, "ess_tail": 1.0, "r_hat": np.inf}, range(len(draws)))
    moving = np.flatnonzero([not is_still(each) for each in draws])
    if not len(moving):
        return table
    draws = draws[moving]
    if draws.shape[2] < _LEAST_DRAWS:
        table.loc[moving, ["ess_bulk", "ess_tail"]] = np.nan
        return table
    limits = np.quantile(draws, (0.05, 0.95), axis=(1, 2), keepdims=True)
    chains = draws if draws.shape[1] > 1 else draws[..., : draws.shape[2] // 2 * 2].reshape(len(draws), 2, -1)
    chains = _halves(chains) if chains.shape[2] >= _LEAST_DRAWS else chains
    folded = np.abs(chains - np.median(chains, axis=(1, 2), keepdims=True))
    with np.errstate(all="ignore"):
        scores = _normal_scores(chains)
        bulk = array_stats.ess(scores if draws.shape == chains.shape else _normal_scores(_halves(draws)), method="mean")
        tail = array_stats.ess(draws <= limits, method="mean").min(axis=0) if tails else np.nan * bulk
        r_hat = np.fmax(*(array_stats.rhat(each, method="split") for each in (scores, _normal_scores(folded))))
    table.loc[moving] = np.column_stack([bulk, tail, np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)])
    return table


def surface_diagnostics(model: Model, tails: bool = True) -> pd.DataFrame:
    draws, observed = model.draws, np.unique(model.rows.site)
    sites = observed[np.unique(np.linspace(0, len(observed) - 1, _SURFACE_SITES).astype(int))]
    chain = draws.kept // (len(draws.parameters["beta"]) // draws.chains)
    each = int(np.bincount(chain, minlength=draws.chains).min())
    columns = np.array([np.flatnonzero(chain == k)[:each] for k in range(draws.chains)])
    surfaces = (
        model.structure.named_surfaces(model.kept, draws.fields[:, sites].astype(float)) if each >= _LEAST_DRAWS else {}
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
