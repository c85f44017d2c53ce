"""Maps as figures, in the colours that their QGIS styles have."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from geonngp._types import Array
from geonngp.fitting._fitted import Model
from geonngp.gis._grid import Grid
from geonngp.gis._styles import RAMPS, color_limits
from geonngp.prediction._query import build_query
from geonngp.prediction._slices import typical_along
from geonngp.report._figures import as_map, panels, title
from geonngp.report._legends import grid_of, legend_of, plot_cells, scale_bar

_PIXELS = 350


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


def figure_options(model: Model, layers: Sequence[str] | None, options: dict[str, Any]) -> dict[str, Any]:
    """Those of a map that suits a figure. With periods, it is of the last unless ``times`` says otherwise."""
    usual: dict[str, Any] = {"times": model.spec.periods[-1:] or None}
    if model.design.along:
        usual["at"] = model.design.along.coordinate([typical_along(model)])
    if not {"like", "resolution", "crs"} & set(options):
        usual["resolution"] = float(f"{np.ptp(model.projection.flat(model.sites), axis=0).max() / _PIXELS:.2g}")
    return (
        usual
        | options
        | {
            "layers": list(
                build_query(model, layers, options.get("exceed"), brief=True, quantiles=options.get("quantiles")).layers
            )
        }
    )


def plot_layers(model: Model, maps: xr.Dataset, with_plots: bool = True) -> Figure:
    catalog = {str(name): legend_of(model, str(name), maps.attrs["scale"]) for name in maps.data_vars}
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
    plots = grid.places(*plot_cells(model, grid).T) if with_plots else np.empty((0, 2))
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
    """A simulated landscape's truth, beside the estimate and its uncertainty."""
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
