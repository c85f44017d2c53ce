"""Maps as figures, with their legends, in the colours of their QGIS styles."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy.spatial import cKDTree

from geonngp._types import Array
from geonngp.evaluate.report._figures import as_map, panels, title
from geonngp.io._crs import as_crs
from geonngp.io._grid import Grid
from geonngp.io._regions import Region
from geonngp.io._styles import CLASSES, RAMPS, Palette, color_limits
from geonngp.io.rasters._focal import cell_size
from geonngp.model.data._training import TrainingData
from geonngp.nngp._search import unique_rows
from geonngp.predict._next_plots import Proposal
from geonngp.predict._predictor import Predictor
from geonngp.predict._query import choose_layers
from geonngp.predict._slices import choose_slices, usual_slice

_MOST_PLOTS = 4000
_PIXELS, _LEGEND_ROWS = 350, 20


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


def _mesh(axes: Any, layer: xr.DataArray, values: Array, name: str, **colors: Any) -> Any:
    (height, width), t = layer.shape, layer.rio.transform()
    columns, rows = np.meshgrid(np.arange(width + 1), np.arange(height + 1))
    as_map(axes)
    title(axes, name)
    return axes.pcolormesh(
        t.c + t.a * columns + t.b * rows, t.f + t.d * columns + t.e * rows, values, rasterized=True, **colors
    )


def _draw(
    figure: Figure, axes: Any, layer: xr.DataArray, name: str, ramp: str, limits: tuple[float, float], unit: str = ""
) -> None:
    mesh = _mesh(axes, layer, layer.to_numpy(), name, cmap=RAMPS[ramp], vmin=limits[0], vmax=limits[1])
    figure.colorbar(mesh, ax=axes, shrink=0.8).set_label(textwrap.fill(unit, 32), fontsize=8, parse_math=False)


def _draw_classes(axes: Any, layer: xr.DataArray, name: str, palette: Palette) -> None:
    colors, count = palette.colors / 255, len(palette.names)
    _mesh(
        axes, layer, palette.positions(layer.to_numpy()), name, cmap=ListedColormap(colors), vmin=-0.5, vmax=count - 0.5
    )
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": 1 + count // _LEGEND_ROWS}
    legend = axes.legend([Patch(color=each) for each in colors], ["-"] * count, frameon=False, fontsize=8, **place)
    for text, label in zip(legend.get_texts(), palette.names):  # a legend would hide a name that starts with _
        text.set(text=label[:40], parse_math=False)


def figure_resolution(data: TrainingData, mask: Any) -> float:
    outline = mask.outline() if isinstance(mask, Region) else data.sites
    return float(f"{np.ptp(data.projection.flat(outline), axis=0).max() / _PIXELS:.2g}")


def figure_options(predictor: Predictor, layers: Sequence[str] | None, options: dict[str, Any]) -> dict[str, Any]:
    """Complete the options of a map so that it suits a figure. With periods, it is of the last by default."""
    data, named = predictor.data, {"times", "at", "change"} & set(options)
    usual = dict.fromkeys(("times", "at")) if named else usual_slice(data)
    if not {"like", "resolution", "crs"} & set(options):
        usual["resolution"] = figure_resolution(data, options.get("mask"))
    slices = choose_slices(data, *((usual | options).get(name) for name in ("times", "at", "change")))
    chosen = choose_layers(predictor, layers, options.get("exceed"), options.get("quantiles"), True, slices)
    return usual | options | {"layers": list(chosen)}


def plot_layers(predictor: Predictor, maps: xr.Dataset, with_plots: bool = True) -> Figure:
    catalog = {str(name): (each.attrs["ramp"], each.attrs["long_name"]) for name, each in maps.data_vars.items()}
    palette = Palette(predictor.data.design.labels, predictor.data.design.ordered)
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
        if ramp == CLASSES:
            _draw_classes(each, values, name + when, palette)
        else:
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


def plot_doubt(data: TrainingData, proposal: Proposal, threshold: float | None) -> Figure:
    """Draw the doubt before and after the next plots. Old plots are dots, and new ones have their numbers."""
    (figure, axes), (x, y) = panels(2, 2, 6.0, 5.2), proposal.places.T
    doubts = np.array([proposal.before, proposal.after]) ** (0.5 if threshold is None else 1)
    old = data.projection.flat(unique_rows(data.observed_places)[0])
    grid = np.meshgrid(*(np.linspace(each.min(), each.max(), _PIXELS) for each in (x, y)))
    tree = cKDTree(proposal.places)
    distances, nearest = tree.query(np.stack(grid, axis=-1))
    far = distances > 1.2 * np.quantile(tree.query(proposal.places, 2)[0][:, 1], 0.98)
    less = f"After {len(proposal.chosen):,} more plots: {proposal.plots['cumulative'].iloc[-1]:.0%} less doubt"
    for each, own, words in zip(axes, doubts, ("Now", less)):
        colors = {"cmap": RAMPS["spread"], "vmin": 0, "vmax": np.quantile(doubts[0], 0.995)}
        mesh = each.pcolormesh(*grid, np.where(far, np.nan, own[nearest]), rasterized=True, **colors)
        each.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
        each.scatter(*old.T, s=float(np.clip(600 / len(old), 0.15, 5)), color="black", linewidths=0)
        as_map(each)
        title(each, words)
    axes[1].scatter(x[proposal.chosen], y[proposal.chosen], s=90, color="white", edgecolors="black", clip_on=False)
    for number, place in enumerate(proposal.places[proposal.chosen[:99]], 1):
        axes[1].annotate(str(number), place, ha="center", va="center", fontsize=6)
    label = "the map's standard error" if threshold is None else f"doubt about the side of {threshold:g}: p(1 − p)"
    figure.colorbar(mesh, ax=axes, shrink=0.7, label=label)
    return figure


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
