"""What the dot in a formula stands for."""

import re
from collections.abc import Collection

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._errors import Notes, listing
from geonngp.io._points import coordinates
from geonngp.io.tables._cells import Cells, is_text
from geonngp.model.formula._syntax import focal_parts

_NAMED = 12
_SAME = 1e-3  # of the extent, to allow for rounding


_IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?([fgou]|object|plot|site|sample|station|point)?id|id[\W_].*|index|cn|unnamed: \d+|\(column \d+\)"
    r"|(plot|site|sample|station|point|row|record)[\W_]?(no|nr|num|number|code)?\.?)|.*[a-z]I[Dd]"
)
_LEAST_NUMBERED, _SKIPPED = 20, 2.0  # rows; the span of their numbers over their count


def _is_quantity(column: pd.Series) -> bool:
    if is_text(column):  # numbers with a unit, or with words for those that are missing
        cells = Cells(column)
        return bool(cells.marks() and (cells.unit or cells.maybe_low.any()) and not cells.limits.any())
    return column.dtype.kind in "biuf" and column.nunique() > 1


def _is_identifier(column: pd.Series) -> bool:
    """Tell by its name, or by whole numbers that count the rows."""
    if is_text(column) or ((values := column.to_numpy(float, na_value=np.nan)) % 1 > 0).any():
        return False
    counts = len(values) >= _LEAST_NUMBERED and column.is_unique and np.ptp(values) < _SKIPPED * len(values)
    return bool(counts or _IDENTIFIER.fullmatch(str(column.name)))


def find_everything(
    table: gpd.GeoDataFrame, rasters: Collection[str], numeric_rasters: list[str], taken: Collection[str], notes: Notes
) -> list[str]:
    """List the rasters and columns of numbers that vary, and are no coordinate, no identifier, and not ``taken``."""
    axes = {str(name) for name in table.attrs.get("columns", [])}
    places = coordinates(table)
    located = np.isfinite(places).all(axis=1)
    for name in (name for name in table.columns if table[name].dtype.kind in "iuf"):  # a file may repeat its geometry
        values = table[name].to_numpy(float, na_value=np.nan)[located]
        axes |= {name for axis in places[located].T if np.allclose(values, axis, 0, _SAME * np.ptp(axis))}
    others = [name for name in table.columns if isinstance(name, str) and name not in {"geometry", *taken, *axes}]
    numeric = [
        name
        for name in others
        if not focal_parts(name)[1]
        and name not in set(rasters) - set(numeric_rasters)
        and _is_quantity(table[name])
        and not _is_identifier(table[name])
    ]
    found = list(dict.fromkeys([*numeric, *(name for name in numeric_rasters if name not in taken)]))
    skipped = [name for name in dict.fromkeys([*others, *rasters]) if name not in [*found, *taken, *axes]]
    left_out = f" It leaves out {listing(skipped, _NAMED)}: constants, identifiers or classes." if skipped else ""
    notes.note(
        f"The . stands for {len(found)} covariates: {listing(found, _NAMED)}. Take one out with - name.{left_out}"
    )
    return found
