"""Which rows are held out together: at random, in blocks, or at a map's distances (Linnenbrink et al. 2024)."""

from typing import Any

import geopandas as gpd
import numpy as np
from pyproj import CRS
from scipy.spatial import cKDTree

from geonngp._errors import InputError, number
from geonngp._resources import checkpoint
from geonngp._types import Array, Rng
from geonngp.io._points import coordinates
from geonngp.io._projection import Projection
from geonngp.io._regions import Region, hull_of, region_of
from geonngp.io._vectors import read_polygons
from geonngp.io.rasters._raster import RasterReader, as_raster
from geonngp.model.data._dataset import Dataset
from geonngp.model.data._locations import merge_locations
from geonngp.nngp._graph import ORDERINGS
from geonngp.nngp._search import unique_rows

_PIXELS, _MOST_SITES, _PROBES = 3000, 30_000, 2000  # enough for a distribution of distances
_TRIES = 12  # sizes of cell, from a few to a quarter of the sites
_CLEARLY = 0.7  # clusters must match the map this much better than random folds do
_LARGEST_FOLD = 0.5  # of the sites
_GAP, _GAP_FRACTION = 1.5, 0.05  # in the widest spacings of the sites, and of the map
_LEVELS = (np.arange(100) + 0.5) / 100
_UNITS, _UNIT_SITES = 50, 4
NO_FOLD = "No fold can be predicted from the others: each has classes of its own. Merge the classes."
_BLOCKS_PER_FOLD = 8
_UNSEEN = 1e-12  # of a combination of the terms' sum of squares: with less in the other folds, they do not see it


def map_pixels(
    places: Array, projection: Projection, usual_crs: CRS | None, mask: Any = None, like: Any = None
) -> Array:
    """Sample the map's pixels, in the model's coordinates. By default the map is the hull of the places."""
    region = None
    if mask is not None or like is None:
        hull = mask is None or (isinstance(mask, str) and mask == "hull")
        region = hull_of(places, projection) if hull else mask
        region = region if isinstance(region, Region) else region_of(read_polygons(mask), usual_crs, projection)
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
    """Return the distance from each point, or from those that are ``probes``, to the nearest in another fold."""
    probes = np.arange(len(points)) if probes is None else probes
    found = np.empty(len(probes))
    for k in np.unique(fold):
        found[fold[probes] == k] = distances_to(points[fold != k], points[probes[fold[probes] == k]])
    return found


def _shared_out(sizes: Array, folds: int, rng: Rng) -> Array:
    """Return the fold of each cell: each in turn goes to the smallest so far."""
    fold, totals = np.empty(len(sizes), int), [0] * folds
    for cell in rng.permutation(len(sizes)):
        fold[cell] = k = totals.index(min(totals))
        totals[k] += sizes[cell]
    return fold


def random_folds(points: Array, folds: int, rng: Rng) -> Array:
    """Assign folds at random. Points at one place share a fold."""
    sites, _, site = unique_rows(points)
    return rng.permutation(len(sites))[site] % folds


def clustered_folds(points: Array, wanted: Array, folds: int, rng: Rng) -> Array | None:
    """Return the folds whose distances are most like the ``wanted`` ones, or None if random folds do about as well."""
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


def block_folds(points: Array, folds: int, rng: Rng) -> Array:
    """Assign cells around evenly spread centres to folds, so that each fold leaves a few wide gaps."""
    sites = unique_rows(points)[0]
    sites = sites[rng.permutation(len(sites))[:_MOST_SITES]]
    cell = cKDTree(sites[ORDERINGS["maximin"](sites, rng)[: _BLOCKS_PER_FOLD * folds]]).query(points)[1]
    return _shared_out(np.bincount(cell), folds, rng)[cell]


def fold_sets(points: Array, wanted: Array, rng: Rng) -> list[Array]:
    """Return random folds, and clustered ones too if the map needs them. Together they span its distances."""
    clustered = clustered_folds(points, wanted, 4, rng)
    return [random_folds(points, 5, rng)] if clustered is None else [random_folds(points, 4, rng), clustered]


