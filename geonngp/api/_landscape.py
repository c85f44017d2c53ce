"""A simulated landscape whose truth is known, for the demo and for trying things out."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import xarray as xr
from pyproj import CRS

from geonngp._docstrings import documented
from geonngp._errors import whole
from geonngp.io._grid import Grid
from geonngp.nngp._process import NNGP

_CRS, _WEST, _SOUTH = 32633, 450_000.0, 5_300_000.0
_WIDTH, _HEIGHT, _PIXEL = 100_000.0, 75_000.0, 500.0
_NOISE_SD = 0.5


class Landscape(NamedTuple):
    """Simulated ``plots`` in longitude and latitude, an ``ndvi`` raster, and the ``truth`` on that raster's grid."""

    plots: gpd.GeoDataFrame
    ndvi: xr.DataArray
    truth: xr.Dataset


@documented
def simulate_landscape(n: int = 3000, *, seed: int | None = None) -> Landscape:
    """Simulate sqrt(biomass) = intercept(s) + slope(s) · ndvi(s) + noise at ``n`` plots, with a gap where none lie.

    Parameters
    ----------
    n
        The number of plots.

    Returns
    -------
    plots, ndvi, truth
        A GeoDataFrame in longitude and latitude, a DataArray, and a Dataset on its grid. All are simulated.

    Examples
    --------
    >>> len(gn.simulate_landscape(50, seed=1).plots)
    50
    """
    n = whole(n, "n", 10, 10**7)
    rng = np.random.default_rng(None if seed is None else whole(seed, "seed", 0, 2**63 - 1))
    grid = Grid.covering((_WEST, _SOUTH, _WEST + _WIDTH, _SOUTH + _HEIGHT), _PIXEL, CRS(_CRS), snap=False)
    centers = grid.centers(next(grid.tiles(max(grid.shape))))

    def surface(reach: float, nu: float) -> np.ndarray:
        process = NNGP(centers, phi=3 / reach, kernel="matern", nu=nu)
        return process.simulate(seed=int(rng.integers(2**32))).reshape(grid.shape)

    ndvi = 0.55 + 0.35 * np.tanh(0.8 * surface(6_000, 0.5))
    slope = 6.0 + 3.0 * surface(45_000, 1.0)
    intercept = 9.5 + 1.0 * surface(25_000, 0.8) - 0.55 * slope
    root = intercept + slope * ndvi
    layers = {"median": np.maximum(root, 0) ** 2, "coef_Intercept": intercept, "coef_ndvi": slope, "ndvi": ndvi}
    label = {"source": "simulated by geonngp"}
    rasters = grid.georeference(xr.Dataset({name: (("y", "x"), v, label) for name, v in layers.items()}, attrs=label))

    outside_gap = np.flatnonzero(
        np.hypot(*(centers - [_WEST + 0.7 * _WIDTH, _SOUTH + 0.6 * _HEIGHT]).T) > 0.14 * _HEIGHT
    )
    cells = rng.choice(outside_gap, n)
    points = centers[cells] + rng.uniform(-0.49, 0.49, (n, 2)) * _PIXEL
    biomass = np.maximum(root.ravel()[cells] + rng.normal(0, _NOISE_SD, n), 0) ** 2
    plots = gpd.GeoDataFrame({"biomass": biomass, "simulated": True}, geometry=gpd.points_from_xy(*points.T), crs=_CRS)
    return Landscape(plots.to_crs(4326), rasters["ndvi"], rasters.drop_vars("ndvi"))
