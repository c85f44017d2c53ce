"""All that a fit consists of, and that a saved fit holds."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from pyproj import CRS

from geonngp._errors import Notes, whole
from geonngp._types import Array, Rng
from geonngp.design._covariates import RasterSpecs
from geonngp.design._design import Design, find_penalties
from geonngp.design._formula import INTERCEPT
from geonngp.fitting._settings import Settings
from geonngp.gis._projection import Projection
from geonngp.model._blocks import Parameters
from geonngp.model._correlation import AlongScale
from geonngp.model._data import Observations
from geonngp.model._priors import Priors
from geonngp.model._specification import Specification
from geonngp.model._trend import unpenalised
from geonngp.model.observations._family import FAMILIES
from geonngp.model.structures._structure import Structure
from geonngp.process._kernels import Kernel
from geonngp.sampling._runner import Draws


def specify(
    settings: Settings,
    design: Design,
    rows: Observations,
    kernel: Kernel,
    priors: Priors,
    spacing: float,
    extent: float,
) -> Specification:
    kind, penalties = FAMILIES[settings.family], find_penalties(design.formulas[0], rows.fixed, design.shrink)
    plain, along = unpenalised(rows, penalties), design.along
    return Specification(
        rows=rows,
        terms=design.terms,
        intercepts=np.array([name == INTERCEPT for formula in design.formulas for name in formula.names]),
        owners=design.owners,
        varying=design.varying,
        outcomes=design.outcomes,
        periods=design.periods.labels() if design.periods else [],
        families=[kind(each.way_back, plain.take(rows.outcome == k)) for k, each in enumerate(design.formulas)],
        kernel=kernel,
        priors=priors,
        anisotropic=settings.anisotropic,
        standardize=settings.standardize,
        spacing=spacing,
        extent=extent,
        penalties=penalties,
        scales=2 if along else settings.scales,
        along=AlongScale(along.column, along.spacing, along.high - along.low) if along else None,
        spread_terms=design.spread.names if design.spread else [],
    )


@dataclass(frozen=True)
class Model:
    settings: Settings
    design: Design
    structure: Structure
    data_crs: CRS | None
    data_columns: list[str]  # that held the coordinates, if any did
    projection: Projection
    rasters: RasterSpecs
    sites: Array  # in the model's coordinates
    in_reference: Array
    draws: Draws
    notes: Notes
    covariates: dict[str, Array] = field(default_factory=dict)  # of each row
    candidates: list[dict[str, Any]] = field(default_factory=list)  # that auto=True tried
    fixed_length: bool = True  # the user set the number of draws, so maps are made even if they have not converged
    ceiling: float | None = None  # on the linear predictor less its offset, in predictions
    probes: dict[str, Array] = field(default_factory=dict)  # each raster file's values at some of the rows

    @property
    def places(self) -> Array:
        """The sites in space alone."""
        return self.sites[:, : self.projection.axes]

    @cached_property
    def observed_places(self) -> Array:
        return self.places[np.unique(self.rows.site)]

    @property
    def spec(self) -> Specification:
        return self.structure.spec

    @property
    def rows(self) -> Observations:
        return self.spec.rows

    @cached_property
    def kept(self) -> Parameters:
        """The draws whose surfaces are kept."""
        return self.draws.parameters.one(self.draws.kept)

    def generator(self, seed: int | None, *purpose: int) -> Rng:
        """Without a seed of its own, a call is repeatable through the fit's."""
        return np.random.default_rng(
            [self.settings.seed if seed is None else whole(seed, "seed", 0, 2**63 - 1), *purpose]
        )
