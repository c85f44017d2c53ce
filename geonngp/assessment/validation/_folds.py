"""Which rows cross-validation holds out together."""

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, number
from geonngp._types import Array, Rng
from geonngp.assessment.validation._map_folds import clustered_folds, distances_to
from geonngp.design._dataset import Dataset
from geonngp.fitting._sites import merge_locations
from geonngp.gis._points import coordinates
from geonngp.process._search import unique_rows

NO_FOLD = "No fold can be predicted from the others: each has classes of its own. Merge the classes."
_BLOCKS_PER_FOLD = 8
_UNSEEN = 1e-12  # of a combination of the terms' sum of squares: with less in the other folds, they do not see it


def unseen_rows(fixed: Array, fold: Array) -> Array:
    """Those that no other fold can predict, such as a class's only plot."""
    fixed = fixed[:, fixed.any(axis=0)]
    basis, unseen = np.linalg.qr(fixed / np.abs(fixed).max(axis=0))[0], np.zeros(len(fold), bool)
    for held in (fold == k for k in np.unique(fold)):
        sizes, directions = np.linalg.eigh(basis[~held].T @ basis[~held])
        unseen |= held & (np.abs(basis @ directions[:, sizes < _UNSEEN]).max(axis=1, initial=0) > np.sqrt(_UNSEEN))
    return unseen


def held_rows(fixed: Array, sets: list[Array]) -> list[Array]:
    """Each fold's. A row that the other folds cannot predict is never held out."""
    masks = [(fold == k) & ~unseen for fold in sets for unseen in [unseen_rows(fixed, fold)] for k in np.unique(fold)]
    return [held for held in masks if held.any()]


def needed_in_training(data: Dataset, table: gpd.GeoDataFrame, fold: Array) -> Array:
    """The table's rows at the places of `unseen_rows`. They are always fitted, and never scored."""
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
    """``pixels`` are those of the map, for the method of that name."""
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
