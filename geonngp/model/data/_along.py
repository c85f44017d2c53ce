"""A further axis of numbers or dates, and which band of a raster serves a value on it. Dates count in days."""

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geonngp._errors import InputError, listing
from geonngp._types import Array
from geonngp.io.rasters._raster import RasterReader
from geonngp.io.tables._cells import clean_text, is_text, row_name
from geonngp.io.tables._dates import dates_in_labels
from geonngp.model.data._periods import DAY, Periods, as_days, parse_times

_FINEST = 1e-3  # of the extent: the least spacing that the range's prior allows for
_RANGE = r"(?i)^(-?\d+(?:[.,]\d+)?)(?:\s*(?:[cm]?m)?\s*(?:-|–|—|to|\.\.)\s*(-?\d+(?:[.,]\d+)?))?\s*([cdm]?m|in|ft)?$"
_LATE_FEBRUARY = re.compile(r"(\d{4})-02-(29|30)")


@dataclass(frozen=True)
class Along:
    column: str
    dates: bool
    spacing: float  # the typical step between its values
    low: float
    high: float

    def locate(self, column: pd.Series) -> Array:
        """Return each row's position on the axis, or NaN where it is missing."""
        values = parse_times(column, True) if self.dates else _positions(column, False)
        if (values.dtype.kind == "M") != self.dates:
            raise InputError(
                f"The fit's values of {self.column!r} look like {self.label(self.low)}, and those of {column.name!r} "
                "do not. Write them so."
            )
        return as_days(values)

    def label(self, value: float) -> str:
        return str(self.coordinate([value])[0]).removesuffix("T00:00:00") if self.dates else f"{value:.12g}"

    def coordinate(self, values: Sequence[float]) -> Array:
        """Return the values as xarray's coordinate."""
        return np.round(np.array(values) * DAY).astype(np.int64).astype("M8[s]") if self.dates else np.array(values)

    def interval(self, value: float, dated: bool) -> tuple[float, float] | None:
        """Return the interval that a value stands for, as that of a period."""
        return (value, value) if dated == self.dates else Periods("number", value, 1.0, 1).interval(0, dated)

    def band(self, labels: Sequence[str], value: float) -> int | None:
        """Return the band with this number, date, month or year.

        Or else the last composite to begin, if it still runs.
        """
        alone = Periods("second", np.floor(value) * DAY, DAY, 1) if self.dates else Periods("number", value, 1.0, 1)
        band, starts = alone.band(labels, 0), dates_in_labels(labels) if self.dates else None
        if band is not None or starts is None:
            return band
        ages = value - as_days(starts)
        running = (ages >= 0) & (ages < np.diff(np.sort(as_days(starts))).max())
        return int(np.where(running, ages, np.inf).argmin()) if running.any() else None

    def no_band(self, value: float) -> tuple[str, str]:
        return f"{self.column} {self.label(value)}", "Label each band with its date or number."


def ends_of_ranges(column: pd.Series) -> Array | None:
    """Read a column of cells such as 0-5 or 5-15 cm, as (rows, 2). Return None if it has none.

    A month such as 2016-03 does not rise, and so is no range.
    """
    if not is_text(column):
        return None
    text = clean_text(column).astype("string[python]")
    parts = text.str.extract(_RANGE)
    ends = np.column_stack([parts[k].str.replace(",", ".").to_numpy(float, na_value=np.nan) for k in (0, 1)])
    ends[:, 1] = np.where(np.isnan(ends[:, 1]), ends[:, 0], ends[:, 1])
    if not (ends[:, 1] > ends[:, 0]).any():
        return None
    if (odd := text.notna().to_numpy() & ~(ends[:, 1] >= ends[:, 0])).any():
        raise InputError(
            f"The column {column.name!r} has intervals such as 0-5, but {row_name(column.index, int(odd.argmax()))} "
            f"has {text[odd].iloc[0]!r}. Write both ends, the lower first. A spreadsheet may have made it a date."
        )
    if parts[2].str.lower().nunique() > 1:
        raise InputError(f"The column {column.name!r} has the units {listing(parts[2].dropna().unique())}. Use one.")
    return ends


def _positions(column: pd.Series, dates: bool | None) -> Array:
    """Read numbers or dates. An interval counts as its middle."""
    ends = ends_of_ranges(column)
    return parse_times(column, dates) if ends is None else ends.mean(axis=1)


def find_along(column: pd.Series) -> Along:
    values = _positions(column, None)
    distinct = np.unique(as_days(values)[~np.isnan(values)])
    if len(distinct) < 2:
        raise InputError(
            f"along={column.name!r} needs at least two different values, and that column has {len(distinct)}. Leave "
            "along= out."
        )
    spacing = max(np.median(np.diff(distinct)), _FINEST * np.ptp(distinct))
    return Along(str(column.name), values.dtype.kind == "M", float(spacing), float(distinct[0]), float(distinct[-1]))


def band_for(reader: RasterReader, axis: Periods | Along, key: float) -> int:
    """Return the band whose CF bounds hold this period or value. Without bounds, the labels decide."""
    labels = _real_dates({k: reader.source.bands[k].label for k in reader.data_bands})
    bounds = np.array([reader.source.bands[k].bounds or (np.nan, np.nan) for k in labels])
    wanted = axis.interval(key, dated=dates_in_labels(list(labels.values())[:2]) is not None)
    if wanted is not None and np.isfinite(bounds).all():
        middle, (starts, ends) = np.mean(wanted), bounds.T
        holds = (starts <= middle) & ((middle < ends) | ((middle == ends) & (ends == ends.max())))
        holds &= ends - starts >= 0.9 * np.ptp(wanted)  # a day's band does not stand for its month
        band = int(holds.argmax()) if holds.sum() == 1 else None
    else:
        band = axis.band(list(labels.values()), key)  # type: ignore[arg-type]
    if band is None:
        labelled = f"labelled {listing(labels.values())}" if any(labels.values()) else "unlabelled"
        what, remedy = axis.no_band(key)  # type: ignore[arg-type]
        raise InputError(
            f"The raster for {reader.name!r} has no band for {what}, or has several. Its {len(labels)} bands are "
            f"{labelled}. {remedy} To use one throughout, give gn.Raster(path, band=)."
        )
    return list(labels)[band]


def _real_dates(labels: dict[int, str]) -> dict[int, str]:
    """Move a climate model's 30 February to the month's last day, or leave it out if that has a band."""
    found, taken = {}, set(labels.values())
    for band, label in labels.items():
        if (late := _LATE_FEBRUARY.match(label)) and int(late[2]) > (last := 28 + calendar.isleap(int(late[1]))):
            label = f"{late[1]}-02-{last}{label[late.end() :]}"
            if label in taken:
                continue
        found[band] = label
    return found
