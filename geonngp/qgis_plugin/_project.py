"""From QGIS's layers to files and flags, and from written maps back to styled layers."""

import math
import re
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingLayerPostProcessorInterface,
    QgsVectorFileWriter,
)


def export(source: Any, path: Path, context: Any) -> str:
    """Return a copy of a feature source, so that memory layers, selections, filters and unsaved edits all count."""
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName, options.layerOptions = "GPKG", ["FID=geonngp_row", "SPATIAL_INDEX=NO"]
    writer = QgsVectorFileWriter.create(
        str(path), source.fields(), source.wkbType(), source.sourceCrs(), context.transformContext(), options
    )
    written = all(writer.addFeature(QgsFeature(feature)) for feature in source.getFeatures())
    message = writer.errorMessage()
    del writer  # which closes the file
    if not written:
        raise QgsProcessingException(f"{source.sourceName()} cannot be copied: {message} Check the free disk space.")
    return str(path)


def term_name(layer: Any) -> str:
    return re.sub(r"[`=]", "_", layer.name().strip())


def raster_flags(layers: list[Any]) -> list[str]:
    for layer in layers:
        if layer.providerType() != "gdal":
            raise QgsProcessingException(f"{layer.name()} is not a raster file. Export it as a GeoTIFF first.")
    return [flag for layer in layers for flag in _raster_flags(layer)]


def _raster_flags(layer: Any) -> list[str]:
    """Return the file, and what the user has set on the layer without changing the file."""
    name, provider = term_name(layer), layer.dataProvider()
    flags = [f"--raster={name}={layer.source()}"]
    if layer.crs().isValid() and layer.crs() != provider.crs():
        flags.append(f"--raster-crs={name}={layer.crs().toWkt(QgsCoordinateReferenceSystem.WktVariant.WKT_PREFERRED)}")
    spans = {
        # QGIS compares them with scaled values, and an open end is NaN.
        tuple(sorted((limit - provider.bandOffset(band)) / provider.bandScale(band) for limit in _limits(span)))
        for band in range(1, layer.bandCount() + 1)
        for span in provider.userNoDataValues(band)
    }
    return flags + [f"--raster-nodata={name}={low:.12g}:{high:.12g}" for low, high in sorted(spans)]


def _limits(span: Any) -> tuple[float, float]:
    return -math.inf if math.isnan(span.min()) else span.min(), math.inf if math.isnan(span.max()) else span.max()


class _Styler(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, shown: bool) -> None:
        super().__init__()
        self._shown = shown

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        layer.loadNamedStyle(str(Path(layer.source()).with_suffix(".qml")))
        layer.triggerRepaint()
        if context.project() and (node := context.project().layerTreeRoot().findLayer(layer.id())):
            node.setItemVisibilityChecked(self._shown)


_stylers: list[_Styler] = []  # QGIS does not keep them alive


def load_styled(paths: list[str], context: Any) -> None:
    """Load the layers with their styles.

    Only the first is switched on: QGIS stacks them by name, so another would hide it.
    """
    for path in paths:
        details = QgsProcessingContext.LayerDetails(Path(path).stem, context.project(), "MAPS")
        details.forceName = True
        context.addLayerToLoadOnCompletion(path, details)
        _stylers.append(_Styler(shown=path == paths[0]))
        context.layerToLoadOnCompletionDetails(path).setPostProcessor(_stylers[-1])
