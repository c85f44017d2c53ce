"""Maps as figures, in the colours that their QGIS styles have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geonngp._types import Array
from geonngp.fitting._fitted import Model
from geonngp.gis._styles import RAMPS, color_limits
from geonngp.prediction._query import DISTANCE, NOVELTY, build_query
from geonngp.prediction._slices import typical_along
from geonngp.report._figures import as_map, panels, title

_PIXELS = 350


def _draw(figure: Figure, axes: Any, layer: xr.DataArray, name: str, ramp: str, limits: tuple[float, float]) -> None:
    (height, width), t = layer.shape, layer.rio.transform()
    columns, rows = np.meshgrid(np.arange(width + 1), np.arange(height + 1))
    x, y = t.c + t.a * columns + t.b * rows, t.f + t.d * columns + t.e * rows
    mesh = axes.pcolormesh(x, y, layer.to_numpy(), cmap=RAMPS[ramp], vmin=limits[0], vmax=limits[1], rasterized=True)
    figure.colorbar(mesh, ax=axes, shrink=0.8)
    as_map(axes)
    title(axes, name)


def figure_options(model: Model, layers: Sequence[str] | None, options: dict[str, Any]) -> dict[str, Any]:
    """Those of a map that suits a figure. With periods, it is of the last unless ``times`` says otherwise."""
    usual: dict[str, Any] = {"times": model.spec.periods[-1:] or None}
    if model.design.along:
        usual["at"] = model.design.along.coordinate([typical_along(model)])
    if not {"like", "resolution", "crs"} & set(options):
        usual["resolution"] = np.ptp(model.projection.flat(model.sites), axis=0).max() / _PIXELS
    return (
        usual
        | options
        | {
            "layers": list(
                build_query(model, layers, options.get("exceed"), brief=True, quantiles=options.get("quantiles")).layers
            )
        }
    )


def plot_layers(model: Model, maps: xr.Dataset) -> Figure:
    known = build_query(model).layers | build_query(model, [DISTANCE, NOVELTY]).layers
    catalog = {
        str(name): known[str(name)].ramp if name in known else "probability" if "prob_above_" in str(name) else "value"
        for name in maps.data_vars
    }
    slices = {"": maps}
    for axis in set(maps.dims) - {"x", "y"}:
        slices = {
            f", {axis} {each}".removesuffix("T00:00:00").removesuffix(".0"): maps.sel({axis: each})
            for each in maps[axis].to_numpy()
        }
    height = float(np.clip(4.2 * maps.sizes["y"] / maps.sizes["x"], 1.8, 5)) + 0.4
    figure, axes = panels(len(slices) * len(catalog), 2, 5.2, height)
    items = [(when, each[name], name, ramp) for when, each in slices.items() for name, ramp in catalog.items()]
    for each, (when, values, name, ramp) in zip(axes, items):
        _draw(figure, each, values, name + when, ramp, color_limits(values.to_numpy(), ramp))
    return figure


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
