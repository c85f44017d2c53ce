"""What every raster is to the package: a grid and some bands. Stored numbers become values here, and nowhere else."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geonngp._errors import InputError
from geonngp._resources import checkpoint
from geonngp._types import Array
from geonngp.io._grid import Grid, Window

CACHE_BYTES = 64 * 2**20  # GDAL's default, a share of all memory, would let the peak grow with the map
_WINDOW = 1024  # the most pixels read at once, along a side
_PROBES, _PROBE_SIDE = 3, 48  # windows along each axis, and their side, for a look at what a band holds
_HUGE, _FEW_DIGITS = 1e30, 1e-5  # a nodata value near the limit of float32 is often recorded with too few digits
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")

_MOST_CODES, _MOST_INVALID = 16, 0.25  # a valid range is for a few codes, as of water or cloud, and for stray values

Span = tuple[float, float]
ANY_VALUE: Span = (-np.inf, np.inf)


@dataclass(frozen=True)
class Band:
    """A value is stored · scale + offset. ``nodata`` and ``valid`` are spans of stored numbers."""

    label: str = ""  # a description, or a date as ISO text
    scale: float = 1.0
    offset: float = 0.0
    nodata: tuple[Span, ...] = ()
    valid: Span = ANY_VALUE
    alpha: bool = False
    bounds: Span | None = None  # of the depths, or the days since 1970, that it stands for

    def decode(self, stored: Array) -> Array:
        good = np.isfinite(stored) & (stored >= self.valid[0]) & (stored <= self.valid[1])
        for low, high in self.nodata:
            with np.errstate(over="ignore"):
                if stored.dtype.kind == "f" and low == high and abs(low) > _HUGE:
                    good &= ~np.isclose(stored, np.float64(low), _FEW_DIGITS, 0)
                else:
                    good &= (stored < low) | (stored > high)
        return np.where(good, stored, np.nan).astype(float) * self.scale + self.offset


def numbers_in(attribute: Any) -> list[float]:
    """Read a NetCDF attribute or a GDAL tag as numbers, whether it is a number, an array or text."""
    parts = _NUMBER.findall(attribute) if isinstance(attribute, str) else np.ravel(attribute).tolist()
    return [float(part) for part in parts if part is not None and part == part]


def valid_span(attributes: Mapping[Any, Any]) -> Span:
    """Return the valid range, as the CF conventions state it."""
    both, low, high = (numbers_in(attributes.get(name)) for name in ("valid_range", "valid_min", "valid_max"))
    return (both[0], both[1]) if len(both) == 2 else ([*low, -np.inf][0], [*high, np.inf][0])


def single_values(marks: Sequence[float]) -> tuple[Span, ...]:
    return tuple((mark, mark) for mark in marks)


class Source:
    """Bands count from 0, in the file's own order."""

    name: str
    grid: Grid
    bands: list[Band]
    warned: Sequence[str] = ()  # about how it had to be read
    holds_classes = False  # by its colour table or its flags

    def read(self, band: int, window: Window) -> Array:
        """Read the stored numbers in a window."""
        raise NotImplementedError

    def masked(self, band: int, window: Window) -> Array | None:
        """Mark where a mask apart from the bands says that there are no data."""
        return None

    def close(self) -> None:
        """Let go of the file, until it is next read."""

    def change_bands(self, scale: float | None, offset: float | None, nodata: tuple[Span, ...]) -> None:
        """Take the caller's word over the file's."""
        given: dict[str, Any] = {name: v for name, v in (("scale", scale), ("offset", offset)) if v is not None}
        self.bands = [replace(band, nodata=band.nodata + nodata, **given) for band in self.bands]

    def window(self, band: int, window: Window, at: Any = ...) -> Array:
        """Return the values in a window, or ``at`` some of its cells, with NaN where there are no data."""
        stored = self.read(band, window)[at]
        if stored.dtype.kind not in "biuf":
            raise InputError(f"The raster {self.name} holds {stored.dtype}. Give one of real numbers.")
        values = self.bands[band].decode(stored)
        if not self.bands[band].alpha:
            for other in (k for k, each in enumerate(self.bands) if each.alpha):
                values[~(self.read(other, window)[at] > 0)] = np.nan
            if (masked := self.masked(band, window)) is not None:
                values[masked[at]] = np.nan
        return values

    def values(self, band: int, positions: Array) -> Array:
        """Return the value of the cell that holds each fractional (column, row), or NaN outside the grid."""
        cells, values = np.floor(positions), np.full(len(positions), np.nan)
        inside = np.flatnonzero(((cells >= 0) & (cells < self.grid.shape[::-1])).all(axis=1))
        columns, rows = cells[inside].astype(np.int64).T
        blocks = rows // _WINDOW * (self.grid.shape[1] // _WINDOW + 1) + columns // _WINDOW
        order = np.argsort(blocks, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1) if len(order) else []:
            checkpoint()
            row, column = rows[group], columns[group]
            window = slice(int(row.min()), int(row.max()) + 1), slice(int(column.min()), int(column.max()) + 1)
            values[inside[group]] = self.window(band, window, (row - row.min(), column - column.min()))
        return values

    def glimpse(self, band: int) -> Array:
        """Return some finite stored numbers from all over a band."""
        rows, columns = (
            {
                slice(a, min(a + _PROBE_SIDE, n)).indices(n)
                for a in np.linspace(0, max(n - _PROBE_SIDE, 0), _PROBES, dtype=int)
            }
            for n in self.grid.shape
        )
        stored = np.concatenate(
            [self.read(band, (slice(*r[:2]), slice(*c[:2]))).ravel() for r in rows for c in columns]
        )
        return stored[np.isfinite(stored)] if stored.dtype.kind in "iuf" else np.empty(0)

    def drop_stale_range(self) -> None:
        """Drop a valid range that has outlived a change of units, and would hide most pixels."""
        first = self.bands[0]
        if first.valid == ANY_VALUE:
            return
        stored = self.glimpse(0)
        data = stored[np.isfinite(replace(first, valid=ANY_VALUE).decode(stored))]
        outside = data[np.isnan(first.decode(data))]
        if len(np.unique(outside)) > _MOST_CODES and len(outside) > _MOST_INVALID * len(data):
            self.bands = [replace(band, valid=ANY_VALUE) for band in self.bands]
            self.warned = [
                *self.warned,
                f"Many values of the raster {self.name} lie outside its own valid_range, {first.valid[0]:g} to "
                f"{first.valid[1]:g}, so that was ignored. Check their unit.",
            ]
