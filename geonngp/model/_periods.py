"""Periods: numbers or dates, laid on an even grid on which some may be empty."""

import calendar
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.gis._numbers import Cells, clean_text, is_text, row_name

MAX_PERIODS = 5000
_DAY = 86_400
_DAY_OR_MONTH_FIRST = re.compile(r"\d{1,2}[./-]\d{1,2}[./-]\d{4}")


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
        return self.start % _DAY == 0 and self.step % _DAY == 0

    def _date(self, period: int) -> np.datetime64:
        return np.datetime64(int(self.start + period * self.step), "M" if self.unit == "month" else "s")

    def labels(self) -> list[str]:
        return [self.label(period) for period in range(self.count)]

    def coordinate(self, periods: Sequence[int]) -> Array:
        """For xarray's time dimension."""
        if self.unit == "number":
            return self.start + np.array(periods) * self.step
        return np.array([self._date(period) for period in periods], "M8[s]")

    def _positions(self, column: pd.Series) -> Array:
        values = _parse(column, self.unit != "number")
        if (values.dtype.kind == "M") == (self.unit == "number"):
            raise InputError(f"The fit's periods look like {self.label(0)}, and {column.name!r} does not. Write it so.")
        return (_in_unit(values, self.unit) - self.start) / self.step

    def locate(self, column: pd.Series) -> Array:
        """Each row's period, as a float that is NaN if it is missing. Later ones than the fit's are forecasts."""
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

    def band(self, labels: Sequence[str], period: int) -> int | None:
        """The band for a period: the one described by it or by its month, or else the one in its place."""
        months = [name.casefold() for name in calendar.month_abbr[1:]]
        if self.unit == "month" and sorted(label[:3].casefold() for label in labels) == sorted(months):
            month = months[int(self.start + period * self.step) % 12]
            return [label[:3].casefold() for label in labels].index(month)
        try:
            positions = self._positions(pd.Series(labels, name="band"))
        except InputError:
            positions = np.full(1, np.nan)
        if np.isnan(positions).any():
            return period if len(labels) >= self.count and period < len(labels) else None
        matches = np.flatnonzero(np.abs(positions - period) < 1e-3)
        return int(matches[0]) if len(matches) == 1 else None


def find_periods(column: pd.Series) -> Periods:
    values = _parse(column, None)
    values = np.unique(values[~np.isnan(values)])
    if len(values) < 2:
        raise InputError(f"The column {column.name!r} has fewer than two periods. Leave time= out.")
    unit = "number"
    if values.dtype.kind == "M":
        gaps = np.diff(_in_unit(values, "second"))
        steady = np.ptp(gaps) == 0 and np.ptp(np.diff(_in_unit(values, "month"))) > 0
        unit = (
            "month"
            if gaps.min() >= 20 * _DAY and np.diff(_in_unit(values, "month")).min() > 0 and not steady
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


def as_column(times: Any) -> pd.Series:
    return pd.Series(list(times) if pd.api.types.is_list_like(times) else [times], name="times")


def _in_unit(values: Array, unit: str) -> Array:
    if unit == "number":
        return values
    return np.where(np.isnat(values), np.nan, values.astype("M8[M]" if unit == "month" else "M8[s]").astype(np.int64))


def _parse(column: pd.Series, dates: bool | None) -> Array:
    """Floats, or datetimes. ``dates`` tells whether 200301 is January 2003; None leaves that to the values."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return column.dt.tz_localize(None).to_numpy("M8[s]")
    if is_text(column) and "." not in (cells := Cells(column)).marks():
        return _parse_dates(clean_text(column))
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


def _parse_dates(text: pd.Series) -> Array:
    present = text.notna().to_numpy()
    if text.dropna().str.fullmatch(_DAY_OR_MONTH_FIRST.pattern).all():
        slashed = text.str.replace(r"[.-]", "/", regex=True)
        readings = [pd.to_datetime(slashed, format=layout, errors="coerce") for layout in ("%d/%m/%Y", "%m/%d/%Y")]
        parsed = max(readings, key=lambda reading: reading.notna().sum())
        if readings[0].notna().sum() == readings[1].notna().sum() and not readings[0].equals(readings[1]):
            row = int((present & (readings[0] != readings[1]).to_numpy()).argmax())
            raise InputError(
                f"The date {text.iloc[row]!r} in {row_name(text.index, row)} of {text.name!r} is ambiguous: the day or "
                "the month may come first. Write dates as YYYY-MM-DD."
            )
    else:
        local = text.str.replace(r"(:\d\d(?:\.\d+)?)(?:Z|[+-]\d\d:?\d\d)$", r"\1", regex=True)
        parsed = pd.to_datetime(local, format="ISO8601", errors="coerce")
    if (bad := present & parsed.isna().to_numpy()).any():
        row = int(bad.argmax())
        raise InputError(
            f"{text.iloc[row][:40]!r} in {row_name(text.index, row)} of {text.name!r} is not a period. "
            "Write numbers, or dates as YYYY-MM or YYYY-MM-DD."
        )
    return parsed.dt.tz_localize(None).to_numpy("M8[s]")
