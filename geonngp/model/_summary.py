"""The posterior of the parameters in the user's units, and its table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from geonngp._types import Array
from geonngp.model._diagnostics import is_still, mixing
from geonngp.model._estimation import with_prior_draws
from geonngp.model._model import Model

_QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}


def posterior_dataset(model: Model) -> xr.Dataset:
    design, raw, kernel, chains = model.design, model.draws.parameters, model.kernel, model.draws.chains
    variables: dict[str, tuple[list[str], Array]] = {}
    coordinates: dict[str, list[str]] = {"coefficient": design.terms}

    def add(name: str, values: Array, **dimensions: list[str]) -> None:
        if all(map(len, dimensions.values())) and values.size:
            shape = (chains, -1, *map(len, dimensions.values()))
            variables[name] = (["chain", "draw", *dimensions], values.reshape(shape))
            coordinates.update(dimensions)

    if design.periods is None:
        terms = design.varying_terms
        loading = model.to_user @ raw["loading"]
        covariance = loading @ loading.transpose(0, 2, 1)
        variances, (first, second) = np.diagonal(covariance, axis1=1, axis2=2), np.triu_indices(len(terms), 1)
        surfaces = {"term": terms}
        add("beta", raw["beta"], coefficient=design.terms)
        add("tau2", raw["noise"], **({"outcome": design.outcomes} if len(design.outcomes) > 1 else {}))
        add("dispersion", raw["dispersion"])
        add("sigma2", variances, **surfaces)
        correlations = covariance[:, first, second] / np.sqrt(variances[:, first] * variances[:, second])
        add("corr", correlations, pair=[f"{terms[a]},{terms[b]}" for a, b in zip(first, second)])
    else:
        periods, walk = design.periods.labels(), "rho" not in raw
        surfaces = {"period": periods} if walk else {"surface": ["lasting", "anomaly"]}
        add("beta", raw["beta"].transpose(0, 2, 1), coefficient=design.terms, period=periods)
        add("drift", raw["drift"], coefficient=design.terms)
        add("tau2", raw["noise"], **(surfaces if walk else {}))
        add("rho", raw.get("rho", np.empty(0)))
        add("sigma2_site", raw.get("site", np.empty(0)))
        add("sigma2", raw["sd"] ** 2, **surfaces)

    add("phi", raw["rate"] * kernel.phi_per_rate(raw["shape"]), **surfaces)
    add("range", kernel.reach(raw["shape"]) / raw["rate"], **surfaces)
    if kernel.shape_name:
        name, values = ("nu", raw["shape"]) if kernel.shape_name == "nu" else ("a", 1 / raw["rate"])
        add(name, values, **surfaces)
    if model.settings.anisotropic:
        add("anisotropy_direction", _azimuths(raw["stretch"]))
        add("anisotropy_ratio", np.exp(np.hypot(*raw["stretch"].T)))
    counts = {"chain": np.arange(chains), "draw": np.arange(len(raw["beta"]) // chains)}
    used = {dimension for dimensions, _ in variables.values() for dimension in dimensions}
    return xr.Dataset(variables, counts | {name: labels for name, labels in coordinates.items() if name in used})  # type: ignore[operator]


def _azimuths(stretch: Array) -> Array:
    """Of the longest range, in degrees clockwise from the y axis, within 90 of their mean so that quantiles make
    sense.
    """
    angles, middle = (
        90 - np.degrees(np.arctan2(part[..., 1], part[..., 0])) / 2 for part in (stretch, stretch.mean(axis=0))
    )
    return middle + (angles - middle + 90) % 180 - 90


def rows_of(posterior: xr.Dataset) -> Iterator[tuple[str, Array]]:
    """Each row of the summary, and its draws as (chain, draw)."""
    for name, variable in posterior.items():
        values, labels = variable.to_numpy(), [variable[dimension].to_numpy() for dimension in variable.dims[2:]]
        for index in np.ndindex(values.shape[2:]):
            keys = [str(axis[k]) for axis, k in zip(labels, index)]
            head = keys.pop(0) if name == "beta" else str(name)
            head = f"`{head}`" if name == "beta" and head in posterior and head != "beta" else head
            yield head + (f"[{','.join(keys)}]" if keys else ""), values[:, :, *index]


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
    if model.settings.sampler == "conjugate":  # its draws are independent, and it sets the rest by cross-validation
        dataset = posterior_dataset(model)
    else:
        dataset = posterior_dataset(with_prior_draws(model))
    return {name for name, draws in rows_of(dataset.drop_vars("beta")) if is_still(draws)}
