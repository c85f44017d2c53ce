"""The bands of a map or of a table of areas: periods or depths, means over intervals of them, or a change."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.model.data._along import Along, ends_of_ranges
from geonngp.model.data._covariates import Places
from geonngp.model.data._periods import Periods, as_column
from geonngp.model.data._training import TrainingData

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)  # of the mean over an interval
_MARGIN = 0.5  # of the data's span, by which an interval may pass them: layers are fitted at their middles
_BETWEEN_DATES = re.compile(r"\s+to\s+|\.\.|(?<=\d{4}-\d\d-\d\d)/")

Span = tuple[float, float]


class Node(NamedTuple):
    """A band is a weighted sum of predictions at its nodes."""

    value: float  # a period, or a position along the axis
    weight: float
    span: int  # the nodes of one span make one measurement, and so share its noise


class Slices(NamedTuple):
    name: str | None  # of the column, or None where there is no such axis
    bands: list[list[Span]]  # each has one span, or an earlier and a later one
    labels: list[str] | None = None
    coordinate: Array | None = None  # for xarray
    along: bool = False

    @property
    def dimension(self) -> str:
        return str(self.name) if self.along else "time"

    @property
    def is_change(self) -> bool:
        return len(self.bands[0]) > 1

    @property
    def are_plain(self) -> bool:
        """Tell whether every band is of a single value."""
        return all(len(self.nodes(band)) == 1 for band in range(len(self.bands)))

    def cell(self, band: int) -> Any:
        """Return a band's value for a table."""
        assert self.labels is not None
        return self.coordinate[band] if self.along and self.coordinate is not None else self.labels[band]

    def nodes(self, band: int) -> list[Node]:
        found = []
        for k, (low, high) in enumerate(self.bands[band]):
            if self.along and high > low:
                values, weights = low + (high - low) * (_NODES + 1) / 2, _WEIGHTS
            else:
                values, weights = np.arange(low, high + 0.5), np.ones(round(high - low) + 1)
            sign = -1 if k + 1 < len(self.bands[band]) else 1
            found += [Node(float(value), sign * weight / weights.sum(), k) for value, weight in zip(values, weights)]
        return found

    def places(self, points: Array, crs: CRS | None, node: Node, table: pd.DataFrame | None = None) -> Places:
        values = np.full(len(points), node.value)
        return Places(points, crs, table, along=values) if self.along else Places(points, crs, table, values)


def choose_slices(data: TrainingData, times: Any, at: Any, change: Any = None) -> Slices:
    periods, along = data.design.periods, data.design.along
    if periods is None and times is not None:
        raise InputError(
            f"times= needs a fit with time=. {'For one with along=, write at=.' if along else 'Leave it out.'}"
        )
    if along is None and at is not None:
        raise InputError(
            f"at= needs a fit with along=. {'For one with time=, write times=.' if periods else 'Leave it out.'}"
        )
    if (axis := along or periods) is None:
        if change is not None:
            raise InputError(
                "change= needs a fit of several dates. Fit again with along= or time=, naming their column."
            )
        return Slices(None, [[(0, 0)]])
    name = along.column if along else data.time
    if change is not None:
        if times is not None or at is not None:
            raise InputError(f"change= names its own dates. Leave {'at' if along else 'times'}= out.")
        spans = _change(axis, change)
        return Slices(name, [spans], [" minus ".join(_label(axis, each) for each in spans[::-1])], None, bool(along))
    given = at if along else times if times is not None else axis.labels()  # type: ignore[union-attr]
    spans = list(dict.fromkeys(_spans(axis, given, "at" if along else "times")))
    labels = [_label(axis, each) for each in spans]
    intervals = [each for each in spans if each[1] > each[0]]
    for each in intervals:
        _require_inside(axis, each, "The interval", _MARGIN if along else 0.0)
    coordinate = np.array(labels) if intervals else axis.coordinate([low for low, _ in spans])  # type: ignore[misc]
    return Slices(name, [[each] for each in spans], labels, coordinate, bool(along))


def _limits(axis: Along | Periods) -> Span:
    return (axis.low, axis.high) if isinstance(axis, Along) else (0, axis.count - 1)


def _label(axis: Any, span: Span) -> str:
    low, high = map(axis.label, span)
    return low if span[0] == span[1] else f"{low} to {high}" if "-" in low else f"{low}-{high}"


def _ends(item: Any, name: str) -> list[Any]:
    """Return a value twice, or the ends of a pair, or of text such as 0-5."""
    if isinstance(item, str):
        numbers, dates = ends_of_ranges(pd.Series([item])), _BETWEEN_DATES.split(item)
        item = numbers[0].tolist() if numbers is not None else dates if len(dates) > 1 else item
    ends = list(item) if pd.api.types.is_list_like(item) else [item, item]
    if len(ends) != 2:
        raise InputError(f"{name}= has {item!r}. Give single values, or intervals as pairs, such as [(0, 5), (5, 15)].")
    return ends


def _spans(axis: Along | Periods, given: Any, name: str) -> list[Span]:
    items = [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]
    found = np.array([axis.locate(as_column(_ends(item, name), name)) for item in items]).reshape(-1, 2)
    if not len(found) or np.isnan(found).any():
        first, last = (_label(axis, (end, end)) for end in _limits(axis))
        if isinstance(axis, Periods):
            raise InputError(f"{name}= is empty or has a missing value. Name periods, such as {first!r}.")
        raise InputError(
            f"This fit changes along {axis.column!r}, so say where with at={repr(first) if axis.dates else first}, or "
            f"with a list. The data run from {first} to {last}."
        )
    if (backward := found[:, 0] > found[:, 1]).any():
        raise InputError(
            f"{name}= has {items[int(backward.argmax())]!r}, which runs backward. Put the lower end first."
        )
    return list(map(tuple, (found if isinstance(axis, Along) else found.astype(int)).tolist()))


def _require_inside(axis: Along | Periods, span: Span, what: str, margin: float) -> None:
    low, high = limits = _limits(axis)
    slack = max(margin * (high - low), float(isinstance(axis, Along) and axis.dates))  # a date stands for its day
    if span[0] < low - slack or span[1] > high + slack:
        first, last = (_label(axis, (end, end)) for end in limits)
        raise InputError(
            f"{what} {_label(axis, span)} lies outside the data, which run from {first} to {last}. Keep within those."
        )


def _change(axis: Along | Periods, change: Any) -> list[Span]:
    if not pd.api.types.is_list_like(change) or len(change) != 2:
        raise InputError(f"change={change!r} cannot be used. Give the earlier and the later, as change=(2010, 2020).")
    earlier, later = _spans(axis, change, "change")
    if earlier[1] > later[0] or earlier == later:
        raise InputError(f"change={change!r} cannot be used. Give two different ones, the earlier first.")
    for each in (earlier, later):
        _require_inside(axis, each, "For change=,", _MARGIN * (isinstance(axis, Along) and each[1] > each[0]))
    return [earlier, later]


def typical_along(data: TrainingData) -> float:
    """Return a value in the middle of the data, which some rows have."""
    return float(np.quantile(data.sites[data.rows.site, -1], 0.5, method="lower"))


def usual_slice(data: TrainingData) -> dict[str, Any]:
    """Return the arguments that ask for the last period, or for the middle of the axis."""
    periods, along = data.design.periods, data.design.along
    return {"times": periods and periods.labels()[-1:], "at": along and along.coordinate([typical_along(data)])}
