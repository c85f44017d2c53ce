"""A response of parts, such as sand, silt and clay, that add up to a whole."""

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, Notes, listing, match_name
from geonngp._types import Array
from geonngp.io._points import coordinates
from geonngp.model.data._checks import RowNamer, refuse
from geonngp.model.data._covariates import Covariates, Places

_ROUGHLY = 0.1  # of the whole: rounding and a laboratory's losses stay within this


def read_parts(table: gpd.GeoDataFrame, written: list[str], notes: Notes) -> tuple[list[str], Array, float]:
    """Return the parts' columns, their values as (rows, parts) with each row scaled to the whole, and that whole."""
    names = [match_name(name, table.columns.drop("geometry"), "column") for name in written]
    if len(set(names)) < len(names):
        raise InputError(f"composition() has a part twice: {listing(names)}. Name each once.")
    found = Covariates({}, (), None, {}).values(names, Places(coordinates(table), table.crs, table), notes)
    values, namer = np.column_stack(list(found.values())), RowNamer(table.index, np.arange(len(table)))
    for name, own in found.items():
        refuse(own < 0, namer, f"The part {name!r} is negative", "Correct those rows, or empty them.")
    sums = values.sum(axis=1)
    if not (sums > 0).any():
        raise InputError(f"No row has all the parts {listing(names)}, with a sum above zero. Check those columns.")
    if absent := [name for name, own in found.items() if not own[np.isfinite(sums)].any()]:
        raise InputError(f"The parts {listing(absent)} are zero in every row. Leave them out of composition().")
    usual = float(np.median(sums[sums > 0]))
    whole = 10.0 ** round(np.log10(usual))
    whole = whole if abs(usual / whole - 1) <= _ROUGHLY else float(f"{usual:.2g}")
    if (far := np.abs(sums / whole - 1) > _ROUGHLY + 1e-9).any():
        raise InputError(
            f"The parts {listing(names)} should add up to about {whole:g}, but in {far.sum():,} rows they do not: "
            f"{namer.each(far, sums)}. Correct or drop those rows. If a part is left out, add it. If the rows have "
            "totals of their own, divide each by its total."
        )
    if (off := np.abs(sums / whole - 1) > 1e-6).any():
        notes.note(f"In {off.sum():,} rows the parts add up only roughly, and were scaled to make {whole:g}.")
    return names, whole * values / sums[:, None], whole
