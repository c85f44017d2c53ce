"""Writing points and polygons, in the order of their rows."""

import shutil
import warnings
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio

from geonngp._errors import InputError, listing, warn
from geonngp._files import PathLike, check_output, staged_file
from geonngp.io._crs import LON_LAT
from geonngp.io._vectors import PARQUET_SUFFIXES, is_misread, plain_folder
from geonngp.io.tables._cells import is_text

_WRITABLE = {".csv", ".gpkg", ".geojson", ".json", ".fgb", ".gpx", ".shp", *PARQUET_SUFFIXES}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_OPTIONS = {
    # A column named fid need not be unique, as GeoPackage's own must be. QGIS 3.22 warns of a version after 1.3.
    ".gpkg": {"FID": "geonngp_fid", "VERSION": "1.3"},
    ".fgb": {"SPATIAL_INDEX": "NO"},  # an index would sort the rows, and refuse those without a location
}
_SHAPEFILE_TEXT = 254  # bytes in a cell


def check_points_output(path: PathLike, overwrite: bool) -> Path:
    path = check_output(path, overwrite)
    if path.suffix.lower() not in _WRITABLE:
        raise InputError(f"Cannot tell the format of {path.name}. End its name in one of {listing(sorted(_WRITABLE))}.")
    return path


def write_points(points: gpd.GeoDataFrame, path: PathLike, overwrite: bool) -> None:
    suffix = check_points_output(path, overwrite).suffix.lower()
    if "converged" in points.attrs:  # most formats keep no attributes, so the mark becomes a column
        points = with_columns(points, pd.DataFrame({"converged": points.attrs["converged"]}, points.index))
    with staged_file(path, overwrite) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        if suffix == ".csv":
            _inert(points).to_csv(temporary, index=False)
        elif suffix in PARQUET_SUFFIXES:
            points.to_parquet(temporary)
        elif is_misread(temporary):
            with plain_folder() as folder:
                _write_layer(points, folder / f"points{temporary.suffix}", temporary.stem)
                for part in folder.iterdir():
                    shutil.copy(part, temporary.with_name(temporary.stem + part.name.removeprefix("points")))
        else:
            _write_layer(points, temporary, temporary.stem)


def _write_layer(points: gpd.GeoDataFrame, path: Path, layer: str) -> None:
    suffix = path.suffix.lower()
    if suffix.endswith("json") and points.crs is None:
        raise InputError("GeoJSON cannot say that coordinates are planar, and not degrees. Write a .gpkg or a .csv.")
    if suffix.endswith("json") and "id" not in points.crs.to_json_dict():  # GeoJSON can name a CRS only by its code
        points = points.to_crs(LON_LAT)
    if suffix == ".gpx":
        points, layer = _waypoints(points), "waypoints"
    if suffix == ".shp":
        _require_short_text(points.drop(columns=points.geometry.name))
    try:
        with warnings.catch_warnings(action="ignore"):
            points.to_file(path, index=False, layer=layer, **_OPTIONS.get(suffix, {}))
    except RuntimeError as error:
        raise OSError(str(error)) from error
    if suffix == ".shp":
        names = zip(points.columns.drop(points.geometry.name), pyogrio.read_info(path)["fields"])
        if renamed := [f"{name} is {short}" for name, short in names if name != short]:
            warn(
                f"A shapefile's names have at most 10 letters, so {', '.join(renamed)}. A GeoPackage keeps them whole."
            )


def _waypoints(points: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Name each point by its row, and put its columns into the description that a GPS shows."""
    if points.crs is None or (points.geom_type != "Point").any():
        raise InputError("GPX holds only points with a longitude and a latitude. Write a .gpkg or a .csv.")
    rows = points.drop(columns=points.geometry.name).to_dict("records")
    texts = [
        ", ".join(f"{key} {format(v, '.4g') if isinstance(v, float) else v}" for key, v in row.items()) for row in rows
    ]
    names = [str(k + 1).zfill(len(str(len(rows)))) for k in range(len(rows))]
    return gpd.GeoDataFrame({"name": names, "desc": texts}, geometry=points.geometry.to_crs(LON_LAT).array)


def _require_short_text(table: pd.DataFrame) -> None:
    sizes = {
        name: table[name].astype(str).str.encode("utf-8").str.len().max() for name in table if is_text(table[name])
    }
    if cut := [name for name, size in sizes.items() if size > _SHAPEFILE_TEXT]:
        raise InputError(f"Text in {listing(cut)} is longer than a shapefile's {_SHAPEFILE_TEXT} bytes. Write a .gpkg.")


def _inert(points: gpd.GeoDataFrame) -> pd.DataFrame:
    """Return a table with its coordinates, in which no text can be taken for a spreadsheet formula."""

    def quoted(cell: Any) -> Any:
        return "'" + cell if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    table = pd.DataFrame(points.drop(columns=points.geometry.name))
    names = ("lon", "lat") if points.crs and points.crs.is_geographic else ("x", "y")
    if not (points.geom_type.dropna() != "Point").any() and not set(names) & {str(name).lower() for name in table}:
        table[names[0]], table[names[1]] = points.geometry.x, points.geometry.y
    return table.apply(lambda column: column.map(quoted) if is_text(column) else column).rename(columns=quoted)


def with_columns(table: gpd.GeoDataFrame, layers: pd.DataFrame) -> gpd.GeoDataFrame:
    """Put the layers beside the table's own columns. One of those that has a layer's name gets a suffix."""
    added = layers.drop(columns="geometry", errors="ignore")
    taken = {name.casefold() for name in added}
    table = table.rename(columns={name: f"{name}_input" for name in table if str(name).casefold() in taken})
    table = table.assign(**{str(name): column.array for name, column in added.items()})
    table.attrs |= layers.attrs
    return table
