"""Maps as figures, in the colours that their QGIS styles have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geonngp._types import Array
from geonngp.gis._styles import RAMPS, color_limits
from geonngp.model._catalog import ask
from geonngp.model._fit import Fit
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


def plot_layers(fit: Fit, layers: Sequence[str] | None, **options: Any) -> Figure:
    """Of a dynamic fit, the last period unless ``times`` says otherwise."""
    model = fit._model
    if not {"like", "resolution", "crs"} & set(options):
        options["resolution"] = np.ptp(model.sites, axis=0).max() / model.projection.metres / _PIXELS
    if model.design.periods is not None:
        options.setdefault("times", model.design.periods.label(model.design.periods.count - 1))
    catalog = ask(model, layers, options.get("exceed"), 0.95, "response", "observation", brief=True).layers
    maps = fit.predict_raster(layers=list(catalog), **options)
    slices = {"": maps}
    if "time" in maps.dims:
        slices = {f", {time}".removesuffix("T00:00:00"): maps.sel(time=time) for time in maps["time"].to_numpy()}
    height = float(np.clip(4.2 * maps.sizes["y"] / maps.sizes["x"], 1.8, 5)) + 0.4
    figure, axes = panels(len(slices) * len(catalog), 2, 5.2, height)
    items = [(when, each[name], name, layer.ramp) for when, each in slices.items() for name, layer in catalog.items()]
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
