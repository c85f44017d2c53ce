"""The mean and the total of an outcome over polygons, from joint draws."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.spatial import cKDTree

from geonngp._errors import InputError, choice, find_name, listing, warn
from geonngp._resources import Pool, one_blas_thread, progress_bar, thread_count
from geonngp._types import Array, Rng
from geonngp.io._outputs import with_columns
from geonngp.io._regions import Region, regions_of
from geonngp.io._vectors import read_polygons
from geonngp.io.tables._cells import row_names
from geonngp.model.data._covariates import Places, raster_specs
from geonngp.model.data._locations import with_along
from geonngp.predict._direct import DirectEstimates
from geonngp.predict._extent import finest_pixel, raster_grids
from geonngp.predict._inputs import Inputs, NoRaster, too_far
from geonngp.predict._points import batches, named_classes
from geonngp.predict._predictor import Predictor, Targets
from geonngp.predict._query import INCREASE, Query
from geonngp.predict._slices import Node, Slices
from geonngp.predict._supports import POINTS, Support, choose_supports, joined

AREA_UNITS = {"m2": 1.0, "ha": 1e4, "km2": 1e6, "acre": 4046.8564224, "planar": 1.0}
SLIVER = 0.005  # of a polygon may lack covariates, as along a raster's edge, and it still has a total
_MOST_DRAWN = 8000  # places of one polygon: of more, a sample gives the interval, and all of them the mean
_AT_ONCE = 250  # polygons that are projected together
_PER_PIXEL, _PER_SPACING = 3, 8  # points along a raster's pixel, and from one plot to the next, that are enough


class AreaRequest(NamedTuple):
    """The arguments of `Fit.area_summary` that say what is averaged."""

    polygons: Any
    rasters: Any = None
    unit: str | None = None
    resolution: float | None = None
    weights: Any = None
    cells: Any = None


class _Polygon(NamedTuple):
    number: int
    area: float
    support: Support


class Areas:
    def __init__(self, predictor: Predictor, query: Query, request: AreaRequest, slices: Slices) -> None:
        data, unit = predictor.data, request.unit
        self._data, self._predictor, self._query, self._unit, self._slices = data, predictor, query, unit, slices
        if unit is not None and choice(unit, AREA_UNITS, "area_unit") != "m2":  # noqa: SIM102
            if (unit == "planar") != (data.projection.crs is None):
                raise InputError(
                    f"area_unit={unit!r} does not suit this fit. Planar coordinates have no known unit, and take "
                    "area_unit='planar', for an outcome per unit squared. Others take 'm2', 'ha', 'km2' or 'acre'."
                )
        self._polygons, self._weighted = read_polygons(request.polygons), request.weights is not None
        self._prefixes = [f"{name}_" * (len(data.design.outcomes) > 1) for name in data.design.outcomes]
        self._owners = [0] * len(data.design.labels) or list(range(len(self._prefixes)))  # of each series
        self._supports = choose_supports(
            data, self._polygons, request.resolution, request.weights, request.cells, lambda: self._detail
        )
        self._table = self._covariates(self._supports.table, request)
        try:
            nowhere = Places(np.empty((0, 2)), None, self._table)
            self._inputs = Inputs(predictor, request.rasters, set(self._owners), nowhere, areas=True)
        except NoRaster as error:
            raise InputError(
                f"The terms {listing(error.names)} have no raster. Give each a raster or a number with rasters=, or a "
                "column of the polygons, or give a table of places that has them as cells=."
            ) from None
        self._detail = min(
            finest_pixel(data, raster_grids(self._inputs, nowhere)) / _PER_PIXEL, data.spacing / _PER_SPACING
        )
        self._direct = DirectEstimates(predictor, self._polygons, self._inputs.per_unit)

    def _covariates(self, table: pd.DataFrame, request: AreaRequest) -> pd.DataFrame | None:
        """Return the columns that serve as covariates.

        A polygon's own yields to a raster, which has more detail. Means are per unit of exposure, so that is left out.
        """
        data, offset = self._data, self._data.design.extras.get("offset")
        names = [name for formula in data.design.formulas for name in formula.covariates]
        names += data.design.spread.covariates if data.design.spread else []
        names += offset.inputs if offset and not self._predictor.outcomes[0].has_rate else []
        taken = [
            *raster_specs(request.rasters),
            *([*data.rasters, *data.data_columns] if request.cells is None else []),
        ]
        columns = [each for each in table.columns if isinstance(each, str)]
        found = {find_name(name, columns) for name in names if find_name(name, taken) is None} - {None}
        return table[[each for each in columns if each in found]].assign(geometry=None) if found else None

    def summarise(self, rng: Rng) -> gpd.GeoDataFrame:
        polygons, slices, tables = self._polygons, self._slices, []
        with (
            one_blas_thread(),
            Pool(thread_count(None)) as pool,
            progress_bar(None, "summing", len(polygons), "polygon") as bar,
        ):
            for table in pool.stream(
                lambda task: self._rows(*task), ((each, rng.spawn(1)[0]) for each in self._groups())
            ):
                tables.append(table)
                bar.update(table.index.nunique())
        self._supports.finish()
        self._inputs.report()
        found = pd.concat(tables).sort_values("band", kind="stable")
        bands = found.pop("band")
        if self._data.design.labels:
            found["class"] = named_classes(self._data.design, found["class"].to_numpy())
        if slices.labels is not None:
            found.insert(0, "change" if slices.is_change else str(slices.name), list(map(slices.cell, bands)))
        self._explain_missing_totals(found)
        result = with_columns(polygons.iloc[found.index], found)
        result = result[[*result.columns.drop(polygons.geometry.name), polygons.geometry.name]]
        unit = "planar units squared" if self._data.projection.crs is None else self._unit or "m2"
        result.attrs = {"area_unit": unit, "level": self._query.level} | self._predictor.marks
        return result.rename_axis(columns=f"area in {unit}")

    def _groups(self) -> Iterator[list[_Polygon]]:
        """Yield the polygons in groups that are drawn together, since a small one alone would be mostly overhead."""
        data, group, size = self._data, list[_Polygon](), 0
        sites = cKDTree(data.observed_places, balanced_tree=False)
        for start in range(0, len(self._polygons), _AT_ONCE):
            regions = regions_of(self._polygons.iloc[start : start + _AT_ONCE], data.data_crs, data.projection)
            self._require_near(regions, start, sites)
            for number, region in enumerate(regions, start):
                support = self._supports.of(number, region)
                if group and size + len(support.points) > POINTS:
                    yield group
                    group, size = [], 0
                area = np.nan_to_num(shapely.area(region.shape)) / AREA_UNITS[self._unit or "m2"]
                group, size = [*group, _Polygon(number, float(area), support)], size + len(support.points) + 1
        yield group

    def _require_near(self, regions: list[Region], start: int, sites: cKDTree) -> None:
        far = np.zeros(len(self._polygons), bool)
        if self._data.design.varying:
            distances = np.array([region.distance_to(sites) for region in regions])
            far[start : start + len(regions)] = too_far(self._data, distances)
        if far.any():
            raise InputError(
                f"The polygons in {row_names(self._polygons.index, far)} lie far from every plot, where the fit knows "
                "nothing. Check their CRS, or leave them out."
            )

    def _adds_up(self, outcome: int) -> bool:
        as_measured = self._query.estimand.scale == "response" or not self._predictor.outcomes[outcome].model_unit
        return as_measured and self._data.design.formulas[outcome].adds_up

    def _explain_missing_totals(self, found: pd.DataFrame) -> None:
        for k, prefix in enumerate(self._prefixes):
            if f"{prefix}total" not in found:
                continue
            partial = (found[f"{prefix}total"].isna() & found[f"{prefix}mapped_total"].notna()).groupby(level=0).any()
            if not self._adds_up(k):
                on_model_scale = "There are no totals on the model's scale. Drop scale=."
                warn(
                    self._data.design.formulas[k].unit_note()
                    if self._query.estimand.scale == "response"
                    else on_model_scale
                )
            elif partial.any():
                warn(
                    f"The polygons in {row_names(self._polygons.index, partial.to_numpy())} have parts without "
                    f"covariates, and so no {prefix}total. Use {prefix}mapped_total, which is of the rest, or fill the "
                    "rasters' gaps."
                )

    def _targets(self, support: Support, nodes: list[Node]) -> list[Targets]:
        projection, found = self._data.projection, []
        for node in nodes:
            table = None if self._table is None else self._table.iloc[self._supports.rows_at(support.rows, node.value)]
            places = self._slices.places(projection.flat(support.points), projection.crs, node, table)
            found.append(self._inputs.at(places, with_along(support.points, places.along)))
        return found

    def _facts(self, targets: list[Targets], nodes: list[Node]) -> Array:
        """Return (series, places, 3): whether a place is known, and if so its mean and whether it is extrapolated."""
        means = sum(node.weight * self._predictor.means(own, self._query.estimand) for node, own in zip(nodes, targets))
        known, beyond = (
            np.array([[mark(own, k) for own in targets] for k in range(len(self._prefixes))])[self._owners]
            for mark in (Targets.known, lambda own, k: self._inputs.extrapolated(k, own.covariates, len(own.points)))
        )
        facts = np.stack([known.all(axis=1), means, beyond.any(axis=1)], axis=-1)
        return np.where(facts[..., :1], facts, 0)

    def _sums(self, group: list[_Polygon], nodes: list[Node], rng: Rng) -> tuple[Array, Array]:
        """Return the weighted sums of the `_facts` and of the draws, as (series, polygons, 3) and (..., draws)."""
        drawn = [each.support.thinned(_MOST_DRAWN) for each in group]
        support, sizes = joined(drawn), [len(each.points) for each in drawn]
        if not len(support.points):
            return np.zeros((len(self._owners), len(group), 3)), np.zeros((len(self._owners), len(group), 2))
        shares = sparse.csr_array((support.weights, np.arange(sum(sizes)), np.append(0, np.cumsum(sizes))))
        targets = self._targets(support, nodes)
        facts, values = self._facts(targets, nodes), self._predictor.expected(targets, self._query.estimand, rng)
        draws = np.zeros((len(facts), len(group), self._predictor.draws))
        for node, own in zip(nodes, values):
            draws += [node.weight * (shares @ np.where(known[:, :1], each, 0)) for known, each in zip(facts, own)]
        sums, whole = np.array([shares @ each for each in facts]), group[0].support
        if drawn[0] is whole:
            return sums, draws
        parts = map(whole.take, batches(np.arange(len(whole.points))))  # so large a polygon is alone in its group
        exact = np.sum([own.weights @ self._facts(self._targets(own, nodes), nodes) for own in parts], axis=0)[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            return exact, (draws - sums[..., 1:2]) * exact[..., :1] / sums[..., :1] + exact[..., 1:2]

    def _rows(self, group: list[_Polygon], rng: Rng) -> pd.DataFrame:
        rows, numbers = list[dict[str, Any]](), list[int]()
        for band, spans in enumerate(self._slices.bands):
            sums, draws = self._sums(group, self._slices.nodes(band), rng)
            for k, polygon in enumerate(group):
                common = {"area": polygon.area} | ({"weight": polygon.support.weights.sum()} if self._weighted else {})
                columns = [
                    self._columns(polygon, owner, sums[series, k], draws[series, k])
                    | self._beside(polygon.number, spans, series)
                    for series, owner in enumerate(self._owners)
                ]
                if self._data.design.labels:
                    found = [{"class": series} | common | own for series, own in enumerate(columns)]
                else:
                    found = [common | {p + key: own[key] for p, own in zip(self._prefixes, columns) for key in own}]
                rows, numbers = rows + [row | {"band": band} for row in found], numbers + [polygon.number] * len(found)
        return pd.DataFrame(rows, numbers)

    def _beside(self, polygon: int, spans: Any, series: int) -> dict[str, float]:
        found = self._direct.of(polygon, spans, series)
        on_model_scale = (
            self._query.estimand.scale == "model" and self._predictor.outcomes[self._owners[series]].model_unit
        )
        return found | dict.fromkeys(("design_mean", "design_se") if on_model_scale else (), np.nan)

    def _columns(self, polygon: _Polygon, outcome: int, sums: Array, draws: Array) -> dict[str, float]:
        """Summarise one series. Its mean is the map's: the draws' own would be noisy under a long tail."""
        weight, level, classes = polygon.support.weights.sum(), self._query.level, bool(self._data.design.labels)
        (mean, beyond), draws = (each / (sums[0] or np.nan) for each in (sums[1:], draws))
        lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2])
        summary = {"": mean, "_sd": draws.std(ddof=1), "_median": median, "_lower": lower, "_upper": upper}
        fraction = min(sums[0] / weight, 1.0) if weight else 0.0
        mapped = fraction * (weight if self._weighted else polygon.area)
        row = {"mapped_weight" if self._weighted else "mapped_area": mapped, "extrapolated": beyond}
        factors, mapped = {"share" if classes else "mean": 1.0}, mapped if self._adds_up(outcome) else np.nan
        if classes:
            factors["class_weight" if self._weighted else "class_area"] = mapped
        elif self._unit is not None or self._weighted:
            factors |= {"total": mapped if fraction >= 1 - SLIVER else np.nan, "mapped_total": mapped}
        empty = self._weighted and not weight  # nobody lives there, so there is no mean, and the sum is zero
        for k, (name, factor) in enumerate(factors.items()):
            row |= {name + suffix: 0.0 if empty and k else float(value * factor) for suffix, value in summary.items()}
        return row | ({INCREASE: float((draws > 0).mean()) if sums[0] else np.nan} if self._slices.is_change else {})
