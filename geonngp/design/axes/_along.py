"""along=: a column of numbers or dates, as one more coordinate. Dates count in days since 1970."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.design.axes._periods import DAY, Periods, as_days, parse_times
from geonngp.gis.tables._dates import dates_in_labels

_FINEST = 1e-3  # of the extent: the least spacing that the range's prior allows for


@dataclass(frozen=True)
class Along:
    column: str
    dates: bool
    spacing: float  # the typical step between its values
    low: float
    high: float

    def locate(self, column: pd.Series) -> Array:
        """NaN where a value is missing."""
        values = parse_times(column, self.dates)
        if (values.dtype.kind == "M") != self.dates:
            raise InputError(
                f"The fit's values of {self.column!r} look like {self.label(self.low)}, and those of {column.name!r} "
                "do not. Write them so."
            )
        return as_days(values)

    def label(self, value: float) -> str:
        return str(self.coordinate([value])[0]).removesuffix("T00:00:00") if self.dates else f"{value:.12g}"

    def coordinate(self, values: Sequence[float]) -> Array:
        """For xarray."""
        return np.round(np.array(values) * DAY).astype(np.int64).astype("M8[s]") if self.dates else np.array(values)

    def interval(self, value: float, dated: bool) -> tuple[float, float] | None:
        """As that of a period."""
        return (value, value) if dated == self.dates else Periods("number", value, 1.0, 1).interval(0, dated)

    def band(self, labels: Sequence[str], value: float) -> int | None:
        """The band with this number, date, month or year. Or else the last composite to begin, if it still runs."""
        alone = Periods("second", np.floor(value) * DAY, DAY, 1) if self.dates else Periods("number", value, 1.0, 1)
        band, starts = alone.band(labels, 0), dates_in_labels(labels) if self.dates else None
        if band is not None or starts is None:
            return band
        ages = value - as_days(starts)
        running = (ages >= 0) & (ages < np.diff(np.sort(as_days(starts))).max())
        return int(np.where(running, ages, np.inf).argmin()) if running.any() else None

    def no_band(self, value: float) -> tuple[str, str]:
        return f"{self.column} {self.label(value)}", "Label each band with its date or number."


def find_along(column: pd.Series) -> Along:
    values = parse_times(column, None)
    distinct = np.unique(as_days(values)[~np.isnan(values)])
    if len(distinct) < 2:
        raise InputError(
            f"along={column.name!r} needs at least two different values, and that column has {len(distinct)}. Leave "
            "along= out."
        )
    spacing = max(np.median(np.diff(distinct)), _FINEST * np.ptp(distinct))
    return Along(str(column.name), values.dtype.kind == "M", float(spacing), float(distinct[0]), float(distinct[-1]))
