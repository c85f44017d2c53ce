"""The commands that use a saved fit, and the one that writes the QGIS plugin."""

from typing import Any

import click

import geonngp as gn
from geonngp.cli._options import (
    JSON,
    LEVEL,
    LIKE,
    MASK,
    NEIGHBORS,
    OVERWRITE,
    PREDICTING,
    PROGRESS,
    RASTERS,
    READING,
    READING_NAMES,
    SCHEDULER,
    SCORED_ON,
    SLICES,
    THREADS,
    given,
    print_json,
    print_scores,
    raster_or_number,
)

SAVED = click.argument("model", metavar="MODEL.nc")


@click.command("map")
@SAVED
@click.option("--out", required=True, metavar="DIR", help="Folder for the GeoTIFFs and their styles.")
@LIKE
@click.option("--resolution", type=float, help="Pixel size, in the units of the map's CRS.")
@click.option("--bounds", type=float, nargs=4, metavar="W S E N", help="Extent, in the map's CRS.")
@click.option("--crs", help="The map's CRS.  [the model's]")
@MASK
@click.option("--layer", "layers", multiple=True, help="A layer to write. Repeatable.  [medians and interval widths]")
@SLICES
@PREDICTING
@click.option("--tile-size", type=int, help="Side of a tile, in pixels.  [256]")
@SCHEDULER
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
@click.option(
    "--column", "layers", multiple=True, metavar="LAYER", help="Give only these layers, such as novelty. Repeatable."
)
def predict(model: str, points: str, out: str, overwrite: bool, **options: Any) -> None:
    """Write POINTS with the predictions beside their own columns."""
    from geonngp.io._outputs import check_points_output, with_columns, write_points
    from geonngp.predict._inputs import read_new_points

    check_points_output(out, overwrite)
    fitted = gn.load(model)
    table = read_new_points(fitted._data, points, {name: options.pop(name) for name in READING_NAMES}).table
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
@click.option("--plots", is_flag=True, help="Show the plots' places and values.")
@RASTERS
@MASK
@OVERWRITE
def report(model: str, out: str, **options: Any) -> None:
    """Write one HTML page: a verdict, the maps and the checks."""
    click.echo(gn.load(model).report(out, **given(options)))


@click.command()
@SAVED
@MASK
@LIKE
@RASTERS
@THREADS
@SCHEDULER
@JSON
def validate(model: str, as_json: bool, **options: Any) -> None:
    """Print a fit's scores beside plain regression's, by distance from the data."""
    options["like"] = options["like"] and raster_or_number(options["like"])
    table = gn.load(model).validate(**given(options))
    if as_json:
        print_json(
            table.attrs
            | {
                "scores": {
                    name if isinstance(name, str) else " ".join(name): row
                    for name, row in table.to_dict("index").items()
                }
            }
        )
    else:
        click.echo(
            f"{table.drop(columns=['from', 'to']).to_string(float_format='{:.3g}'.format)}\n\n{table.attrs['verdict']}"
        )


@click.command()
@SAVED
@click.argument("polygons")
@click.option(
    "--out", required=True, metavar="FILE", help="GeoPackage, GeoJSON, GeoParquet, FlatGeobuf, shapefile or CSV."
)
@click.option(
    "--area-unit",
    type=click.Choice(["m2", "ha", "km2", "acre", "planar"]),
    help="The area that the outcome is per, as ha for Mg/ha.  [no totals]",
)
@click.option("--resolution", type=float, help="Spacing of the points that are averaged.  [3,000 in each polygon]")
@SLICES
@RASTERS
@LEVEL
@OVERWRITE
def totals(model: str, polygons: str, out: str, overwrite: bool, **options: Any) -> None:
    """Write POLYGONS with the mean over each, with --area-unit the total, and their intervals."""
    from geonngp.io._outputs import check_points_output, write_points

    check_points_output(out, overwrite)
    write_points(gn.load(model).area_summary(polygons, **given(options)), out, overwrite)
    if options["area_unit"] is None:
        click.echo("Note: these are means. For totals, say with --area-unit what area the outcome is per.", err=True)
    click.echo(out)


@click.command("qgis-plugin")
@click.option("--out", required=True, metavar="FILE.zip")
@OVERWRITE
def qgis_plugin(out: str, overwrite: bool) -> None:
    """Write the QGIS plugin, to install with Plugins > Manage > Install from ZIP."""
    from geonngp.cli._plugin import write_plugin

    write_plugin(out, overwrite)
    click.echo(out)


COMMANDS = [map_, predict, summary, score, validate, totals, report, qgis_plugin]
