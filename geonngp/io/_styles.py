"""The colours of layers, and their QGIS styles. The report shows the same colours."""

import re
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from geonngp._types import Array

# By matplotlib's names.
RAMPS = {"value": "viridis", "spread": "magma_r", "signed": "RdBu_r", "probability": "PuOr_r", "novelty": "BrBG_r"}
CLASSES = "classes"  # in place of a ramp
_STOPS = 9
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class Palette(NamedTuple):
    names: Sequence[str]
    ordered: bool

    @property
    def codes(self) -> Array:
        """Return each class's value in a raster: its own code if all are whole numbers, and else 1, 2, 3."""
        own = all(name.isdecimal() and int(name) < 2**16 - 1 for name in self.names)
        own = own and len(set(map(int, self.names))) == len(self.names)
        return np.array(list(map(int, self.names))) if own else np.arange(len(self.names)) + 1

    @property
    def dtype(self) -> np.dtype:
        """Return the least type that holds the codes. Its greatest number stands for no data."""
        return np.min_scalar_type(self.codes.max() + 1)

    @property
    def colors(self) -> Array:
        """Return bytes of red, green, blue and alpha, as (classes, 4)."""
        from matplotlib import colormaps

        if self.ordered:
            return colormaps[RAMPS["value"]](np.linspace(0, 1, len(self.names)), bytes=True)
        bright, *others = (colormaps[name](np.arange(20), bytes=True) for name in ("tab20", "tab20b", "tab20c"))
        return np.vstack([bright[::2], bright[1::2], others[0], others[1][1::2]])[: len(self.names)]

    def positions(self, codes: Array) -> Array:
        """Return each code's place among the classes, or NaN."""
        order = np.argsort(self.codes)
        return np.interp(codes, self.codes[order], order)

    def _xml_names(self) -> dict[int, str]:
        return {int(code): _NOT_XML.sub(" ", name) for code, name in zip(self.codes, self.names)}

    def qgis_style(self) -> bytes:
        root, renderer = _renderer("paletted", {})
        entries = SubElement(renderer, "colorPalette")
        for (code, name), color in zip(self._xml_names().items(), self.colors):
            shown = f"#{color[:3].tobytes().hex()}"
            SubElement(entries, "paletteEntry", value=str(code), label=name, color=shown, alpha="255")
        return _written(root)

    def category_names(self) -> bytes:
        """Return the side file in which GDAL keeps a band's class names, since a GeoTIFF cannot."""
        root, names = Element("PAMDataset"), self._xml_names()
        categories = SubElement(SubElement(root, "PAMRasterBand", band="1"), "CategoryNames")
        for code in range(max(names) + 1):
            SubElement(categories, "Category").text = names.get(code, "")
        return _written(root)


def color_limits(values: Array, ramp: str) -> tuple[float, float]:
    """Span nearly all the values, so that a few extremes do not wash the map out. A signed ramp is centred on zero."""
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


def _renderer(kind: str, settings: dict[str, str]) -> tuple[Element, Element]:
    root, settings = Element("qgis", version="3.22", styleCategories="Symbology"), {"opacity": "1"} | settings
    return root, SubElement(SubElement(root, "pipe"), "rasterrenderer", settings, alphaBand="-1", type=kind, band="1")


def _written(root: Element) -> bytes:
    indent(root)
    return tostring(root, encoding="utf-8")


def qgis_style(ramp: str, limits: tuple[float, float]) -> bytes:
    from matplotlib import colormaps, colors

    low, high = (f"{limit:.9g}" for limit in limits)
    root, renderer = _renderer("singlebandpseudocolor", {"classificationMin": low, "classificationMax": high})
    settings = {"colorRampType": "INTERPOLATED", "clip": "0", "minimumValue": low, "maximumValue": high}
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", settings)
    for fraction, value in zip(np.linspace(0, 1, _STOPS), np.linspace(*limits, _STOPS)):
        color = colors.to_hex(colormaps[RAMPS[ramp]](fraction))
        SubElement(shader, "item", value=f"{value:.9g}", label=f"{value:.4g}", color=color, alpha="255")
    return _written(root)
