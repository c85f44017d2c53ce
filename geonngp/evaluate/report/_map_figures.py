"""Maps as figures, with their legends, in the colours of their QGIS styles."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from geonngp._types import Array
from geonngp.evaluate.report._figures import as_map, panels, title
from geonngp.io._crs import as_crs
from geonngp.io._geotiff import RAMPS, color_limits
from geonngp.io._grid import Grid
from geonngp.io.rasters._focal import cell_size
from geonngp.model.data._training import TrainingData
from geonngp.nngp._search import unique_rows
from geonngp.predict._extent import typical_along
from geonngp.predict._predictor import Predictor
from geonngp.predict._query import DISTANCE, NOVELTY, choose_layers, ramp_of

_MOST_PLOTS = 4000
_WORDS = {"median": "median", "mean": "mean", "sd": "standard deviation", "lower": "lower end of the interval"}
_WORDS |= {"upper": "upper end of the interval", "ci_width": "width of the interval"}
_PIXELS = 350


class Legend(NamedTuple):
    ramp: str
    text: str  # with the unit


def legend_of(predictor: Predictor, name: str, scale: str) -> Legend:
    extra = {key: each for k in range(len(predictor.outcomes)) for key, each in predictor.extra_layers(k).items()}
    layer = (extra | choose_layers(predictor) | choose_layers(predictor, [DISTANCE, NOVELTY])).get(name)
    if layer is None:
        return (
            Legend("probability", "chance")
            if "prob_above_" in name
            else Legend("value", "quantile, in the outcome's unit")
        )
    if isinstance(layer.statistic, float):
        return Legend("probability", "chance")
    if layer.kind not in ("value", "signed"):
        return Legend(layer.kind, layer.legend)
    outcome, own = predictor.outcomes[layer.outcome], predictor.data.design.outcomes[layer.outcome]
    if scale == "model":
        unit = f"in units of {outcome.model_unit or own}"
    else:
        unit = "as a chance" if outcome.kind == "proportion" else f"in units of {own}"
    return Legend(ramp_of(layer), f"{_WORDS[str(layer.statistic)]}, {layer.legend or unit}")


def grid_of(maps: xr.Dataset | xr.DataArray) -> Grid:
    return Grid(
        (maps.sizes["y"], maps.sizes["x"]), maps.rio.transform(), as_crs(maps.rio.crs and maps.rio.crs.to_wkt())
    )


def plot_cells(data: TrainingData, grid: Grid) -> Array:
    """Return the fractional column and row of the plots on a map, or of a sample of them."""
    places = unique_rows(data.observed_places)[0]
    places = places[np.random.default_rng(0).permutation(len(places))[:_MOST_PLOTS]]
    cells = grid.positions(data.projection.backward(places, grid.crs))
    return cells[((cells >= 0) & (cells <= grid.shape[::-1])).all(axis=1)]


def pixel_length(grid: Grid) -> float:
    """Measure from one column to the next, in the middle of the map: in metres, unless it is planar."""
    return float(cell_size(grid, grid.shape[0] / 2, grid.shape[1] / 2)[1])


def scale_bar(grid: Grid) -> tuple[float, str]:
    """Return a round length of up to a quarter of the map's width: in pixels, and in words."""
    most = pixel_length(grid) * grid.shape[1] / 4
    power = 10 ** np.floor(np.log10(most))
    length = max(step for step in (1, 2, 5) if step * power <= most * (1 + 1e-9)) * power
    words = f"{length:g}" if grid.crs is None else f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"
    return length / pixel_length(grid), words + (" at the middle" if grid.crs and grid.crs.is_geographic else "")


def _draw(
    figure: Figure, axes: Any, layer: xr.DataArray, name: str, ramp: str, limits: tuple[float, float], unit: str = ""
) -> None:
    (height, width), t = layer.shape, layer.rio.transform()
    columns, rows = np.meshgrid(np.arange(width + 1), np.arange(height + 1))
    x, y = t.c + t.a * columns + t.b * rows, t.f + t.d * columns + t.e * rows
    mesh = axes.pcolormesh(x, y, layer.to_numpy(), cmap=RAMPS[ramp], vmin=limits[0], vmax=limits[1], rasterized=True)
    figure.colorbar(mesh, ax=axes, shrink=0.8).set_label(textwrap.fill(unit, 32), fontsize=8, parse_math=False)
    as_map(axes)
    title(axes, name)


