"""The commands that use a saved fit, and the one that writes the QGIS plugin."""

from pathlib import Path
from typing import Any

import click

import geonngp as gn
from geonngp.cli._options import (
    AREA_UNIT,
    CHANGE,
    EXCEED,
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
    WEIGHTS,
    existing,
    given,
    print_json,
    print_scores,
    raster_or_number,
)

SAVED = click.argument("model", metavar="MODEL.nc", callback=existing)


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
@CHANGE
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
@click.argument("points", callback=existing)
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
    from geonngp.predict._query import choose_layers

    fitted = gn.load(model)
    if as_json:
        facts = {"converged": fitted.converged, "seed": fitted.seed, "crs": fitted.crs and fitted.crs.to_wkt()}
        facts["layers"] = list(choose_layers(fitted._predictor, brief=True))
        print_json({"parameters": fitted.summary().to_dict("index"), **facts, "notes": fitted.notes})
    else:
        click.echo(fitted)


@click.command()
@SAVED
@click.argument("points", callback=existing)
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
@click.option("--title", help="The heading.")
@click.option("--units", help="Those of the outcome, such as Mg/ha.")
@LEVEL
@EXCEED
@click.option("--areas", metavar="POLYGONS", callback=existing, help="Add a table of these.")
@AREA_UNIT
@WEIGHTS
@click.option(
    "--test",
    metavar="POINTS",
    callback=existing,
    help="Held-out points to check against.  [each site left out in turn]",
)
@click.option("--plots", is_flag=True, help="Show the plots' places and values.")
@RASTERS
@MASK
@OVERWRITE
def report(model: str, out: str, **options: Any) -> None:
    """Write one HTML page: a verdict, the maps, any areas, and the accuracy."""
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
@click.argument("polygons", callback=existing)
@click.option(
    "--out", required=True, metavar="FILE", help="GeoPackage, GeoJSON, GeoParquet, FlatGeobuf, shapefile or CSV."
)
@AREA_UNIT
@WEIGHTS
@click.option(
    "--cells",
    metavar="POINTS",
    callback=existing,
    help="Places with the covariates, which are averaged in place of rasters.",
)
@click.option("--resolution", type=float, help="Spacing of the points that are averaged.  [up to 3,000 in a polygon]")
@SLICES
@CHANGE
@RASTERS
@LEVEL
@OVERWRITE
def totals(model: str, polygons: str, out: str, overwrite: bool, **options: Any) -> None:
    """Write POLYGONS with the mean over each, with --area-unit the total, and their intervals."""
    from geonngp.io._outputs import check_points_output, write_points

    check_points_output(out, overwrite)
    write_points(found := gn.load(model).area_summary(polygons, **given(options)), out, overwrite)
    if not found.filter(regex="(total|class_area|class_weight)$").size:
        click.echo("Note: these are means. For totals, say with --area-unit what area the outcome is per.", err=True)
    click.echo(out)


@click.command("next-plots")
@SAVED
@click.option("-n", "--n", "n", type=int, required=True, help="The number of plots.")
@click.option("--out", required=True, metavar="FILE", help="GeoPackage, CSV or GPX. A PNG of the doubt goes beside it.")
@MASK
@click.option("--threshold", type=float, help="Lower the doubt about which side of this value the map lies on.")
@click.option("--candidates", metavar="POINTS", callback=existing, help="Choose among these places.")
@SLICES
@RASTERS
@OVERWRITE
def next_plots(model: str, out: str, **options: Any) -> None:
    """Write the places at which new plots would most lower the map's doubt, in order."""
    found = gn.load(model).next_plots(path=out, **given(options))
    click.echo(f"These {len(found):,} plots remove {found['cumulative'].iloc[-1]:.0%} of the doubt.", err=True)
    click.echo(f"{out}\n{Path(out).with_suffix('.png')}")


@click.command()
@SAVED
@click.argument("points", required=False, callback=existing)
@READING
@RASTERS
def confusion(model: str, points: str | None, **options: Any) -> None:
    """Print the classes that were found against those predicted: at POINTS, or at fitted plots that are held out."""
    click.echo(gn.load(model).confusion(points, **given(options)).to_string())


@click.command("qgis-plugin")
@click.option("--out", required=True, metavar="FILE.zip")
@OVERWRITE
def qgis_plugin(out: str, overwrite: bool) -> None:
    """Write the QGIS plugin, to install with Plugins > Manage > Install from ZIP."""
    from geonngp.cli._plugin import write_plugin

    write_plugin(out, overwrite)
    click.echo(out)


COMMANDS = [map_, predict, summary, score, confusion, validate, totals, next_plots, report, qgis_plugin]
