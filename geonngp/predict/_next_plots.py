"""Where to measure next: each plot in turn goes where it most lowers the map's doubt (Cohn and others 1996).

The doubt is the mean variance of the map. With a threshold it is the mean of p(1 - p), where p is the chance that the
map lies above it (Chevalier and others 2014). Neither needs the new plots' values.
"""

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.linalg.blas import sger
from scipy.special import ndtr, ndtri, owens_t

from geonngp._errors import InputError, listing, number, whole
from geonngp._resources import Pool, checkpoint, thread_count
from geonngp._types import Array
from geonngp.io._outputs import with_columns
from geonngp.io._points import coordinates
from geonngp.model.data._covariates import Places
from geonngp.model.data._locations import with_along
from geonngp.predict._extent import choose_region, finest_pixel, raster_grids
from geonngp.predict._inputs import Inputs, NoRaster, like_the_plots
from geonngp.predict._points import batches
from geonngp.predict._predictor import Errors, Estimand, Layer, Predictor, Targets
from geonngp.predict._slices import Slices
from geonngp.predict._supports import Support

_PLACES, _MOST_PLOTS = 4000, 1000  # that stand for the map and are the choices; and that can be chosen among them
_FOR_A_THRESHOLD = 40_000  # candidates, since its doubt lies in narrow strips
_PER_SPACING = 10  # new plots that fit between two old ones
_LEAST_CHANCE = 1e-9


class Proposal(NamedTuple):
    plots: gpd.GeoDataFrame
    chosen: Array  # among the places
    places: Array  # in the model's coordinates
    before: Array  # the doubt at each place
    after: Array


class _Doubt(NamedTuple):
    """The doubt at each place, as a function of the share of its variance that new plots explain."""

    sizes: Array  # the variance in the user's units; or with a threshold, the probit of the chance above it
    threshold: bool

    def left(self, explained: Array) -> Array:
        if not self.threshold:
            return self.sizes * (1 - explained)
        return 2 * owens_t(self.sizes, np.sqrt((1 - explained) / (1 + explained)))

    def slope(self, explained: Array) -> Array:
        if not self.threshold:
            return self.sizes
        return np.exp(-(self.sizes**2) / (1 + explained)) / (2 * np.pi * np.sqrt(1 - explained**2))


def choose_greedily(errors: Errors, doubt: _Doubt, weights: Array, count: int) -> tuple[Array, Array, Array]:
    """Return the chosen places, the whole doubt before each and after the last, and the doubt that is left at each."""
    sds = np.sqrt(np.maximum(errors.covariance.diagonal(), np.finfo(float).tiny))
    correlation, noise = np.asfortranarray(errors.covariance / np.outer(sds, sds), np.float32), errors.noise / sds**2
    chosen, totals = list[int](), []
    while True:
        checkpoint()
        left = np.clip(correlation.diagonal().astype(float), 1e-6, 1)
        totals.append(weights @ doubt.left(1 - left))
        if len(chosen) == count:
            return np.array(chosen), np.array(totals), doubt.left(1 - left)
        slopes = weights * doubt.slope(1 - left)
        gains = (slopes / slopes.max()).astype(np.float32) @ np.square(correlation) / (left + noise)
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        column = correlation[:, best].copy()
        correlation = sger(-1 / (left[best] + noise[best]), column, column, a=correlation, overwrite_a=True)


