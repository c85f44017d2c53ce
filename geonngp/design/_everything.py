"""What the dot in a formula stands for."""

from collections.abc import Collection, Iterable

import geopandas as gpd
import numpy as np

from geonngp._errors import Notes, listing
from geonngp.design._syntax import focal_parts
from geonngp.gis._points import coordinates

_NAMED = 12
_SAME = 1e-3  # of the extent, to allow for rounding


def find_everything(table: gpd.GeoDataFrame, rasters: Iterable[str], taken: Collection[str], notes: Notes) -> list[str]:
    """Every raster, and every numeric column that varies and is neither a coordinate nor ``taken``."""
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
        if not focal_parts(name)[1] and table[name].dtype.kind in "biuf" and table[name].nunique() > 1
    ]
    found = list(dict.fromkeys([*numeric, *(name for name in rasters if name not in taken)]))
    skipped = [name for name in others if name not in found]
    left_out = f" It leaves out {listing(skipped, _NAMED)}, which are constant or are not numbers." if skipped else ""
    notes.note(
        f"The . stands for {len(found)} covariates: {listing(found, _NAMED)}. Take one out with - name.{left_out}"
    )
    return found
