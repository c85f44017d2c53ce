"""Small simulated inputs, and quick fits of them."""

import signal
import subprocess
import warnings
from contextlib import contextmanager
from unittest import mock

import geopandas as gpd
import numpy as np
import pytest
import rasterio
from affine import Affine
from oracles import simulate
from pyproj import CRS

import geonngp as gn
from geonngp.cli import main
from geonngp.io.rasters._raster import RasterReader, as_raster

WEST, SOUTH, SIDE, UTM = 500_000.0, 5_000_000.0, 10_000.0, 32633
GRID = Affine(250, 0, WEST - 500, 0, -250, SOUTH + SIDE + 500)


def green(x, y):
    return 0.5 + 0.3 * np.sin((x - WEST) / 1500) * np.cos((y - SOUTH) / 1100)


def green_pixels():
    columns, rows = np.meshgrid(np.arange(44) + 0.5, np.arange(44) + 0.5)
    return green(GRID.c + GRID.a * columns, GRID.f + GRID.e * rows)


def write_raster(path, values, transform=GRID, crs=UTM, **settings):
    values = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    later = {name: settings.pop(name) for name in ("scales", "offsets", "descriptions", "mask") if name in settings}
    crs = None if crs is None else f"EPSG:{crs}"
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], crs, transform, values.dtype, **settings) as dataset:
        dataset.write(values)
        for name, value in later.items():
            dataset.write_mask(value) if name == "mask" else setattr(dataset, name, value)
    return path


def sample(raster, points, crs=UTM, name="ndvi"):
    reader = RasterReader(name, as_raster(raster))
    return reader.sample(reader.positions(np.array(points, float), CRS(crs)), reader.band, False)


def make_plots(n=120, seed=0):
    """Simulated plots in a UTM zone, with a response that depends on `green_pixels`."""
    table = simulate(n, seed)
    x, y = (WEST + SIDE * table.pop("x")).round(2), (SOUTH + SIDE * table.pop("y")).round(2)
    pixel = green_pixels()[((y - GRID.f) / GRID.e).astype(int), ((x - GRID.c) / GRID.a).astype(int)]
    table["biomass"] = (6 + table["response"] - 2 * table["a"] + 5 * pixel) ** 2
    return gpd.GeoDataFrame(table.round(4), geometry=gpd.points_from_xy(x, y), crs=UTM)


def quick(formula, data, **options):
    """A fit for tests of plumbing: known covariance parameters and few draws."""
    known = {"tau2": gn.Fixed(0.1)} if options.get("family", "gaussian") == "gaussian" else {}
    if options.get("varying", True):
        known |= {"K": gn.Fixed(1.0), "range": gn.Fixed(0.5 if options.get("crs") == "planar" else 5000.0)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gn.ConvergenceWarning)
        return gn.fit(formula, data, **{"draws": 20, "seed": 1, "priors": gn.Priors(**known)} | options)


def run(capsys, *arguments):
    """The command line's exit status, standard output and standard error."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return (stop.code, *capsys.readouterr())
    raise AssertionError("the command did not exit")


@contextmanager
def child(command, folder=None):
    """A process that hears Ctrl-C even if this one ignores it, as in the background, and that always ends."""

    def hear():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        list(map(str, command)), cwd=folder, stderr=subprocess.PIPE, text=True, preexec_fn=hear
    ) as process:
        try:
            yield process
        finally:
            process.kill()


class _Built(Exception):
    pass


def target_of(formula, table, **options):
    """The block sampler's target, as a fit of these planar points would build it."""

    def stop(kind, problem, _):
        raise _Built(kind(problem))

    with mock.patch("geonngp.inference.mcmc._warmup.warm_up", stop), pytest.raises(_Built) as built:
        gn.fit(formula, table, crs="planar", auto=False, **options)
    return built.value.args[0]
