"""Which rows cross-validation holds out together."""

import warnings
from typing import Any

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, Notes, choice, match_name, number, warn
from geonngp._types import Array
from geonngp.design._dataset import Wishes, read_dataset
from geonngp.design._design import find_penalties
from geonngp.design._formula import parse_formulas
from geonngp.fitting._sites import merge_locations, unique_rows
from geonngp.gis._points import coordinates
from geonngp.gis._projection import choose_projection
from geonngp.gis.tables._cells import row_name
from geonngp.model._trend import unpenalised
from geonngp.model.observations._family import FAMILIES

_BLOCKS_PER_FOLD = 8
_UNSEEN = 1e-12  # of a combination of the terms' sum of squares: with less in the other folds, they do not see it


def needed_in_training(formula: Any, table: gpd.GeoDataFrame, fold: Array, options: dict[str, Any]) -> Array:
    """The rows that no other fold can predict, such as a class's only plot.

    They are always fitted, and never scored.
    """
    extras = {name: options.get(name) for name in ("trials", "offset", "error_sd")}
    time = options.get("time") and match_name(options["time"], table.columns, "column")
    family = FAMILIES[choice(options.get("family", "gaussian"), FAMILIES, "family")]
    wishes = Wishes(
        extras, family, options.get("rasters"), [], time, options.get("censored"), bool(options.get("shrink"))
    )
    with warnings.catch_warnings(action="ignore"):
        data = read_dataset(table, parse_formulas(formula), wishes, Notes())
    fixed = unpenalised(data.rows, find_penalties(data.design.formulas[0], data.rows.fixed, wishes.shrink)).fixed
    fixed = fixed[:, fixed.any(axis=0)]
    basis, needed = np.linalg.qr(fixed / np.abs(fixed).max(axis=0))[0], np.zeros(len(table), bool)
    for k in np.unique(fold[data.positions]):
        held = fold[data.positions] == k
        sizes, directions = np.linalg.eigh(basis[~held].T @ basis[~held])
        unseen = np.abs(basis @ directions[:, sizes < _UNSEEN]).max(axis=1, initial=0)
        needed[data.positions[held & (unseen > np.sqrt(_UNSEEN))]] = True
    if needed.any():
        places = coordinates(table) @ [1, 1j]
        needed = np.isin(places, places[needed])
        if needed[data.positions].all():
            raise InputError(
                "No fold can be predicted from the others: each has classes of its own. Merge the classes."
            )
        warn(
            f"{needed.sum():,} rows, first {row_name(table.index, int(needed.argmax()))}, have a class or a value that "
            "occurs only in their own fold. They were fitted in every fold, and are not scored."
        )
    return needed


def assign_folds(
    table: gpd.GeoDataFrame, folds: int, method: str, size: float | None, project_to: Any, rng: Any
) -> Array:
    """-1 for a row without a location."""
    points = coordinates(table)
    located = np.isfinite(points).all(axis=1)
    if not located.any():
        raise InputError("No row has a location. Check the coordinates.")
    with warnings.catch_warnings(action="ignore"):
        points = choose_projection(points[located], table.crs, project_to, Notes()).forward(points[located], table.crs)
    if choice(method, ("random", "blocks"), "method") == "random":
        if size is not None:
            raise InputError("block_size= needs method='blocks'. Give that too, or leave it out.")
        unit = merge_locations(points, table.crs is None)[1]
    else:
        sides, count = np.ptp(points, axis=0), _BLOCKS_PER_FOLD * folds
        size = (
            max(np.sqrt(sides.prod() / count), sides.max() / count, 1e-300)
            if size is None
            else number(size, "block_size", 0)
        )
        unit = unique_rows(np.floor((points - points.min(axis=0)) / size))[1]
    if unit.max() + 1 < folds:
        raise InputError(
            f"There are only {unit.max() + 1} sites or blocks for {folds} folds. Use fewer folds or smaller blocks."
        )
    fold = np.full(len(table), -1)
    fold[located] = rng.permutation(unit.max() + 1)[unit] % folds
    return fold
