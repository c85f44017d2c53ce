"""Reading vector files: a layer, and polygons."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely
from pyogrio.util import vsi_path

from geonngp._errors import InputError, listing, match_name
from geonngp._files import existing_path
from geonngp.io._crs import is_defined

PARQUET_SUFFIXES = {".parquet", ".geoparquet", ".pq"}


def is_misread(path: Path) -> bool:
    """Tell whether pyogrio would take this path for a URL, in which ! and ; mean something, and open another file."""
    return vsi_path(str(path)).removeprefix("/vsizip/") != str(path)


@contextmanager
def plain_folder() -> Iterator[Path]:
    """Provide a folder where a file with such a path can be worked on."""
    with tempfile.TemporaryDirectory(prefix="geonngp-") as folder:
        if is_misread(Path(folder, "points.gpkg")):
            raise InputError("Vector files cannot have ! or ; in their path here. Choose a plainer name and folder.")
        yield Path(folder)


@contextmanager
def _readable(path: Path) -> Iterator[Path]:
    if not is_misread(path):
        yield path
        return
    with plain_folder() as folder:
        name = "".join(letter if letter.isalnum() else "_" for letter in path.stem)
        for part in (part for part in path.parent.iterdir() if part.name.startswith(path.stem + ".")):
            (shutil.copytree if part.is_dir() else shutil.copy)(part, folder / (name + part.name[len(path.stem) :]))
        yield folder / (name + path.suffix)


def read_layer(path: Path, layer: str | None, kind: str, encoding: str | None = None) -> pd.DataFrame:
    """Read the named layer, or else the only one of this ``kind`` of geometry, or else the only one."""
    try:
        if path.suffix.lower() in PARQUET_SUFFIXES:
            from pyarrow.parquet import read_schema

            return gpd.read_parquet(path) if b"geo" in (read_schema(path).metadata or {}) else pd.read_parquet(path)
        with warnings.catch_warnings(action="ignore"), _readable(path) as readable:
            layers = dict(pyogrio.list_layers(readable).tolist())
            if layer is None:
                layer = _only_layer(readable, layers, kind, path.name)
            table = pyogrio.read_dataframe(
                readable, match_name(layer, layers, f"layer in {path.name}"), encoding=encoding
            )
        if _crs_is_presumed(table, path):
            table = table.set_crs(None, allow_override=True)
            table.attrs["not degrees"] = True
        return table
    except InputError:
        raise
    except Exception as error:  # GDAL, Arrow and GEOS each have errors of their own
        raise InputError(
            f"{path.name} cannot be read: {str(error).splitlines()[0][:200] if str(error) else 'it is damaged'} "
            "Give a whole GeoPackage, shapefile, GeoJSON, GeoParquet, CSV or xlsx file."
        ) from error


def _only_layer(path: Path, layers: dict[str, str | None], kind: str, name: str) -> str:
    fitting = [layer for layer, shape in layers.items() if kind in (shape or "")]
    fitting = fitting or [layer for layer, shape in layers.items() if shape] or list(layers)
    if len(fitting) > 1:
        fitting = [each for each in fitting if len(pyogrio.read_dataframe(path, each, max_features=1))] or fitting
    if name.lower().endswith(".gpx") and "waypoints" in fitting:  # the rest is the way that was walked
        return "waypoints"
    if len(fitting) != 1:
        remedy = "layer=" if kind == "Point" else f"a colon, as in {name}:{[*fitting, 'name'][0]}"
        raise InputError(f"{name} has the layers {listing(fitting)}. Choose one with {remedy}.")
    return fitting[0]


def _crs_is_presumed(table: pd.DataFrame, path: Path) -> bool:
    """Tell whether GDAL only presumed the CRS.

    GDAL calls every GeoJSON without a CRS degrees, even one whose coordinates are all too large for that.
    """
    if not path.suffix.lower().endswith(("json", "jsonl")) or getattr(table, "crs", None) is None:
        return False
    sizes = np.abs(shapely.get_coordinates(table.geometry.array)).max(axis=1, initial=0)
    return bool(table.crs.is_geographic and len(sizes) and np.median(sizes) > 360)


def read_polygons(source: Any) -> gpd.GeoDataFrame:
    """Read polygons from a path or ``path:layer``, a GeoDataFrame, a GeoSeries or shapely geometry."""
    if isinstance(source, str | os.PathLike):
        file, _, layer = os.fspath(source).rpartition(":")
        named = not os.path.exists(source) and os.path.isfile(file)
        source = read_layer(existing_path(file if named else source), layer if named else None, "Polygon")
    elif isinstance(source, shapely.Geometry | gpd.GeoSeries | list):
        shapes = [source] if isinstance(source, shapely.Geometry) else source
        if all(isinstance(shape, shapely.Geometry | None) for shape in shapes):
            source = gpd.GeoDataFrame(geometry=shapes)
    if not isinstance(source, gpd.GeoDataFrame) or source.active_geometry_name is None:
        raise InputError("The polygons have no geometry. Give a vector file, a GeoDataFrame or a shapely polygon.")
    if not (shapely.area(made_valid(np.asarray(source.geometry.array))) > 0).any():
        raise InputError("The layer has no polygon with an area. Give polygons, not points or lines.")
    return source if is_defined(source.crs) else source.set_crs(None, allow_override=True)


def made_valid(shapes: Any) -> Any:
    """Return valid shapes, in which ground that several parts or loops cover counts once."""
    shapes = shapes.copy()
    collections = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    for k in np.flatnonzero(collections | ~(shapely.is_valid(shapes) | shapely.is_missing(shapes))):
        shapes[k] = shapely.union_all(shapely.make_valid(shapes[k], method="structure", keep_collapsed=False))
    return shapes
