"""QGIS layer styles."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from geonngp._types import Array

# matplotlib's names for the ramps, so that the report shows what QGIS will.
RAMPS = {"value": "viridis", "spread": "magma_r", "signed": "RdBu_r", "probability": "PuOr_r", "novelty": "BrBG_r"}
_STOPS = 9


def color_limits(values: Array, ramp: str) -> tuple[float, float]:
    """Nearly all the values, so that a few extremes do not wash the map out. A signed ramp is centred on zero."""
    values = values[np.isfinite(values)]
    if ramp == "probability" or not len(values):
        return 0.0, 1.0
    if ramp == "novelty":  # about 1, the limit of what validation covered
        return 0.0, 2.0
    low, high = (float(limit) for limit in np.quantile(values, [0.005, 0.995]))
    if ramp == "signed":
        high = max(abs(low), abs(high)) or 1.0
        return -high, high
    return low, high if high > low else low + max(abs(low) * 1e-3, 1e-6)


def qgis_style(ramp: str, limits: tuple[float, float]) -> bytes:
    from matplotlib import colormaps, colors

    low, high = (f"{limit:.9g}" for limit in limits)
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    settings = {"classificationMin": low, "classificationMax": high, "opacity": "1", "alphaBand": "-1"}
    renderer = SubElement(SubElement(root, "pipe"), "rasterrenderer", settings, type="singlebandpseudocolor", band="1")
    settings = {"colorRampType": "INTERPOLATED", "clip": "0", "minimumValue": low, "maximumValue": high}
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", settings)
    for share, value in zip(np.linspace(0, 1, _STOPS), np.linspace(*limits, _STOPS)):
        color = colors.to_hex(colormaps[RAMPS[ramp]](share))
        SubElement(shader, "item", value=f"{value:.9g}", label=f"{value:.4g}", color=color, alpha="255")
    indent(root)
    return tostring(root, encoding="utf-8")
