"""The mean and the total of an outcome over polygons, from joint draws."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from geonngp._errors import InputError, choice, number, warn
from geonngp._resources import require_memory
from geonngp._types import Array, Rng
from geonngp.design._covariates import Places
from geonngp.fitting._sites import with_along
from geonngp.gis._outputs import with_columns
from geonngp.gis._projection import RADIUS
from geonngp.gis._regions import Region, regions_of
from geonngp.gis._vectors import read_polygons
from geonngp.gis.tables._cells import row_names
from geonngp.model._transforms import Transform
from geonngp.prediction._extent import degrees
from geonngp.prediction._inputs import Inputs, too_far
from geonngp.prediction._query import Query
from geonngp.prediction._slices import Slices
from geonngp.prediction._surfaces import Surfaces

AREA_UNITS = {"m2": 1.0, "ha": 1e4, "km2": 1e6, "acre": 4046.8564224, "planar": 1.0}
_POINTS = 3000  # per polygon, by default
_SLIVER = 0.005  # of a polygon may lack covariates, as along a raster's edge, and it still has a total


class Areas:
    def __init__(self, surfaces: Surfaces, query: Query, rasters: Any, unit: str | None, rng: Rng) -> None:
        model = surfaces.model
        self._model, self._surfaces, self._query, self._rng, self._unit = model, surfaces, query, rng, unit
        if unit is not None and choice(unit, AREA_UNITS, "area_unit") != "m2":  # noqa: SIM102
            if (unit == "planar") != (model.projection.crs is None):
                raise InputError(
                    f"area_unit={unit!r} does not suit this fit. Planar coordinates have no known unit, and take "
                    "area_unit='planar', for an outcome per unit squared. Others take 'm2', 'ha', 'km2' or 'acre'."
                )
        self._outcomes = range(len(model.design.formulas))
        self._prefixes = [f"{name}_" * (len(self._outcomes) > 1) for name in model.design.outcomes]
        self._inputs = Inputs(model, rasters, set(self._outcomes), Places(np.empty((0, 2)), None))

    def summarise(self, source: Any, resolution: float | None, slices: Slices) -> gpd.GeoDataFrame:
        model, polygons = self._model, read_polygons(source)
        regions, tables = regions_of(polygons, model.data_crs, model.projection), []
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
        unit = "planar units squared" if model.projection.crs is None else self._unit or "m2"
        result.attrs = {"area_unit": unit} | self._query.marks
        return result.rename_axis(columns=f"area in {unit}")

    def _require_near(self, regions: list[Region], index: pd.Index) -> None:
        if not self._model.design.varying:
            return
        sites = cKDTree(self._model.observed_places, balanced_tree=False)
        if (far := too_far(self._model, np.array([region.distance_to(sites) for region in regions]))).any():
            raise InputError(
                f"The polygons in {row_names(index, far)} lie far from every plot, where the fit knows nothing. Check "
                "their CRS, or leave them out."
            )

    def _adds_up(self, outcome: int) -> bool:
        family = self._model.spec.families[outcome]
        as_measured = self._query.scale == "response" or (family.additive and family.transform == Transform())
        return as_measured and self._model.design.formulas[outcome].adds_up

    def _explain_missing_totals(self, found: pd.DataFrame, index: pd.Index) -> None:
        for k, prefix in enumerate(self._prefixes) if self._unit else ():
            partial = (found[f"{prefix}total"].isna() & found[f"{prefix}mapped_total"].notna()).groupby(level=0).any()
            if not self._adds_up(k):
                note = self._model.design.formulas[k].unit_note()
                warn(
                    note
                    if self._query.scale == "response"
                    else "There are no totals on the model's scale. Drop scale=."
                )
            elif partial.any():
                warn(
                    f"The polygons in {row_names(index, partial.to_numpy())} have parts without covariates, and so no "
                    f"{prefix}total. Use {prefix}mapped_total, which is of the rest, or fill the rasters' gaps."
                )

    def _points(self, region: Region, resolution: float | None) -> Array:
        model, shape = self._model, region.shape
        if shape is None or not shape.area > 0:
            return model.places[:0]
        if resolution is None:
            step = region.step_for(_POINTS)
        elif model.projection.sphere:
            step = RADIUS * np.radians(degrees(resolution))
        else:
            step = number(resolution, "resolution", 0) * model.projection.metres
        values = len(model.draws.kept) * (1 + len(model.design.varying)) * model.structure.part_count
        require_memory(
            40 * (region.box_area() + shape.area * values) / step**2, "This polygon", "Use a coarser resolution."
        )
        return region.lattice(step)

    def _one(self, region: Region, resolution: float | None, slices: Slices, band: int) -> dict[str, float]:
        model, query, points, period = self._model, self._query, self._points(region, resolution), slices.periods[band]
        places = slices.places(model.projection.flat(points), model.projection.crs, band)
        points = with_along(points, places.along)
        predictives = [query.expectation(model, k, period) for k in self._outcomes]
        quantities, _, covariates = self._inputs.at(places)
        quantities = [each.under(own) for each, own in zip(quantities, predictives)]
        joint = self._surfaces.at(period).joint(points, quantities, self._rng) if len(points) else None
        area = (region.shape.area if len(points) else 0.0) / AREA_UNITS[self._unit or "m2"]
        row = {"area": area}
        for k, prefix in enumerate(self._prefixes):
            means, share, beyond = np.full(2, np.nan), 0.0, np.nan
            if joint is not None and (known := np.isfinite(joint[k][0][..., 0]).reshape(-1, len(points))[0]).any():
                # Over an area the nugget averages out, but it still shifts the mean of a back-transformed value.
                means = predictives[k].mean(*(each[..., known, :] for each in joint[k])).mean(axis=0)
                share, beyond = known.mean(), self._inputs.extrapolated(k, covariates, len(points))[known].mean()
            lower, median, upper = np.quantile(means, [(1 - query.level) / 2, 0.5, (1 + query.level) / 2])
            summary = {"": means.mean(), "_sd": means.std(ddof=1), "_median": median, "_lower": lower, "_upper": upper}
            row |= {f"{prefix}mapped_area": area * share, f"{prefix}extrapolated": beyond}
            factors, mapped = {"mean": 1.0}, area * share if self._adds_up(k) else np.nan
            if self._unit is not None:
                factors |= {"total": mapped if share >= 1 - _SLIVER else np.nan, "mapped_total": mapped}
            for name, factor in factors.items():
                row |= {prefix + name + suffix: float(value * factor) for suffix, value in summary.items()}
        return row
