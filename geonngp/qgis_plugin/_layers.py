"""From QGIS's layers to files and flags, and from written maps back to styled layers."""

import re
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsFeature,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingLayerPostProcessorInterface,
    QgsVectorFileWriter,
)


def export(source: Any, path: Path, context: Any) -> str:
    """A copy of a feature source, so that memory layers, selections, filters and unsaved edits all count."""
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
    return [f"--raster={term_name(layer)}={layer.source()}" for layer in layers]


class _Styler(QgsProcessingLayerPostProcessorInterface):
    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        layer.loadNamedStyle(str(Path(layer.source()).with_suffix(".qml")))
        layer.triggerRepaint()


_stylers: list[_Styler] = []  # QGIS does not keep them alive


def load_styled(paths: list[str], context: Any) -> None:
    for path in paths:
        details = QgsProcessingContext.LayerDetails(Path(path).stem, context.project(), "MAPS")
        details.forceName = True
        context.addLayerToLoadOnCompletion(path, details)
        _stylers.append(_Styler())
        context.layerToLoadOnCompletionDetails(path).setPostProcessor(_stylers[-1])