def _candidates(
    predictor: Predictor, mask: Any, candidates: Any, rasters: Any, slices: Slices, wanted: int
) -> tuple[Targets, gpd.GeoDataFrame | None]:
    """Return the places that can be mapped, and their rows of the user's candidates."""
    data, projection = predictor.data, predictor.data.projection
    table = None if candidates is None else like_the_plots(data, candidates, {})
    nowhere, region = (
        Places(np.empty((0, 2)), None, table),
        choose_region(data, "hull" if mask is table is None else mask),
    )
    try:
        inputs = Inputs(predictor, rasters, set(range(len(data.design.formulas))), nowhere, areas=True)
    except NoRaster as error:
        raise InputError(
            f"The terms {listing(error.names)} have no raster. Give each a raster or a number with rasters=, or give "
            "places that have them as candidates=."
        ) from None

    def known(points: Array, own: gpd.GeoDataFrame | None) -> tuple[Targets, Array]:
        places = slices.places(projection.flat(points), projection.crs, slices.nodes(0)[0], own)
        targets = inputs.at(places, with_along(points, places.along))
        return targets.take(rows := np.flatnonzero(targets.known(0))), rows

    if table is not None:
        points = projection.forward(coordinates(table), table.crs)
        inside = region.holds(points) if region else np.isfinite(points).all(axis=1)
        targets, rows = known(points[inside], table[inside])
        return targets, table[inside].iloc[rows]
    assert region is not None
    least = min(finest_pixel(data, raster_grids(inputs)), data.spacing / _PER_SPACING)
    targets, _ = known(points := region.lattice(max(region.step_for(wanted), least)), None)
    if 0 < len(targets.points) < len(points) / 2:  # much of the mask has no data
        targets, _ = known(
            region.lattice(max(region.step_for(wanted * len(points) // len(targets.points)), least)), None
        )
    return targets, None


def _spread_out(points: Array, sizes: Array, count: int) -> tuple[Array, Array]:
    """Sample places in proportion to their sizes along a Hilbert curve. Return them, and how many each stands for."""
    if len(points) <= 1.25 * count:
        return np.arange(len(points)), np.ones(len(points))
    order = np.argsort(gpd.GeoSeries.from_xy(*points.T).hilbert_distance().to_numpy(), kind="stable")
    sample = Support(points[order], sizes[order], order).thinned(count)
    return sample.rows, sample.weights / sizes[sample.rows]


def _probits(predictor: Predictor, targets: Targets, threshold: float) -> Array:
    def work(rows: Array) -> Array:
        return predictor.layers(targets.take(rows), {"": Layer(0, threshold)}, Estimand(target="mean"), 0.5)[""]

    with Pool(thread_count(None)) as pool:
        chances = np.concatenate(pool.map(work, batches(np.arange(len(targets.points)))))
    if np.minimum(chances, 1 - chances).max() < 1e-3:
        side = "above" if chances.mean() > 0.5 else "below"
        raise InputError(
            f"The whole map is surely {side} threshold={threshold:g}, so no plot is needed. Check its unit."
        )
    return ndtri(np.clip(chances, _LEAST_CHANCE, 1 - _LEAST_CHANCE))


def propose(
    predictor: Predictor, count: Any, mask: Any, threshold: Any, candidates: Any, rasters: Any, slices: Slices
) -> Proposal:
    data, count = predictor.data, whole(count, "n", 1, _MOST_PLOTS)
    if threshold is not None and data.design.labels:
        raise InputError("threshold= is for numbers. For classes, leave it out.")
    if len(slices.bands) > 1 or not slices.are_plain:
        raise InputError("The next plots are chosen for one depth or date. Give a single one.")
    predictor.prepare(Estimand())
    targets, table = _candidates(
        predictor, mask, candidates, rasters, slices, _PLACES if threshold is None else _FOR_A_THRESHOLD
    )
    if len(targets.points) < count:
        raise InputError(
            f"There is room for {len(targets.points):,} plots where the map has data, and not for {count:,}. Check "
            "that "
            "the mask overlaps the rasters, give a larger one, or ask for fewer plots."
        )
    flat, sizes = data.projection.flat(targets.points[:, : data.projection.axes]), np.ones(len(targets.points))
    if threshold is not None:
        probits = _probits(predictor, targets, number(threshold, "threshold"))
        sizes = ndtr(probits) * ndtr(-probits)
        sizes = sizes + sizes.mean() / 2  # so that a third of the places are spread over the whole map
    rows, weights = _spread_out(flat, sizes, _PLACES)
    errors = predictor.errors(targets := targets.take(rows))
    doubt = (
        _Doubt(errors.weights * errors.covariance.diagonal(), False)
        if threshold is None
        else _Doubt(probits[rows], True)
    )
    chosen, totals, after = choose_greedily(errors, doubt, weights, count)
    found = pd.DataFrame(
        {"order": np.arange(count) + 1, "share": -np.diff(totals) / totals[0], "cumulative": 1 - totals[1:] / totals[0]}
    )
    if table is None:
        places = data.projection.backward(targets.points[chosen, : data.projection.axes], data.data_crs)
        plots = gpd.GeoDataFrame(found, geometry=gpd.points_from_xy(*places.T), crs=data.data_crs)
    else:
        plots = with_columns(table.iloc[rows[chosen]], found)
    plots.attrs = {"planar": plots.crs is None, **predictor.marks}
    return Proposal(plots, chosen, flat[rows], doubt.left(np.zeros(len(rows))), after)
