"""Options that several commands share, and printing results."""

import json
import math
import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import click

from geonngp._errors import InputError, match_name
from geonngp._files import existing_path
from geonngp._resources import WATCHED

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_RASTER_FILE = re.compile(r"(?!/vsi)[^:*?]*\.(tiff?|nc|vrt|img|asc)", re.IGNORECASE)


def existing(_: Any, __: Any, text: str | None) -> str | None:
    """Refuse a missing file at once, before the library is imported. A layer's name may follow a colon."""
    if text is not None and text != "hull" and not os.path.isfile(text.rpartition(":")[0]):
        existing_path(text)
    return text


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
    """Add the raster flags to a command, which gets them as one argument, ``rasters``."""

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
    """Parse PATH, PATH:BAND, PATH:VARIABLE, PATH:VARIABLE:BAND or a number."""
    if _RASTER_FILE.fullmatch(text):
        existing_path(text)
    from geonngp.io.rasters._raster import Raster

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


def group(*options: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Drop the options that were left out, so that the library's defaults are the only ones."""
    return {name: value for name, value in options.items() if value is not None and value != ()}


RASTERS = with_rasters
OVERWRITE = click.option("--overwrite", is_flag=True, help="Replace an output that exists.")
JSON = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
LEVEL = click.option("--level", type=float, help="Level of the intervals.  [0.95]")
SCORED_ON = click.option(
    "--scale", type=click.Choice(["response", "model"]), help="'model' scores after the transform.  [response]"
)
THREADS = click.option("--threads", type=int, help="[all cores]")


def _watched(_context: click.Context, _option: click.Parameter, shown: bool | None) -> bool | None:
    (WATCHED.set if shown else WATCHED.clear)()
    return shown


PROGRESS = click.option(
    "--progress/--no-progress", default=None, callback=_watched, help="Show progress bars.  [on a terminal]"
)
SCHEDULER = click.option("--scheduler", metavar="ADDRESS", help="Send the work to this dask scheduler.")
MASK = click.option(
    "--mask",
    metavar="POLYGONS|hull",
    callback=existing,
    help="The map lies inside these polygons, or the hull of the sites.",
)
LIKE = click.option("--like", metavar="RASTER", help="The map has this raster's grid.")
SLICES = group(
    click.option("--time", "--times", "times", multiple=True, help="A period of a fit with --time. Repeatable.  [all]"),
    click.option(
        "--at",
        multiple=True,
        help="A depth, date or other value of a fit with --along, or an interval as 0-5. Repeatable.",
    ),
)
CHANGE = click.option("--change", nargs=2, metavar="EARLIER LATER", help="Give the later minus the earlier.")
AREA_UNIT = click.option(
    "--area-unit",
    type=click.Choice(["m2", "ha", "km2", "acre", "planar"]),
    help="The area that the outcome is per, as ha for Mg/ha.  [no totals]",
)
WEIGHTS = click.option(
    "--weights",
    metavar="RASTER|COLUMN",
    callback=lambda _, __, text: raster_or_number(text) if text and os.path.exists(text.rpartition(":")[0]) else text,
    help="Counts, such as people, that weight the mean. The total is then the weighted sum.",
)
EXCEED = click.option("--exceed", type=float, multiple=True, help="Add the probability above this value. Repeatable.")
NEIGHBORS = click.option("--neighbors", type=int, help="Neighbours of each prediction.  [30, or the fit's if more]")
READING_NAMES = ("crs", "x", "y", "layer", "encoding", "decimal")
READING = group(
    click.option("--crs", help="CRS of points that carry none, or 'planar'."),
    click.option("--x", help="Column of x or longitude."),
    click.option("--y", help="Column of y or latitude."),
    click.option("--layer", help="Layer or sheet of the points."),
    click.option("--encoding", help="Code page of a text file or shapefile."),
    click.option("--decimal", type=click.Choice([".", ","]), help="Decimal mark, where it is ambiguous."),
)
PREDICTING = group(
    RASTERS,
    LEVEL,
    click.option("--scale", type=click.Choice(["response", "model"]), help="'model' skips the back-transform."),
    click.option("--target", type=click.Choice(["observation", "mean"]), help="'mean' leaves out the nugget."),
    EXCEED,
    click.option(
        "--quantile",
        "--quantiles",
        "quantiles",
        type=float,
        multiple=True,
        help="Add this quantile, as 0.9. Repeatable.",
    ),
    NEIGHBORS,
    THREADS,
    OVERWRITE,
)


def print_json(value: Any) -> None:
    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(each) for key, each in item.items()}
        return None if isinstance(item, float) and not math.isfinite(item) else item

    click.echo(json.dumps(finite(value), indent=2))


def print_scores(scores: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(scores)
        return
    for name, value in scores.items():
        if isinstance(value, dict):
            click.echo(f"{name}:")
            print_scores(value, False)
        else:
            click.echo(f"{name:<15} {value if isinstance(value, int) else format(value, '.5g')}")
