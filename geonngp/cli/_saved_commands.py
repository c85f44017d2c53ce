"""The commands that use a saved fit, and the one that writes the QGIS plugin."""

from typing import Any

import click

import geonngp as gn
from geonngp.cli._options import (
    JSON,
    LEVEL,
    NEIGHBORS,
    OVERWRITE,
    PREDICTING,
    PROGRESS,
    RASTERS,
    READING,
    READING_NAMES,
    SCORED_ON,
    given,
    print_json,
    print_scores,
)
from geonngp.cli._raster_flags import raster_or_number

SAVED = click.argument("model", metavar="MODEL.nc")
MASK = click.option("--mask", metavar="POLYGONS|hull", help="Map only inside these polygons, or the hull of the sites.")


@click.command("map")
@SAVED
@click.option("--out", required=True, metavar="DIR", help="Folder for the GeoTIFFs and their styles.")
@click.option("--like", metavar="RASTER", help="Use this raster's grid.")
@click.option("--resolution", type=float, help="Pixel size, in the units of the map's CRS.")
@click.option("--bounds", type=float, nargs=4, metavar="W S E N", help="Extent, in the map's CRS.")
@click.option("--crs", help="The map's CRS.  [the model's]")
@MASK
@click.option("--layer", "layers", multiple=True, help="A layer to write. Repeatable.  [medians and interval widths]")
@click.option("--time", "--times", "times", multiple=True, help="A period to map. Repeatable.  [all]")
@PREDICTING
@click.option("--tile-size", type=int, help="Side of a tile, in pixels.  [256]")
@click.option("--scheduler", metavar="ADDRESS", help="Send tiles to this dask scheduler.")
@PROGRESS
def map_(model: str, out: str, **options: Any) -> None:
    """Write maps as styled GeoTIFFs, and print their paths."""
    options["like"] = options["like"] and raster_or_number(options["like"])
    for path in gn.load(model).write_maps(out, **given(options)).values():
        click.echo(path)


@click.command()
@SAVED
@click.argument("points")
@click.option(
    "--out", required=True, metavar="FILE", help="CSV, GeoPackage, GeoJSON, GeoParquet, FlatGeobuf or shapefile."
)
@READING
@PREDICTING
def predict(model: str, points: str, out: str, overwrite: bool, **options: Any) -> None:
    """Write POINTS with the predictions beside their own columns."""
    from geonngp.gis._outputs import check_points_output, with_columns, write_points
    from geonngp.prediction._inputs import read_new_points

    check_points_output(out, overwrite)
    fitted = gn.load(model)
    table = read_new_points(fitted._model, points, {name: options.pop(name) for name in READING_NAMES}).table
    write_points(with_columns(table, fitted.predict(table, **given(options))), out, overwrite)
    click.echo(out)


@click.command()
@SAVED
@JSON
def summary(model: str, as_json: bool) -> None:
    """Print a fit's parameters and whether it converged."""
    fitted = gn.load(model)
    if as_json:
        facts = {"converged": fitted.converged, "seed": fitted.seed, "crs": fitted.crs and fitted.crs.to_wkt()}
        print_json({"parameters": fitted.summary().to_dict("index"), **facts, "notes": fitted.notes})
    else:
        click.echo(fitted)


@click.command()
@SAVED
@click.argument("points")
@READING
@RASTERS
@LEVEL
@SCORED_ON
@NEIGHBORS
@JSON
def score(model: str, points: str, as_json: bool, **options: Any) -> None:
    """Score a fit on held-out POINTS."""
    print_scores(gn.load(model).score(points, **given(options)), as_json)


@click.command()
@SAVED
@click.option("--out", required=True, metavar="FILE.html")
@click.option("--test", metavar="POINTS", help="Held-out points to check against.  [each site left out in turn]")
@RASTERS
@MASK
@OVERWRITE
def report(model: str, out: str, **options: Any) -> None:
    """Write one HTML page: a verdict, the maps and the checks."""
    click.echo(gn.load(model).report(out, **given(options)))


@click.command("qgis-plugin")
@click.option("--out", required=True, metavar="FILE.zip")
@OVERWRITE
def qgis_plugin(out: str, overwrite: bool) -> None:
    """Write the QGIS plugin, to install with Plugins > Manage > Install from ZIP."""
    from geonngp.cli._plugin import write_plugin

    write_plugin(out, overwrite)
    click.echo(out)


COMMANDS = [map_, predict, summary, score, report, qgis_plugin]
