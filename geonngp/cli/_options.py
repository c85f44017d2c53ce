"""Options that several commands share, and printing results."""

import json
import math
from collections.abc import Callable
from typing import Any

import click

from geonngp.cli._raster_flags import with_rasters

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def group(*options: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Without the options that were left out, so that the library's defaults are the only ones."""
    return {name: value for name, value in options.items() if value is not None and value != ()}


RASTERS = with_rasters
OVERWRITE = click.option("--overwrite", is_flag=True, help="Replace an output that exists.")
JSON = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
LEVEL = click.option("--level", type=float, help="Level of the intervals.  [0.95]")
SCORED_ON = click.option(
    "--scale", type=click.Choice(["response", "model"]), help="'model' scores after the transform.  [response]"
)
THREADS = click.option("--threads", type=int, help="[all cores]")
PROGRESS = click.option("--progress/--no-progress", default=None, help="Show progress bars.  [on a terminal]")
SCHEDULER = click.option("--scheduler", metavar="ADDRESS", help="Send the work to this dask scheduler.")
MASK = click.option(
    "--mask", metavar="POLYGONS|hull", help="The map lies inside these polygons, or the hull of the sites."
)
LIKE = click.option("--like", metavar="RASTER", help="The map has this raster's grid.")
SLICES = group(
    click.option("--time", "--times", "times", multiple=True, help="A period of a fit with --time. Repeatable.  [all]"),
    click.option("--at", multiple=True, help="A depth, date or other value of a fit with --along. Repeatable."),
)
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
    click.option("--exceed", type=float, multiple=True, help="Add the probability above this value. Repeatable."),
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