def in_gaps(points: Array, wanted: Array) -> Array:
    """Mark the map's distances that are further from the points than random folds reach."""
    sites = unique_rows(points)[0]
    spacing = cKDTree(sites).query(sites[:: max(len(sites) // _PROBES, 1)], k=[2])[0]
    return wanted > _GAP * np.quantile(spacing, 0.95)


def has_gaps(points: Array, wanted: Array) -> bool:
    return bool(in_gaps(points, wanted).mean() > _GAP_FRACTION)


def error_units(points: Array) -> Array:
    """Return patches, within which errors of prediction are alike, and which are about independent."""
    sites = unique_rows(points)[0]
    sites = sites[
        np.random.default_rng(0).permutation(len(sites))[: int(np.clip(len(sites) // _UNIT_SITES, 2, _UNITS))]
    ]
    return cKDTree(sites).query(points)[1]


def mean_and_error(values: Array, unit: Array) -> tuple[float, float]:
    """Return the mean, and its standard error by patches."""
    sums = np.bincount(unit, values - values.mean())
    return float(values.mean()), float(np.sqrt(sums @ sums * len(sums) / max(len(sums) - 1, 1)) / len(values))


def unseen_rows(fixed: Array, fold: Array) -> Array:
    """Mark the rows that no other fold can predict, such as a class's only plot."""
    fixed = fixed[:, fixed.any(axis=0)]
    basis, unseen = np.linalg.qr(fixed / np.abs(fixed).max(axis=0))[0], np.zeros(len(fold), bool)
    for held in (fold == k for k in np.unique(fold)):
        sizes, directions = np.linalg.eigh(basis[~held].T @ basis[~held])
        unseen |= held & (np.abs(basis @ directions[:, sizes < _UNSEEN]).max(axis=1, initial=0) > np.sqrt(_UNSEEN))
    return unseen


def held_rows(fixed: Array, sets: list[Array]) -> list[Array]:
    """Return the mask of each fold. A row that the other folds cannot predict is never held out."""
    masks = [(fold == k) & ~unseen for fold in sets for unseen in [unseen_rows(fixed, fold)] for k in np.unique(fold)]
    return [held for held in masks if held.any()]


def needed_in_training(data: Dataset, table: gpd.GeoDataFrame, fold: Array) -> Array:
    """Mark the table's rows at the places of `unseen_rows`. They are always fitted, and never scored."""
    fixed, needed = data.design.plain(data.rows).fixed, np.zeros(len(table), bool)
    needed[data.positions[unseen_rows(fixed, fold[data.positions])]] = True
    if needed.any():
        places = coordinates(table) @ [1, 1j]
        needed = np.isin(places, places[needed])
        if needed[data.positions].all():
            raise InputError(NO_FOLD)
    return needed


def assign_folds(
    points: Array, planar: bool, folds: int, method: str, size: float | None, pixels: Array | None, rng: Rng
) -> Array:
    """Return each point's fold. ``pixels`` are those of the map, for the method of that name."""
    if method != "blocks":
        if size is not None:
            raise InputError("block_size= needs method='blocks'. Give that too, or leave it out.")
        unit = merge_locations(points, planar)[1]
    else:
        sides, count = np.sort(np.ptp(points, axis=0))[-2:], _BLOCKS_PER_FOLD * folds
        size = (
            max(np.sqrt(sides.prod() / count), sides.max() / count, 1e-300)
            if size is None
            else number(size, "block_size", 0)
        )
        unit = unique_rows(np.floor((points - points.min(axis=0)) / size))[2]
    if unit.max() + 1 < folds:
        raise InputError(
            f"There are only {unit.max() + 1} sites or blocks for {folds} folds. Use fewer folds or smaller blocks."
        )
    clustered = None if pixels is None else clustered_folds(points, distances_to(points, pixels), folds, rng)
    return rng.permutation(unit.max() + 1)[unit] % folds if clustered is None else clustered
