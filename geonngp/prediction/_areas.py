"""The mean and the total of an outcome over polygons, from joint draws."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._errors import InputError, choice, number, warn
from geonngp._resources import require_memory
from geonngp._types import Array, Rng
from geonngp.design._covariates import Places
from geonngp.fitting._sites import with_along
from geonngp.gis._regions import Region, regions_of
from geonngp.gis._vectors import read_polygons
from geonngp.prediction._inputs import Inputs
from geonngp.prediction._query import Query
from geonngp.prediction._slices import Slices
from geonngp.prediction._surfaces import Surfaces

AREA_UNITS = {"m2": 1.0, "ha": 1e4, "km2": 1e6}
_POINTS = 3000  # per polygon, by default


class _Default(str):
    """A value that the caller did not choose."""


SQUARE_METRES = _Default("m2")


class Areas:
    def __init__(self, surfaces: Surfaces, query: Query, rasters: Any, rng: Rng) -> None:
        model = surfaces.model
        self._model, self._surfaces, self._query, self._rng = model, surfaces, query, rng
        self._outcomes = range(len(model.design.formulas))
        self._inputs = Inputs(model, rasters, set(self._outcomes), Places(np.empty((0, 2)), None))

    def summarise(self, source: Any, resolution: float | None, unit: str, slices: Slices) -> gpd.GeoDataFrame:
        model, polygons = self._model, read_polygons(source)
        if AREA_UNITS[choice(unit, AREA_UNITS, "area_unit")] != 1 and model.projection.crs is None:
            raise InputError("Planar coordinates have no known unit. Leave area_unit out, to get areas in their own.")
        regions, tables = regions_of(polygons, model.data_crs, model.projection), []
        for band in range(len(slices.periods)):
            rows = [self._one(region, resolution, AREA_UNITS[unit], slices, band) for region in regions]
            tables.append(pd.DataFrame(rows, polygons.index))
            if slices.labels is not None:
                tables[-1].insert(0, str(slices.name), slices.cell(band))
        self._inputs.report()
        geometry = np.tile(np.asarray(polygons.geometry.array), len(slices.periods))
        result = gpd.GeoDataFrame(pd.concat(tables), geometry=gpd.array.from_shapely(geometry, polygons.crs))
        result.attrs["area_unit"] = "planar units squared" if model.projection.crs is None else str(unit)
        result.attrs |= self._query.marks
        result.columns.name = f"area in {result.attrs['area_unit']}"
        if isinstance(unit, _Default) and model.projection.crs is not None:
            warn(
                "No area_unit was given, so areas are in m2, and a total is right only for an outcome per m2. For one "
                "per hectare, such as Mg/ha, give area_unit='ha': these totals would be 10,000 times too large."
            )
        return result

    def _points(self, region: Region, resolution: float | None) -> Array:
        model, shape = self._model, region.shape
        if shape is None or not shape.area > 0:
            return model.places[:0]
        step = (
            region.step_for(_POINTS)
            if resolution is None
            else number(resolution, "resolution", 0) * model.projection.metres
        )
        values = len(model.draws.kept) * (1 + len(model.design.varying)) * model.structure.part_count
        require_memory(
            40 * (region.box_area() + shape.area * values) / step**2, "This polygon", "Use a coarser resolution."
        )
        return region.lattice(step)

    def _one(
        self, region: Region, resolution: float | None, unit: float, slices: Slices, band: int
    ) -> dict[str, float]:
        model, query, points, period = self._model, self._query, self._points(region, resolution), slices.periods[band]
        places = slices.places(model.projection.flat(points), model.projection.crs, band)
        points = with_along(points, places.along)
        predictives = [query.predictive(model, k, period) for k in self._outcomes]
        quantities = [each.under(own) for each, own in zip(self._inputs.at(places)[0], predictives)]
        joint = self._surfaces.at(period).joint(points, quantities, self._rng) if len(points) else None
        area = (region.shape.area if len(points) else 0.0) / unit
        row = {"area": area}
        for k in self._outcomes:
            prefix, means, share = (
                f"{model.design.outcomes[k]}_" if len(self._outcomes) > 1 else "",
                np.full(2, np.nan),
                0.0,
            )
            if joint is not None and (known := np.isfinite(joint[k][0][..., 0]).reshape(-1, len(points))[0]).any():
                # Over an area the nugget averages out, but it still shifts the mean of a back-transformed value.
                values = predictives[k].mean(*(each[..., known, :] for each in joint[k]))
                means, share = values.mean(axis=0), known.mean()
            lower, median, upper = np.quantile(means, [(1 - query.level) / 2, 0.5, (1 + query.level) / 2])
            summary = {"": means.mean(), "_sd": means.std(ddof=1), "_median": median, "_lower": lower, "_upper": upper}
            row[f"{prefix}mapped_area"] = area * share
            for name, factor in (("mean", 1.0), ("total", area * share)):
                row |= {prefix + name + suffix: float(value * factor) for suffix, value in summary.items()}
        return row
