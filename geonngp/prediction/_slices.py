"""The bands of a map, or the rows of a table of areas: one for each period, or for each value along an axis."""

from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.design._covariates import Places
from geonngp.design.axes._periods import as_column
from geonngp.fitting._fitted import Model


class Slices(NamedTuple):
    name: str | None  # of the column, or None where there is no such axis
    periods: list[int]
    values: list[float] | None  # along the axis
    labels: list[str] | None
    coordinate: Array | None  # for xarray

    @property
    def dimension(self) -> str:
        return "time" if self.values is None else str(self.name)

    def cell(self, band: int) -> Any:
        """For a table."""
        assert self.labels is not None and self.coordinate is not None
        return self.labels[band] if self.values is None else self.coordinate[band]

    def places(self, points: Array, crs: CRS | None, band: int) -> Places:
        if self.values is None:
            return Places(points, crs, None, np.full(len(points), self.periods[band]))
        return Places(points, crs, along=np.full(len(points), self.values[band]))


def choose_slices(model: Model, times: Any, at: Any) -> Slices:
    periods, along = model.design.periods, model.design.along
    if periods is None and times is not None:
        raise InputError(
            f"times= needs a fit with time=. {'For one with along=, write at=.' if along else 'Leave it out.'}"
        )
    if along is None and at is not None:
        raise InputError(
            f"at= needs a fit with along=. {'For one with time=, write times=.' if periods else 'Leave it out.'}"
        )
    if along is not None:
        values = np.empty(0) if at is None else along.locate(as_column(at, "at"))
        if not len(values) or np.isnan(values).any():
            ends = [along.label(each) for each in (along.low, along.high)]
            example = f"'{ends[0]}'" if along.dates else ends[0]
            raise InputError(
                f"This fit changes along {along.column!r}, so say where with at={example}, or with a list. The data "
                f"run from {ends[0]} to {ends[1]}."
            )
        chosen = list(dict.fromkeys(values.tolist()))
        return Slices(along.column, [0] * len(chosen), chosen, list(map(along.label, chosen)), along.coordinate(chosen))
    if periods is None:
        return Slices(None, [0], None, None, None)
    found = np.arange(periods.count) if times is None else periods.locate(as_column(times))
    if not len(found) or np.isnan(found).any():
        raise InputError(f"times= is empty or has a missing value. Name periods, such as {periods.label(0)!r}.")
    own = list(dict.fromkeys(found.astype(int).tolist()))
    return Slices(model.settings.time, own, None, list(map(periods.label, own)), periods.coordinate(own))


def typical_along(model: Model) -> float:
    """A value in the middle of the data, which some rows have."""
    return float(np.quantile(model.sites[model.rows.site, -1], 0.5, method="lower"))
