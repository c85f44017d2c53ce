"""The draws of the parameters in the user's units."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from geonngp._types import Array
from geonngp.fitting._fitted import Model
from geonngp.model._blocks import Parameters
from geonngp.model.structures._structure import Structure


def as_dataset(structure: Structure, draws: Parameters, chains: int) -> xr.Dataset:
    variables, coordinates = {}, dict[str, Any](chain=np.arange(chains), draw=np.arange(len(draws["rate"]) // chains))
    for name, values, labels in structure.variables(draws):
        if values.size:
            variables[name] = ["chain", "draw", *labels], values.reshape(chains, -1, *map(len, labels.values()))
            coordinates |= labels
    return xr.Dataset(variables, coordinates)


def posterior_dataset(model: Model) -> xr.Dataset:
    return as_dataset(model.structure, model.draws.parameters, model.draws.chains)


def prior_dataset(structure: Structure) -> xr.Dataset | None:
    """Draws from the prior of all but β, if they come from one."""
    draws = structure.prior_draws(np.random.default_rng(0))
    return None if draws is None else as_dataset(structure, draws, 1)


def rows_of(posterior: xr.Dataset) -> Iterator[tuple[str, Array]]:
    """Each row of the summary, and its draws as (chain, draw)."""
    for name, variable in posterior.items():
        values, labels = variable.to_numpy(), [variable[dimension].to_numpy() for dimension in variable.dims[2:]]
        for index in np.ndindex(values.shape[2:]):
            keys = [str(axis[k]) for axis, k in zip(labels, index)]
            head = keys.pop(0) if name == "beta" else str(name)
            head = f"`{head}`" if name == "beta" and head in posterior and head != "beta" else head
            yield head + (f"[{','.join(keys)}]" if keys else ""), values[:, :, *index]
