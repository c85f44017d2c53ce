"""The mean and the total of an outcome over polygons, from joint draws."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from geonngp._errors import InputError, choice, number, warn
from geonngp._resources import require_memory
from geonngp._types import Array, Rng
from geonngp.io._outputs import with_columns
from geonngp.io._projection import RADIUS
from geonngp.io._regions import Region, regions_of
from geonngp.io._vectors import read_polygons
from geonngp.io.tables._cells import row_names
from geonngp.model.data._covariates import Places
from geonngp.model.data._locations import with_along
from geonngp.predict._extent import Slices, degrees
from geonngp.predict._inputs import Inputs, too_far
from geonngp.predict._predictor import Layer, Predictor
from geonngp.predict._query import Query

AREA_UNITS = {"m2": 1.0, "ha": 1e4, "km2": 1e6, "acre": 4046.8564224, "planar": 1.0}
_POINTS = 3000  # per polygon, by default
_SLIVER = 0.005  # of a polygon may lack covariates, as along a raster's edge, and it still has a total


class Areas:
    def __init__(self, predictor: Predictor, query: Query, rasters: Any, unit: str | None, rng: Rng) -> None:
        data = predictor.data
        self._data, self._predictor, self._query, self._rng, self._unit = data, predictor, query, rng, unit
        if unit is not None and choice(unit, AREA_UNITS, "area_unit") != "m2":  # noqa: SIM102
            if (unit == "planar") != (data.projection.crs is None):
                raise InputError(
                    f"area_unit={unit!r} does not suit this fit. Planar coordinates have no known unit, and take "
                    "area_unit='planar', for an outcome per unit squared. Others take 'm2', 'ha', 'km2' or 'acre'."
                )
        self._outcomes = range(len(data.design.formulas))
        self._prefixes = [f"{name}_" * (len(self._outcomes) > 1) for name in data.design.outcomes]
        self._inputs = Inputs(predictor, rasters, set(self._outcomes), Places(np.empty((0, 2)), None))

    def summarise(self, source: Any, resolution: float | None, slices: Slices) -> gpd.GeoDataFrame:
        data, polygons = self._data, read_polygons(source)
        regions, tables = regions_of(polygons, data.data_crs, data.projection), []
        self._require_near(regions, polygons.index)
        for band in range(len(slices.periods)):
            tables.append(pd.DataFrame([self._one(region, resolution, slices, band) for region in regions]))
            if slices.labels is not None:
                tables[-1].insert(0, str(slices.name), slices.cell(band))
        self._inputs.report()
        found = pd.concat(tables)
        self._explain_missing_totals(found, polygons.index)
        result = with_columns(polygons.iloc[found.index], found)
        result = result[[*result.columns.drop(polygons.geometry.name), polygons.geometry.name]]
        unit = "planar units squared" if data.projection.crs is None else self._unit or "m2"
        result.attrs = {"area_unit": unit} | self._predictor.marks
        return result.rename_axis(columns=f"area in {unit}")

    def _require_near(self, regions: list[Region], index: pd.Index) -> None:
        if not self._data.design.varying:
            return
        sites = cKDTree(self._data.observed_places, balanced_tree=False)
        if (far := too_far(self._data, np.array([region.distance_to(sites) for region in regions]))).any():
            raise InputError(
                f"The polygons in {row_names(index, far)} lie far from every plot, where the fit knows nothing. Check "
                "their CRS, or leave them out."
            )

    def _adds_up(self, outcome: int) -> bool:
        as_measured = self._query.estimand.scale == "response" or not self._predictor.outcomes[outcome].model_unit
        return as_measured and self._data.design.formulas[outcome].adds_up

    def _explain_missing_totals(self, found: pd.DataFrame, index: pd.Index) -> None:
        for k, prefix in enumerate(self._prefixes) if self._unit else ():
            partial = (found[f"{prefix}total"].isna() & found[f"{prefix}mapped_total"].notna()).groupby(level=0).any()
            if not self._adds_up(k):
                note = self._data.design.formulas[k].unit_note()
                warn(
                    note
                    if self._query.estimand.scale == "response"
                    else "There are no totals on the model's scale. Drop scale=."
                )
            elif partial.any():
                warn(
                    f"The polygons in {row_names(index, partial.to_numpy())} have parts without covariates, and so no "
                    f"{prefix}total. Use {prefix}mapped_total, which is of the rest, or fill the rasters' gaps."
                )

    def _points(self, region: Region, resolution: float | None) -> Array:
        data, shape = self._data, region.shape
        if shape is None or not shape.area > 0:
            return data.places[:0]
        if resolution is None:
            step = region.step_for(_POINTS)
        elif data.projection.sphere:
            step = RADIUS * np.radians(degrees(resolution))
        else:
            step = number(resolution, "resolution", 0) * data.projection.metres
        values = self._predictor.draws * self._predictor.values_per_draw
        require_memory(
            40 * (region.box_area() + shape.area * values) / step**2, "This polygon", "Use a coarser resolution."
        )
        return region.lattice(step)

    def _one(self, region: Region, resolution: float | None, slices: Slices, band: int) -> dict[str, float]:
        data, query, points = self._data, self._query, self._points(region, resolution)
        places = slices.places(data.projection.flat(points), data.projection.crs, band)
        targets = self._inputs.at(places, with_along(points, places.along))
        joint = self._predictor.area_means(targets, query.estimand, self._rng) if len(points) else []
        area = (region.shape.area if len(points) else 0.0) / AREA_UNITS[self._unit or "m2"]
        row = {"area": area}
        for k, prefix in enumerate(self._prefixes):
            means, mean, fraction, beyond = np.full(2, np.nan), np.nan, 0.0, np.nan
            if (known := targets.known(k)).any():
                # The draws' own mean would be noisy under a long tail, and not that of the map.
                layer = self._predictor.layers(targets, {"mean": Layer(k, "mean")}, query.estimand, query.level)
                means, mean, fraction = joint[k], layer["mean"][known].mean(), known.mean()
                beyond = self._inputs.extrapolated(k, targets.covariates, len(points))[known].mean()
            lower, median, upper = np.quantile(means, [(1 - query.level) / 2, 0.5, (1 + query.level) / 2])
            summary = {"": mean, "_sd": means.std(ddof=1), "_median": median, "_lower": lower, "_upper": upper}
            row |= {f"{prefix}mapped_area": area * fraction, f"{prefix}extrapolated": beyond}
            factors, mapped = {"mean": 1.0}, area * fraction if self._adds_up(k) else np.nan
            if self._unit is not None:
                factors |= {"total": mapped if fraction >= 1 - _SLIVER else np.nan, "mapped_total": mapped}
            for name, factor in factors.items():
                row |= {prefix + name + suffix: float(value * factor) for suffix, value in summary.items()}
        return row