def figure_options(predictor: Predictor, layers: Sequence[str] | None, options: dict[str, Any]) -> dict[str, Any]:
    """Complete the options of a map so that it suits a figure. With periods, it is of the last by default."""
    data, periods = predictor.data, predictor.data.design.periods
    usual: dict[str, Any] = {"times": periods.labels()[-1:] if periods else None}
    if data.design.along:
        usual["at"] = data.design.along.coordinate([typical_along(data)])
    if not {"like", "resolution", "crs"} & set(options):
        usual["resolution"] = float(f"{np.ptp(data.projection.flat(data.sites), axis=0).max() / _PIXELS:.2g}")
    chosen = choose_layers(predictor, layers, options.get("exceed"), options.get("quantiles"), brief=True)
    return usual | options | {"layers": list(chosen)}


def plot_layers(predictor: Predictor, maps: xr.Dataset, with_plots: bool = True) -> Figure:
    catalog = {str(name): legend_of(predictor, str(name), maps.attrs["scale"]) for name in maps.data_vars}
    slices = {"": maps}
    for axis in set(maps.dims) - {"x", "y"}:
        slices = {
            f", {axis} {each}".removesuffix("T00:00:00").removesuffix(".0"): maps.sel({axis: each})
            for each in maps[axis].to_numpy()
        }
    count = len(slices) * len(catalog)
    height = float(np.clip(4.2 * maps.sizes["y"] / maps.sizes["x"], 1.8, 5)) + 0.4
    figure, axes = panels(count, 3 if count == 3 else 2, 5.2, height + 0.3)
    items, grid = [(when, each[name], name) for when, each in slices.items() for name in catalog], grid_of(maps)
    plots = grid.places(*plot_cells(predictor.data, grid).T) if with_plots else np.empty((0, 2))
    for each, (when, values, name) in zip(axes, items):
        ramp, unit = catalog[name]
        _draw(figure, each, values, name + when, ramp, color_limits(maps[name].to_numpy(), ramp), unit)
        each.scatter(
            *plots.T, s=float(np.clip(300 / max(len(plots), 1), 0.15, 4)), color="black", alpha=0.6, linewidths=0
        )
        _add_scale_bar(each, grid)
    if "warning" in maps.attrs:
        figure.suptitle(maps.attrs["warning"], color="firebrick", fontsize=9)
    return figure


def _add_scale_bar(axes: Any, grid: Grid) -> None:
    pixels, words = scale_bar(grid)
    length = pixels * np.hypot(grid.transform.a, grid.transform.d)
    place = {"bbox_to_anchor": (0, 0), "bbox_transform": axes.transAxes, "fontproperties": {"size": 8}}
    axes.add_artist(AnchoredSizeBar(axes.transData, length, words, "upper left", frameon=False, sep=3, **place))


def plot_truth(truth: xr.Dataset, maps: xr.Dataset, plots: Array) -> Figure:
    """Draw a simulated landscape's truth, beside the estimate and its uncertainty."""
    figure, axes = panels(6, 3, 4.2, 2.9)
    for row, (name, prefix, label) in enumerate(
        [("median", "", "biomass"), ("coef_ndvi", "coef_ndvi_", "effect of NDVI")]
    ):
        limits, width = color_limits(truth[name].to_numpy(), "value"), maps[prefix + "ci_width"]
        _draw(figure, axes[3 * row], truth[name], f"Simulated {label}", "value", limits)
        _draw(figure, axes[3 * row + 1], maps[prefix + "median"], "Posterior median", "value", limits)
        _draw(
            figure,
            axes[3 * row + 2],
            width,
            "Width of the 95% interval",
            "spread",
            color_limits(width.to_numpy(), "spread"),
        )
    axes[-1].scatter(*plots.T, s=0.4, color="black", linewidths=0)
    return figure
