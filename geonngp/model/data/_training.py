"""What a predictor was fitted to: all that maps, scores and reports need to know of its data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyproj import CRS

from geonngp._errors import Notes, whole
from geonngp._types import Array, Rng
from geonngp.io._projection import Projection
from geonngp.model._observations import Observations
from geonngp.model.data._covariates import RasterSpecs
from geonngp.model.families import Family
from geonngp.model.formula._design import Design


class Measurements(NamedTuple):
    """One row for each observed value, in the user's units. The other fields are as in `Observations`."""

    site: Array
    outcome: Array
    period: Array
    value: Array
    censoring: Array
    trials: Array
    error_variance: Array

    @classmethod
    def of(cls, rows: Observations, families: Sequence[Family] = ()) -> "Measurements":
        """Undo the transform of each outcome's family, if any are given."""
        value = rows.response.copy()
        for k, family in enumerate(families):
            value[rows.outcome == k] = family.in_units(value[rows.outcome == k])
        return cls(rows.site, rows.outcome, rows.period, value, rows.censoring, rows.trials, rows.error_variance)

    def take(self, rows: Array | slice) -> "Measurements":
        return Measurements(*(part[rows] for part in self))


@dataclass(frozen=True)
class TrainingData:
    design: Design
    rows: Measurements
    sites: Array  # in the projected coordinates, and then along any further axis
    spacing: float  # the typical distance between sites
    projection: Projection
    data_crs: CRS | None
    data_columns: list[str]  # that held the coordinates, if any did
    time: str | None  # the column of periods
    rasters: RasterSpecs
    covariates: dict[str, Array]  # of each row
    notes: Notes
    seed: int
    probes: dict[str, Array] = field(default_factory=dict)  # each raster file's values at some of the rows

    @property
    def places(self) -> Array:
        """Return the sites' coordinates in space alone."""
        return self.sites[:, : self.projection.axes]

    @cached_property
    def observed_places(self) -> Array:
        return self.places[np.unique(self.rows.site)]

    def generator(self, seed: int | None, *purpose: int) -> Rng:
        """Return a stream for one purpose. Without a seed of its own, a call is repeatable through the fit's."""
        return np.random.default_rng([self.seed if seed is None else whole(seed, "seed", 0, 2**63 - 1), *purpose])

    def rows_at_some_sites(self, count: int, purpose: int) -> Array:
        """Return the positions of all the rows at a random sample of the sites."""
        sites = self.generator(None, purpose).permutation(np.unique(self.rows.site))[:count]
        return np.flatnonzero(np.isin(self.rows.site, sites))

    def some_rows(self, count: int, purpose: int) -> Array:
        """Return the positions of a random sample of the rows, in order."""
        return np.sort(self.generator(None, purpose).permutation(len(self.rows.site))[:count])
