"""Folds that lie as far from the other data as a map's pixels do (Linnenbrink et al. 2024)."""

from typing import Any

import numpy as np
from pyproj import CRS
from scipy.spatial import cKDTree

from geonngp._errors import InputError
from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.gis._projection import Projection
from geonngp.gis._rasters import RasterReader, as_raster
from geonngp.gis._regions import hull_of, region_of
from geonngp.gis._vectors import read_polygons
from geonngp.process._graph import ORDERINGS
from geonngp.process._search import unique_rows

_PIXELS, _MOST_SITES, _PROBES = 3000, 30_000, 2000  # enough for a distribution of distances
_TRIES = 12  # sizes of cell, from a few to a quarter of the sites
_CLEARLY = 0.7  # clusters must match the map this much better than random folds do
_LARGEST_FOLD = 0.5  # of the sites
_GAP, _GAP_SHARE = 1.5, 0.05  # in the widest spacings of the sites, and of the map
_LEVELS = (np.arange(100) + 0.5) / 100
_UNITS, _UNIT_SITES = 50, 4


def map_pixels(
    places: Array, projection: Projection, usual_crs: CRS | None, mask: Any = None, like: Any = None
) -> Array:
    """A sample of them, in the model's coordinates. By default the map is the hull of the places."""
    region = None
    if mask is not None or like is None:
        hull = mask is None or (isinstance(mask, str) and mask == "hull")
        region = hull_of(places, projection) if hull else region_of(read_polygons(mask), usual_crs, projection)
        if not region.shape.area > 0:  # along a line, the map is where the sites are
            return places
        pixels = region.lattice(region.step_for(_PIXELS))
    if like is None:
        return pixels
    reader = RasterReader(
        "like", as_raster(next(iter(like.data_vars.values())) if hasattr(like, "data_vars") else like)
    )
    grid = reader.source.grid
    if region is None:
        cells = np.random.default_rng(0).random((2, 3 * _PIXELS)) * np.array(grid.shape)[::-1, None]
        pixels = projection.forward(grid.places(*(np.floor(cells) + 0.5)), grid.crs)
        pixels = pixels[np.isfinite(pixels).all(axis=1)]
    values = reader.sample(reader.positions(projection.flat(pixels), projection.crs), reader.band or 0, True)
    if not np.isfinite(values).any():
        raise InputError("The raster given as like= has no data where the map is. Check it, and any mask.")
    return pixels[np.isfinite(values)]


def distances_to(sites: Array, targets: Array) -> Array:
    return cKDTree(sites, balanced_tree=False).query(targets)[0]


def held_out_distances(points: Array, fold: Array, probes: Array | None = None) -> Array:
    """From each point, or from those that are ``probes``, to the nearest in another fold."""
    probes = np.arange(len(points)) if probes is None else probes
    found = np.empty(len(probes))
    for k in np.unique(fold):
        found[fold[probes] == k] = distances_to(points[fold != k], points[probes[fold[probes] == k]])
    return found


def _shared_out(sizes: Array, folds: int, rng: Rng) -> Array:
    """The fold of each cell: each in turn goes to the smallest so far."""
    fold, totals = np.empty(len(sizes), int), [0] * folds
    for cell in rng.permutation(len(sizes)):
        fold[cell] = k = totals.index(min(totals))
        totals[k] += sizes[cell]
    return fold


def random_folds(points: Array, folds: int, rng: Rng) -> Array:
    """Points at one place share a fold."""
    sites, _, site = unique_rows(points)
    return rng.permutation(len(sites))[site] % folds


def clustered_folds(points: Array, wanted: Array, folds: int, rng: Rng) -> Array | None:
    """Those whose distances are most like the ``wanted`` ones, or None if random folds do about as well."""
    sites = unique_rows(points)[0]
    sites = sites[rng.permutation(len(sites))[:_MOST_SITES]]
    centers = sites[ORDERINGS["maximin"](sites, rng)]
    probes = np.arange(min(len(sites), _PROBES))
    target = np.quantile(wanted, _LEVELS)

    def mismatch(fold: Array) -> float:
        if np.bincount(fold).max() > max(_LARGEST_FOLD, 1.2 / folds) * len(fold):
            return np.inf
        return float(np.abs(np.quantile(held_out_distances(sites, fold, probes), _LEVELS) - target).mean())

    best, least = None, _CLEARLY * mismatch(np.arange(len(sites)) % folds)
    for count in np.unique(np.geomspace(folds, max(len(sites) // 4, folds), _TRIES).astype(int)):
        checkpoint()
        cells = cKDTree(centers[:count])
        cell = cells.query(sites)[1]
        fold = _shared_out(np.bincount(cell), folds, rng)
        if (found := mismatch(fold[cell])) < least:
            best, least = (cells, fold), found
    return None if best is None else best[1][best[0].query(points)[1]]


def fold_sets(points: Array, wanted: Array, rng: Rng) -> list[Array]:
    """Random folds, and clustered ones too if the map needs them. Together they span its distances."""
    clustered = clustered_folds(points, wanted, 4, rng)
    return [random_folds(points, 5, rng)] if clustered is None else [random_folds(points, 4, rng), clustered]


def has_gaps(points: Array, wanted: Array) -> bool:
    """Whether a fair part of the map lies further from the points than random folds reach."""
    sites = unique_rows(points)[0]
    spacing = cKDTree(sites).query(sites[:: max(len(sites) // _PROBES, 1)], k=[2])[0]
    return bool((wanted > _GAP * np.quantile(spacing, 0.95)).mean() > _GAP_SHARE)


def error_units(points: Array) -> Array:
    """Patches, within which the errors of predictions are alike, and which are about independent of each other."""
    sites = unique_rows(points)[0]
    sites = sites[
        np.random.default_rng(0).permutation(len(sites))[: int(np.clip(len(sites) // _UNIT_SITES, 2, _UNITS))]
    ]
    return cKDTree(sites).query(points)[1]


def mean_and_error(values: Array, unit: Array) -> tuple[float, float]:
    """The mean, and its standard error by patches."""
    sums = np.bincount(unit, values - values.mean())
    return float(values.mean()), float(np.sqrt(sums @ sums * len(sums) / max(len(sums) - 1, 1)) / len(values))
