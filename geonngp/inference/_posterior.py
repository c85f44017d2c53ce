"""A model with its posterior draws: all that a saved fit holds."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from geonngp._types import Array
from geonngp.inference.mcmc._runner import Draws
from geonngp.model._model import Model
from geonngp.model._observations import Observations
from geonngp.model._options import Options
from geonngp.model.data._training import TrainingData
from geonngp.model.formula._design import Design, find_penalties
from geonngp.model.formula._formula import INTERCEPT
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.parameters._correlation import AlongScale
from geonngp.model.parameters._trend import unpenalised
from geonngp.model.structures._structure import Structure


def specify(options: Options, design: Design, rows: Observations, spacing: float, extent: float) -> Model:
    sds = np.array(design.term_sds) if design.term_sds else None
    kind, penalties = options.likelihood, find_penalties(design.formulas[0], rows.fixed, design.shrink, sds)
    plain, along = unpenalised(rows, penalties), design.along
    return Model(
        rows=rows,
        terms=design.terms,
        intercepts=np.array([name == INTERCEPT for formula in design.formulas for name in formula.names]),
        owners=design.owners,
        varying=design.varying,
        outcomes=design.outcomes,
        periods=design.periods.labels() if design.periods else [],
        families=[
            kind(each.response_transform, plain.take(rows.outcome == k)) for k, each in enumerate(design.formulas)
        ],
        kernel=options.kernel,
        priors=options.priors,
        anisotropic=options.anisotropic,
        standardize=options.standardize,
        spacing=spacing,
        extent=extent,
        penalties=penalties,
        scales=options.scales,
        along=AlongScale(along.column, along.spacing, along.high - along.low) if along else None,
        spread_terms=design.spread.names if design.spread else [],
        term_sds=sds,
    )


@dataclass(frozen=True)
class Posterior:
    data: TrainingData
    options: Options  # with its settings alone
    structure: Structure
    in_reference: Array
    draws: Draws
    candidates: list[dict[str, Any]] = field(default_factory=list)  # that auto=True tried
    fixed_length: bool = True  # the user set the number of draws, so maps are made even if they have not converged
    ceiling: float | None = None  # on the linear predictor less its offset, in predictions

    @property
    def model(self) -> Model:
        return self.structure.model

    @property
    def rows(self) -> Observations:
        return self.model.rows

    @cached_property
    def kept(self) -> Parameters:
        """Return the draws whose surfaces are kept."""
        return self.draws.parameters.one(self.draws.kept)


def as_dataset(structure: Structure, draws: Parameters, chains: int) -> xr.Dataset:
    variables, coordinates = {}, dict[str, Any](chain=np.arange(chains), draw=np.arange(len(draws["rate"]) // chains))
    for name, values, labels in structure.variables(draws):
        if values.size:
            variables[name] = ["chain", "draw", *labels], values.reshape(chains, -1, *map(len, labels.values()))
            coordinates |= labels
    return xr.Dataset(variables, coordinates)


def posterior_dataset(posterior: Posterior) -> xr.Dataset:
    return as_dataset(posterior.structure, posterior.draws.parameters, posterior.draws.chains)


def prior_dataset(structure: Structure) -> xr.Dataset | None:
    """Draw all but β from the prior, if there is one."""
    draws = structure.prior_draws(np.random.default_rng(0))
    return None if draws is None else as_dataset(structure, draws, 1)


def rows_of(posterior: xr.Dataset) -> Iterator[tuple[str, Array]]:
    """Yield each row of the summary, and its draws as (chain, draw)."""
    for name, variable in posterior.items():
        values, labels = variable.to_numpy(), [variable[dimension].to_numpy() for dimension in variable.dims[2:]]
        for index in np.ndindex(values.shape[2:]):
            keys = [str(axis[k]) for axis, k in zip(labels, index)]
            head = keys.pop(0) if name == "beta" else str(name)
            head = f"`{head}`" if name == "beta" and head in posterior and head != "beta" else head
            yield head + (f"[{','.join(keys)}]" if keys else ""), values[:, :, *index]
