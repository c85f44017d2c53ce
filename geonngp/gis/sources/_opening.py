"""From a path to its source: a file, a variable of one, or the tiles in a zip or a folder."""

import os
import re
import zipfile
from dataclasses import dataclass, replace

from pyproj import CRS

from geonngp._errors import InputError, find_name, listing
from geonngp.gis.sources._arrays import ArraySource
from geonngp.gis.sources._gdal import GdalSource, SeveralRasters
from geonngp.gis.sources._mosaic import OPEN_TILES, Mosaic
from geonngp.gis.sources._netcdf import netcdf_variables
from geonngp.gis.sources._source import Source

_SUFFIXES = (".tif", ".tiff", ".img", ".asc", ".bil", ".flt", ".grd", ".sdat", ".rst", ".jp2", ".nc", ".hgt", ".dem")
_SUBDATASET = re.compile(r'(?:netcdf|gpkg|hdf5):"?(.+?)"?:/*([^:\\"]+)', re.IGNORECASE)


def split_subdataset(path: str) -> tuple[str, str | None]:
    """GDAL's name for a variable of a local file, such as ``netcdf:climate.nc:rain``, as the file and the variable."""
    match = None if os.path.exists(path) else _SUBDATASET.fullmatch(path)
    return (match[1], match[2]) if match and os.path.isfile(match[1]) else (path, None)


@dataclass
class Opener:
    """``variable`` must be in a file that has several, and is set to the one used. ``hints`` are names to try."""

    crs: CRS | None
    trusted: bool
    variable: str | None
    hints: list[str]

    def tiles(self, paths: list[str], name: str) -> Source:
        tiles = []
        for path in paths:
            tiles.append(self.open(path))
            if len(paths) > OPEN_TILES:
                tiles[-1].close()
        return tiles[0] if len(tiles) == 1 else Mosaic(tiles, name)

    def open(self, path: str) -> Source:
        if os.path.isfile(path) and path.lower().endswith(".zip") and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                return self._folder(path, [f"/vsizip/{{{path}}}/{member}" for member in archive.namelist()])
        if variables := netcdf_variables(path) if os.path.isfile(path) else {}:
            chosen = self._choose(path, list(variables))
            return ArraySource(variables[chosen], self.crs, as_stored=True, name=path)
        try:
            source = GdalSource(path, self.trusted)
        except SeveralRasters as several:
            source = GdalSource(several.names[self._choose(path, list(several.names))], self.trusted)
        except InputError:
            if not os.path.isdir(path):  # some formats are folders themselves
                raise
            return self._folder(path, [os.path.join(top, file) for top, _, files in os.walk(path) for file in files])
        source.grid = replace(source.grid, crs=self.crs or source.grid.crs)
        return source

    def _choose(self, path: str, names: list[str]) -> str:
        if len(names) == 1 and self.variable is None:
            return names[0]
        wanted = self.hints if self.variable is None else [self.variable]
        found = next((name for hint in wanted if (name := find_name(hint, names))), None)
        if found is None:
            raise InputError(
                f"{path} holds the rasters {listing(names) or 'none'}. Choose one by its name, with gn.Raster(path, "
                "variable=)."
            )
        self.variable = found
        return found

    def _folder(self, path: str, files: list[str]) -> Source:
        files = sorted(f for f in files if f.lower().endswith(_SUFFIXES) and not os.path.basename(f).startswith("."))
        if not files:
            raise InputError(f"{path} holds no raster. Give a raster, or a folder or a zip of tiles.")
        stems = {os.path.splitext(os.path.basename(file))[0]: file for file in files}
        named = next((name for hint in [self.variable, *self.hints] if hint and (name := find_name(hint, stems))), None)
        if named is not None and len(stems) == len(files):
            source = replace(self, variable=None).open(stems[named])
            self.variable = named
            return source
        return self.tiles(files, path)
