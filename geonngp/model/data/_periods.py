"""Periods: numbers or dates, laid on an even grid on which some may be empty."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.io.tables._cells import Cells, clean_text, is_text, row_name
from geonngp.io.tables._dates import dates_in_labels, months_in_labels, parse_dates, zone_offsets

MAX_PERIODS = 5000
DAY = 86_400
_SERIAL_DAYS = (20_000, 60_000)  # as spreadsheets count them: 1954 to 2064
_LEAST_DAYS = {"Y": 360, "M": 28, "D": 1}  # between bands that each stand for a year, a month or a day
_UNLABELLED = re.compile(r"|(band|b|layer|lyr|x)[ ._]?\d{1,3}", re.IGNORECASE)  # as programs name bands by default
_NUMBER, _NUMBER_AT_END = re.compile(r"-?\d+\.?\d*"), re.compile(r"\d+$")


@dataclass(frozen=True)
class Periods:
    """Period k is ``start + k · step``, in plain numbers, or in months or seconds since 1970."""

    unit: str
    start: float
    step: float
    count: int

    def label(self, period: int) -> str:
        value = self.start + period * self.step
        if self.unit == "number":
            return f"{value:.12g}"
        return str(
            self._date(period).astype("M8[D]") if self.unit == "second" and self._whole_days else self._date(period)
        )

    @property
    def _whole_days(self) -> bool:
        return self.start % DAY == 0 and self.step % DAY == 0

    @property
    def look_like_serial_dates(self) -> bool:
        return self.unit == "number" and _SERIAL_DAYS[0] < self.start < _SERIAL_DAYS[1]

    def _date(self, period: int) -> np.datetime64:
        return np.datetime64(int(self.start + period * self.step), "M" if self.unit == "month" else "s")

    def labels(self) -> list[str]:
        return [self.label(period) for period in range(self.count)]

    def coordinate(self, periods: Sequence[int]) -> Array:
        """Return the periods as xarray's time coordinate."""
        if self.unit == "number":
            return self.start + np.array(periods) * self.step
        return np.array([self._date(period) for period in periods], "M8[s]")

    def _positions(self, column: pd.Series) -> Array:
        values = parse_times(column, self.unit != "number", days=True)
        if (values.dtype.kind == "M") == (self.unit == "number"):
            raise InputError(f"The fit's periods look like {self.label(0)}, and {column.name!r} does not. Write it so.")
        return (_in_unit(values, self.unit) - self.start) / self.step

    def locate(self, column: pd.Series) -> Array:
        """Return each row's period, as a float that is NaN if it is missing.

        Later ones than the fit's are forecasts.
        """
        positions = self._positions(column)
        with np.errstate(invalid="ignore"):
            bad = (
                (np.abs(positions - positions.round()) > 1e-3)
                | (positions < -0.5)
                | (positions > self.count + MAX_PERIODS)
            )
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"{column.name!r} is {column.iloc[row]} in {row_name(column.index, row)}, "
                "which is not a period of this "
                f"fit. Use {self.label(0)}, {self.label(1)} and so on, up to {MAX_PERIODS:,} periods after the last."
            )
        return positions.round()

    def interval(self, period: float, dated: bool) -> tuple[float, float] | None:
        """Return a period's start and end, in days since 1970 if the bands that it is for are ``dated``."""
        value = self.start + period * self.step
        if self.unit == "number" and not dated:
            return value, value
        if not dated or (self.unit == "number" and not (value % 1 == 0 and 1000 < value < 3000)):
            return None
        first = np.datetime64(int(value) - 1970, "Y") if self.unit == "number" else self._date(int(period))
        first = first.astype("M8[D]") if self.unit == "second" and self._whole_days else first
        start, end = (np.array([first, first + 1]).astype("M8[s]").astype(float) / DAY).tolist()
        return start, end if self.unit != "second" else start

    def band(self, labels: Sequence[str], period: int) -> int | None:
        """Return the band for a period: the one with its date, month or number.

        Only unlabelled bands go by their place.
        """
        if all(_UNLABELLED.fullmatch(label) for label in labels):
            return int(period) if len(labels) == self.count > period else None
        value = self.start + period * self.step
        if self.unit == "number" and all(_NUMBER.fullmatch(label) for label in labels):
            matches = np.abs(np.array(labels, float) - value) < 1e-3 * self.step
        elif (dates := dates_in_labels(labels)) is not None:
            matches = self._same_time(dates, period)
        elif (months := months_in_labels(labels)) is not None:
            month = value - 1 if self.unit == "number" else self._date(period).astype("M8[M]").astype(int) % 12
            matches = np.array(months) == month
        elif len({_NUMBER_AT_END.sub("", label) for label in labels}) == 1 and self.unit == "number":
            matches = np.array([float([*_NUMBER_AT_END.findall(label), "nan"][0]) for label in labels]) == value
        else:
            return None
        return int(matches.argmax()) if matches.sum() == 1 else None

    def no_band(self, period: int) -> tuple[str, str]:
        """Say what a raster lacks a band for, and the remedy."""
        return f"the period {self.label(period)}", (
            f"Label one with each period's date or number, or give {self.count} unlabelled bands in the periods' order."
        )

    def _same_time(self, dates: Array, period: int) -> Array:
        """Find the dates that match a period.

        Times are compared as coarsely as either is given: a year's band serves all its months.
        """
        if self.unit == "number":
            return dates.astype("M8[Y]").astype(int) + 1970 == self.start + period * self.step
        when, gap = self._date(period), np.diff(np.sort(dates)).astype(int).min() / DAY
        matches = dates.astype(when.dtype) == when
        if (
            gap <= 1
            and str(when)[5:10].endswith(("-31", "02-29"))
            and when.astype("M8[D]") not in dates.astype("M8[D]")
        ):
            when = when - np.timedelta64(1, "D")  # a climate model's calendar may lack the day
        unit = next((unit for unit, days in _LEAST_DAYS.items() if gap >= days), None)
        return matches if matches.any() or unit is None else dates.astype(f"M8[{unit}]") == when.astype(f"M8[{unit}]")


