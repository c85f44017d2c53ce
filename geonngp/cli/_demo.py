"""The demo: a simulated landscape, fitted and mapped."""

from pathlib import Path
from typing import Any

import click

import geonngp as gn
from geonngp._files import check_output, staged
from geonngp.cli._options import OVERWRITE, PROGRESS

_NAMES = ["simulated_plots.csv", "simulated_ndvi.tif", "simulated_districts.gpkg", "demo.png", "fit.nc"]


@click.command()
@click.option("--out", default="geonngp-demo", show_default=True, metavar="DIR")
@click.option("--seed", type=int, default=1, show_default=True)
@click.option("--data-only", is_flag=True, help="Write the simulated files, and fit nothing.")
@PROGRESS
@OVERWRITE
def demo(out: str, seed: int, data_only: bool, progress: bool | None, overwrite: bool) -> None:
    """Simulate a landscape, fit it, and write maps and a picture of the truth beside the estimate."""
    folder = Path(out).expanduser()
    plots, ndvi, districts, picture, saved = (check_output(folder / name, overwrite) for name in _NAMES)
    from geonngp.evaluate.report._map_figures import plot_truth

    landscape = gn.simulate_landscape(seed=seed)
    with staged(folder, _NAMES[:3], overwrite) as scratch:
        places = landscape.plots.geometry
        landscape.plots.drop(columns="geometry").assign(lon=places.x, lat=places.y).to_csv(
            scratch / plots.name, index=False
        )
        landscape.ndvi.astype("float32").rio.to_raster(scratch / ndvi.name)
        _districts(landscape.ndvi).to_file(scratch / districts.name)
    if data_only:
        return
    click.echo("Fitting a simulated landscape.", err=True)
    fitted = gn.fit(
        "sqrt(biomass) ~ ndvi",
        plots,
        rasters={"ndvi": ndvi},
        varying=["Intercept", "ndvi"],
        seed=seed,
        progress=progress,
    )
    fitted.save(saved, overwrite=overwrite)
    fitted.write_maps(folder / "maps", overwrite=overwrite, progress=progress)
    maps = fitted.predict_raster(
        layers=["median", "ci_width", "coef_ndvi_median", "coef_ndvi_ci_width"], progress=False
    )
    with staged(folder, [picture.name], overwrite) as scratch:
        figure = plot_truth(landscape.truth, maps, places.to_crs(maps.rio.crs).get_coordinates().to_numpy())
        figure.savefig(scratch / picture.name, dpi=100)
    click.echo(f"{fitted}\n\nAll data here are simulated. Look at {picture}, or open {folder / 'maps'} in QGIS.")


def _districts(raster: Any) -> Any:
    import geopandas as gpd
    import shapely

    west, south, east, north = raster.rio.bounds()
    halves = [shapely.box(west, south, (west + east) / 2, north), shapely.box((west + east) / 2, south, east, north)]
    return gpd.GeoDataFrame({"name": ["West", "East"], "simulated": True}, geometry=halves, crs=raster.rio.crs)
