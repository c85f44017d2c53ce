"""Vector files: reading a layer, reading polygons, and writing points."""

import os
import warnings
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio
import shapely

from geonngp._errors import InputError, listing, match_name
from geonngp._files import PathLike, check_output, staged_file
from geonngp.gis._numbers import is_text

PARQUET_SUFFIXES = {".parquet", ".geoparquet", ".pq"}
_WRITABLE = {".csv", ".gpkg", ".geojson", ".json", ".fgb", ".shp", *PARQUET_SUFFIXES}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def existing_path(path: PathLike) -> Path:
    path = Path(path).expanduser()
    if not os.path.exists(path):
        raise InputError(f"There is no file {str(path)!r}. Check the name and the folder.")
    return path


def read_layer(path: Path, layer: str | None, kind: str, encoding: str | None = None) -> pd.DataFrame:
    """The named layer, or else the only one of this ``kind`` of geometry, or else the only one."""
    try:
        if path.suffix.lower() in PARQUET_SUFFIXES:
            from pyarrow.parquet import read_schema

            return gpd.read_parquet(path) if b"geo" in (read_schema(path).metadata or {}) else pd.read_parquet(path)
        with warnings.catch_warnings(action="ignore"):
            layers = dict(pyogrio.list_layers(path).tolist())
            if layer is None:
                fitting = [name for name, shape in layers.items() if kind in (shape or "")]
                fitting = fitting or [name for name, shape in layers.items() if shape] or list(layers)
                if len(fitting) != 1:
                    raise InputError(f"{path.name} has the layers {listing(fitting)}. Choose one with layer=.")
                layer = fitting[0]
            return pyogrio.read_dataframe(path, match_name(layer, layers, f"layer in {path.name}"), encoding=encoding)
    except InputError:
        raise
    except Exception as error:  # GDAL, Arrow and GEOS each have errors of their own
        raise InputError(
            f"{path.name} cannot be read: {str(error).splitlines()[0][:200] if str(error) else 'it is damaged'} "
            "Give a whole GeoPackage, shapefile, GeoJSON, GeoParquet, CSV or xlsx file."
        ) from error


def read_polygons(source: Any) -> gpd.GeoDataFrame:
    """Polygons from a path, a GeoDataFrame, a GeoSeries or shapely geometry. Invalid ones are mended."""
    if isinstance(source, str | os.PathLike):
        source = read_layer(existing_path(source), None, "Polygon")
    elif isinstance(source, shapely.Geometry | gpd.GeoSeries | list):
        shapes = [source] if isinstance(source, shapely.Geometry) else source
        if all(isinstance(shape, shapely.Geometry | None) for shape in shapes):
            source = gpd.GeoDataFrame(geometry=shapes)
    if not isinstance(source, gpd.GeoDataFrame) or source.active_geometry_name is None:
        raise InputError("The polygons have no geometry. Give a vector file, a GeoDataFrame or a shapely polygon.")
    if not (shapely.area(shapely.make_valid(source.geometry.array)) > 0).any():
        raise InputError("The layer has no polygon with an area. Give polygons, not points or lines.")
    return source.set_geometry(source.geometry.make_valid())


def check_points_output(path: PathLike, overwrite: bool) -> Path:
    path = check_output(path, overwrite)
    if path.suffix.lower() not in _WRITABLE:
        raise InputError(f"Cannot tell the format of {path.name}. End its name in one of {listing(sorted(_WRITABLE))}.")
    return path


def write_points(points: gpd.GeoDataFrame, path: PathLike, overwrite: bool) -> None:
    suffix = check_points_output(path, overwrite).suffix.lower()
    with staged_file(path, overwrite) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        if suffix == ".csv":
            _inert(points).to_csv(temporary, index=False)
        elif suffix in PARQUET_SUFFIXES:
            points.to_parquet(temporary)
        else:
            try:
                # A column named fid need not be unique, as GeoPackage's own must be.
                points.to_file(temporary, index=False, **({"FID": "geonngp_fid"} if suffix == ".gpkg" else {}))
            except RuntimeError as error:
                raise OSError(str(error)) from error


def _inert(points: gpd.GeoDataFrame) -> pd.DataFrame:
    """A table with its coordinates, in which no text can be taken for a spreadsheet formula."""

    def quoted(cell: Any) -> Any:
        return "'" + cell if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    table = pd.DataFrame(points.drop(columns=points.geometry.name))
    names = ("lon", "lat") if points.crs and points.crs.is_geographic else ("x", "y")
    if not set(names) & {str(name).lower() for name in table}:
        table[names[0]], table[names[1]] = points.geometry.x, points.geometry.y
    return table.apply(lambda column: column.map(quoted) if is_text(column) else column).rename(columns=quoted)


def with_columns(table: gpd.GeoDataFrame, layers: pd.DataFrame) -> gpd.GeoDataFrame:
    """The points with the layers beside their own columns. One of theirs that has a layer's name gets a suffix."""
    layers = layers.drop(columns="geometry", errors="ignore")
    taken = {name.casefold() for name in layers}
    table = table.rename(columns={name: f"{name}_input" for name in table if name.casefold() in taken})
    return table.assign(**{str(name): column.array for name, column in layers.items()})
