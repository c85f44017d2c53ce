"""The table of the parameters, and whether the chains converged in those and in the surfaces."""

import numpy as np
import pandas as pd

from geonngp._types import Array
from geonngp.inference._posterior import Posterior, as_dataset, prior_dataset, rows_of
from geonngp.inference.diagnostics._mixing import LEAST_DRAWS, is_still, mixing
from geonngp.inference.mcmc._runner import Draws, monitored_sites
from geonngp.model.structures._structure import Structure

_QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}
MOST_R_HAT, LEAST_ESS = 1.05, 100
_AIMED_R_HAT, _AIMED_ESS = 1.04, 150  # a run is extended to these, so that it does not stop on a lucky pass
_BY_CHANCE = 0.1  # of a surface's sites may look unconverged, since the worst of many always looks bad


def summary_table(structure: Structure, sampled: Draws) -> pd.DataFrame:
    """Tabulate the parameters.

    A parameter that its prior fixes has no diagnostics. Any other that never moved is worth one draw.
    """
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


def _surface_mixing(structure: Structure, draws: Draws, fields: Array, tails: bool) -> dict[str, pd.DataFrame]:
    """Return the diagnostics of each surface at the sites of these ``fields``."""
    chain = draws.kept // (len(draws.parameters["beta"]) // draws.chains)
    each = int(np.bincount(chain, minlength=draws.chains).min())
    if each < LEAST_DRAWS:
        return {}
    columns = np.array([np.flatnonzero(chain == k)[:each] for k in range(draws.chains)])
    surfaces = structure.named_surfaces(draws.parameters.one(draws.kept), fields.astype(float))
    return {name: mixing(surface[:, columns], tails) for name, surface in surfaces.items()}


def surface_diagnostics(posterior: Posterior) -> pd.DataFrame:
    sites = monitored_sites(len(posterior.data.sites))
    places = pd.DataFrame(posterior.data.projection.flat(posterior.data.sites[sites]), columns=["x", "y"])
    found = _surface_mixing(posterior.structure, posterior.draws, posterior.draws.fields[:, sites], tails=True)
    tables = [places.join(own).assign(surface=name) for name, own in found.items()]
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    return table.reindex(columns=["surface", "x", "y", "ess_bulk", "ess_tail", "r_hat"])


def _figures(structure: Structure, draws: Draws, summary: pd.DataFrame, fields: Array) -> tuple[pd.Series, pd.Series]:
    """Return the effective sample size and R-hat of each parameter that is not fixed, and of each surface."""
    sizes, r_hats = summary[["ess_bulk", "ess_tail"]].min(axis=1).dropna(), summary["r_hat"].dropna()
    for name, own in _surface_mixing(structure, draws, fields, tails=False).items():
        sizes[f"the surface of {name}"] = np.quantile(own["ess_bulk"], _BY_CHANCE, method="nearest")
        r_hats[f"the surface of {name}"] = np.quantile(own["r_hat"], 1 - _BY_CHANCE, method="nearest")
    return sizes, r_hats


def suffices(structure: Structure, draws: Draws) -> bool:
    """Tell whether a run may end. Its ``draws`` hold the surfaces at the monitored sites alone."""
    sizes, r_hats = _figures(structure, draws, summary_table(structure, draws), draws.fields)
    return bool(draws.faults or ((sizes >= _AIMED_ESS).all() and (r_hats <= _AIMED_R_HAT).all()))


def convergence(posterior: Posterior, summary: pd.DataFrame) -> tuple[bool, str]:
    """Return the verdict, and its reason."""
    draws = posterior.draws
    if draws.faults:
        return False, f"The chains have not converged. {' '.join(draws.faults)} {_remedies(posterior)}"
    sizes, r_hats = _figures(
        posterior.structure, draws, summary, draws.fields[:, monitored_sites(len(posterior.data.sites))]
    )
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
        f"draws or more. {_remedies(posterior)}"
    )


def _remedies(posterior: Posterior) -> str:
    if posterior.fixed_length and not posterior.draws.faults:
        return "Fit again without draws=, so that they run until they converge, or with more draws."
    return f"Fit again {', or '.join(_simplifications(posterior))}."


def _simplifications(posterior: Posterior) -> list[str]:
    """List what would make this model easier to sample, the likeliest cause first."""
    options, design, model = posterior.options, posterior.data.design, posterior.model
    if options.sampler != "block":
        return ["with sampler='block', which mixes faster"]
    found = {
        "with kernel='exponential'": model.kernel.name != "exponential",
        "with fewer varying terms": len(design.varying) > len(design.formulas),
        f"with along={options.time!r} in place of time=": options.time is not None,
        "with scales=1": options.scales > 1,
        "with the default priors": any(each is not None for each in vars(model.priors).values()),
        "with fewer curves or groups": bool(model.penalties),
        "without along=": options.along is not None,
        "with varying=[], for a regression without a surface": bool(design.varying)
        and not (options.time or options.along),
    }
    return [words for words, applies in found.items() if applies][:3] or [
        "with auto=True, which falls back to a simpler model"
    ]