def find_periods(column: pd.Series) -> Periods:
    values = parse_times(column, None, days=True)
    values = np.unique(values[~np.isnan(values)])
    if len(values) < 2:
        raise InputError(f"The column {column.name!r} has fewer than two periods. Leave time= out.")
    unit = "number"
    if values.dtype.kind == "M":
        gaps = np.diff(_in_unit(values, "second"))
        steady = np.ptp(gaps) == 0 and np.ptp(np.diff(_in_unit(values, "month"))) > 0
        unit = (
            "month"
            if gaps.min() >= 20 * DAY and np.diff(_in_unit(values, "month")).min() > 0 and not steady
            else "second"
        )
    numbers = _in_unit(values, unit)
    gaps = np.diff(numbers)
    step = float(np.gcd.reduce(gaps.astype(np.int64))) if (gaps % 1 == 0).all() and gaps.max() < 2**53 else gaps.min()
    step = (numbers[-1] - numbers[0]) / np.round(gaps / step).sum()
    positions = (numbers - numbers[0]) / step
    if np.abs(positions - positions.round()).max() > 1e-3 or positions[-1] >= min(MAX_PERIODS, 12 * len(values)):
        raise InputError(
            f"The values of {column.name!r} do not fall on an even grid of at most {MAX_PERIODS:,} mostly "
            "used periods. "
            "Round them to the day, month or year, or number the periods 1, 2, 3."
        )
    return Periods(unit, float(numbers[0]), float(step), int(positions[-1].round()) + 1)


def as_column(times: Any, name: str = "times") -> pd.Series:
    return pd.Series(list(times) if pd.api.types.is_list_like(times) else [times], name=name)


def _in_unit(values: Array, unit: str) -> Array:
    if unit == "number":
        return values
    return np.where(np.isnat(values), np.nan, values.astype("M8[M]" if unit == "month" else "M8[s]").astype(np.int64))


def _in_utc(local: Array, offsets: Array, days: bool) -> Array:
    midnights = (local == local.astype("M8[D]")) | np.isnat(local)
    return local if days and midnights.all() else local - offsets


def as_days(values: Array) -> Array:
    """Count dates in days since 1970, and leave numbers as they are."""
    return np.where(np.isnat(values), np.nan, values.astype(np.int64) / DAY) if values.dtype.kind == "M" else values


def parse_times(column: pd.Series, dates: bool | None, days: bool = False) -> Array:
    """Return floats, or datetimes in UTC. With ``days``, local midnights stand for their days, and stay as they are.

    ``dates`` tells whether 200301 is January 2003. None leaves that to the values.
    """
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(
            pd.to_datetime(column.astype(object)) if isinstance(column.dtype, pd.ArrowDtype) else column
        )
        local = times.tz_localize(None).to_numpy("M8[s]")
        return local if times.tz is None else _in_utc(local, local - times.tz_convert(None).to_numpy("M8[s]"), days)
    if is_text(column) and ("." not in (cells := Cells(column)).marks() or cells.unit or cells.limits.any()):
        return _in_utc(parse_dates(text := clean_text(column)), zone_offsets(text), days)
    if not is_text(column) and column.dtype.kind not in "iuf":
        raise InputError(f"The column {column.name!r} holds {column.dtype}. Periods are numbers, dates or ISO text.")
    numbers = cells.values(".") if is_text(column) else column.to_numpy(float, na_value=np.nan)
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    known = numbers[~np.isnan(numbers)]
    for layout, scale in (("%Y%m", 100), ("%Y%m%d", 10_000)) if dates is not False else ():
        if len(known) and (known % 1 == 0).all() and known.min() >= 1800 * scale and known.max() < 2200 * scale:
            parsed = pd.to_datetime(pd.Series(numbers).astype("Int64").astype("string"), format=layout, errors="coerce")
            if parsed.notna().sum() == len(known):
                return parsed.to_numpy("M8[s]")
    return numbers
