"""Dates as people write them, in a column or in the descriptions of bands."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.io.tables._cells import clean_text, is_text, row_name

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # not calendar's, which follow the locale
_MONTH_WORD = "january|february|march|april|june|july|august|september|sept|october|november|december|" + "|".join(
    MONTHS
)
_CLOCK = re.compile(
    r"(.*?)[ t,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:z|utc|gmt)?"
    r"(?:([+-])(\d\d?)(?::?(\d\d))?)?"
)
_IN_LABEL = re.compile(r"(?<!\d)((?:18|19|20|21)\d\d)(?:[-_./ m]?(\d\d)(?:[-_./ ]?(\d\d))?|[-_./ ](\d))?(?!\d)")
_CENTURY_TURNS = 69  # a year of two digits from here up is in the 1900s, as in C and in Python


_WHOLE_DATE = rf"(?:\d{{4}}([-/.])\d\d?[-/.]\d\d?|\d\d?[-/. ](?:\d\d?|{_MONTH_WORD})[-/. ]\d{{4}})(?:[ t,]+\d\d?:.*)?"


def holds_dates(column: pd.Series) -> bool:
    """Tell whether a column is of datetimes, or mostly of text that gives a day, a month and a year."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if not is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    cells = clean_text(column).dropna()
    return len(cells) > 0 and cells.str.lower().str.fullmatch(_WHOLE_DATE).mean() > 0.5


def zone_offsets(text: pd.Series) -> Array:
    """Return how far each cell's time is ahead of UTC, which is zero where it names no zone."""
    codes, cells = pd.factorize(text)
    zones = (clock.groups("0")[-3:] if (clock := _CLOCK.fullmatch(cell.lower())) else ("0",) * 3 for cell in cells)
    seconds = [(3600 * int(hours) + 60 * int(minutes)) * (-1 if sign == "-" else 1) for sign, hours, minutes in zones]
    return np.array([*seconds, 0], "m8[s]")[codes]


def parse_dates(text: pd.Series) -> Array:
    """Return the local times as they are written, and NaT where a cell is missing."""
    codes, cells = pd.factorize(text)
    readings = np.array([*map(_readings, cells), [np.datetime64("NaT")] * 2], "M8[s]")[codes]
    present, counts = codes >= 0, (~np.isnat(readings)).sum(axis=0)
    parsed = readings[:, counts.argmax()]
    if (bad := present & np.isnat(parsed)).any():
        row = int(bad.argmax())
        raise InputError(
            f"{text.iloc[row][:40]!r} in {row_name(text.index, row)} of {text.name!r} is not a date. "
            "Write numbers, or dates as YYYY-MM or YYYY-MM-DD."
        )
    if counts[0] == counts[1] and (differ := present & (readings[:, 0] != readings[:, 1])).any():
        row = int(differ.argmax())
        raise InputError(
            f"The date {text.iloc[row]!r} in {row_name(text.index, row)} of {text.name!r} is ambiguous: the day or "
            "the month may come first. Write dates as YYYY-MM-DD."
        )
    return parsed


def _readings(cell: str) -> list[np.datetime64]:
    """Read a date with the day first, and with the month first. They are the same unless the cell leaves that open."""
    cell, seconds = cell.lower(), 0
    if clock := _CLOCK.fullmatch(cell):
        cell, hour, minute, second, half = clock.groups("")[:5]
        hours = int(hour) % 12 + (12 if half == "pm" else 0) if half else int(hour)
        seconds = 3600 * hours + 60 * int(minute) + int(second or 0)
    orders = _orders(re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", cell)))
    return [_date(*order) + np.timedelta64(seconds, "s") for order in (orders[0], orders[-1])]


def _orders(words: list[str]) -> list[tuple[str, str, str]]:
    """Return the ways to take these words as (year, month, day)."""
    named = [word for word in words if re.fullmatch(_MONTH_WORD, word)]
    numbers = [word for word in words if word.isdecimal()]
    if len(named) + len(numbers) != len(words):
        numbers = []
    elif len(named) == 1:
        month = str(MONTHS.index(named[0][:3]) + 1)
        if len(numbers) == 2:
            return [(numbers[0], month, numbers[1]) if len(numbers[0]) == 4 else (numbers[1], month, numbers[0])]
        numbers = [*numbers, month] if [len(number) for number in numbers] == [4] else []
    match [len(number) for number in numbers]:
        case [8]:
            return [(numbers[0][:4], numbers[0][4:6], numbers[0][6:])]
        case [4] | [4, _] | [4, _, _]:
            return [(*numbers, "1", "1")[:3]]  # type: ignore[list-item]
        case [1 | 2, 4]:
            return [(numbers[1], numbers[0], "1")]
        case [1 | 2, 1 | 2, 4]:
            return [(numbers[2], numbers[1], numbers[0]), (numbers[2], numbers[0], numbers[1])]
    return [("", "", "")]


def _date(year: str, month: str, day: str) -> np.datetime64:
    try:
        century = 0 if len(year) > 2 else 1900 if int(year) >= _CENTURY_TURNS else 2000
        return np.datetime64(f"{int(year) + century:04}-{int(month):02}-{int(day):02}", "s")
    except ValueError:
        return np.datetime64("NaT", "s")


def dates_in_labels(labels: Sequence[str]) -> Array | None:
    """Return the date in each, as in ``2015-03-01``, ``ndvi_2015`` or ``X2015.03.01``. None unless each has its own."""
    dates = []
    for label in labels:
        day_first, month_first = _readings(label)
        if not np.isnat(day_first) and day_first == month_first:
            dates.append(day_first)
        elif match := _IN_LABEL.search(label):
            named = re.search(rf"(?<![a-z])({_MONTH_WORD})(?![a-z])", label.lower())
            month = match[2] or match[4] or str(MONTHS.index(named[1][:3]) + 1 if named else 1)
            dates.append(_date(match[1], month, match[3] or "1"))
    found = np.array(dates, "M8[s]")
    return found if len(np.unique(found[~np.isnat(found)])) == len(labels) else None


def months_in_labels(labels: Sequence[str]) -> list[int] | None:
    """Return the month from 0 that each names, as in ``jan`` or ``ndvi_July``. None unless each has its own."""
    named = [re.search(rf"(?<![a-z])({_MONTH_WORD})(?![a-z])", label.lower()) for label in labels]
    months = [MONTHS.index(match[1][:3]) for match in named if match]
    if sorted(label[:3].lower() for label in labels) == sorted(MONTHS):
        months = [MONTHS.index(label[:3].lower()) for label in labels]
    return months if len(set(months)) == len(labels) else None
