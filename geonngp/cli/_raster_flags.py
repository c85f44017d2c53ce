"""The flags that give rasters, and say how to read them."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import click

from geonngp._errors import InputError, match_name


def _nodata(text: str) -> float | list[float]:
    return [float(limit) for limit in text.split(":")] if ":" in text else float(text)


_SETTINGS: dict[str, tuple[str, Callable[[str], Any], str]] = {
    "crs": ("CRS", str, "A raster's CRS, in place of its own."),
    "nodata": ("VALUE|LOW:HIGH", _nodata, "A stored value, or a span of them, that means no data. Repeatable."),
    "scale": ("NUMBER", float, "A raster's scale, in place of its own."),
    "offset": ("NUMBER", float, "A raster's offset, in place of its own."),
    "resampling": ("METHOD", str, "nearest or bilinear.  [nearest]"),
}


def with_rasters(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the flags to a command, which gets them as one argument, ``rasters``."""

    @wraps(command)
    def gather(rasters: tuple[str, ...], **options: Any) -> Any:
        found = _rasters(rasters)
        for setting in _SETTINGS:
            for value in options.pop(f"raster_{setting}"):
                _apply(found, setting, value)
        return command(rasters=found or None, **options)

    for setting, (kind, _, meaning) in reversed(_SETTINGS.items()):
        click.option(f"--raster-{setting}", multiple=True, metavar=f"NAME={kind}", help=meaning)(gather)
    meaning = (
        "A raster covariate: a file, or a folder or zip of tiles. After a colon, a band or a variable. Repeatable."
    )
    return click.option("--raster", "rasters", multiple=True, metavar="NAME=PATH[:BAND]", help=meaning)(gather)


def _rasters(values: tuple[str, ...]) -> dict[str, Any]:
    rasters: dict[str, Any] = {}
    for value in values:
        name, _, path = value.partition("=")
        if not name or not path or name in rasters:
            raise InputError(
                f"--raster {value!r} cannot be used. Write NAME=PATH or NAME=PATH:BAND, once for each name."
            )
        rasters[name] = raster_or_number(path)
    return rasters


def raster_or_number(text: str) -> Any:
    """From PATH, PATH:BAND, PATH:VARIABLE, PATH:VARIABLE:BAND or a number."""
    from geonngp.gis._rasters import Raster

    stem, _, band = text.rpartition(":")
    file, _, variable = stem.rpartition(":")
    if os.path.exists(text):
        return Raster(text)
    if os.path.exists(stem) or os.path.isfile(file):
        chosen = Raster(stem, int(band) if band.isdecimal() else band)
        return chosen if os.path.exists(stem) else replace(chosen, path=file, variable=variable)
    try:
        return float(text)
    except ValueError:
        return Raster(text)


def _apply(rasters: dict[str, Any], setting: str, value: str) -> None:
    (name, _, text), (kind, parse, _) = value.partition("="), _SETTINGS[setting]
    files = [each for each, raster in rasters.items() if not isinstance(raster, float)]
    name = match_name(name, files, f"raster for --raster-{setting}", f"Write NAME={kind}, beside --raster NAME=PATH.")
    try:
        parsed = parse(text)
    except ValueError:
        raise InputError(f"--raster-{setting} {value!r} cannot be used. Write NAME={kind}.") from None
    rasters[name] = replace(
        rasters[name], **{setting: [*(rasters[name].nodata or []), parsed] if setting == "nodata" else parsed}
    )
