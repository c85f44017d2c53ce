"""Runs inside QGIS's own Python: what qgis_process cannot show. Prints what it saw as JSON."""

import json
import os
import sys
import threading
from pathlib import Path

from qgis import core
from qgis.PyQt.QtCore import QSize

plugins, plots, ndvi, area, out = sys.argv[1:]
application = core.QgsApplication([], False)
application.initQgis()
sys.path += [plugins, str(Path(application.pkgDataPath()) / "python" / "plugins")]
import geonngp_qgis  # noqa: E402
import processing  # noqa: E402
from processing.core.ProcessingConfig import ProcessingConfig  # noqa: E402

plugin, project, seen = geonngp_qgis.classFactory(None), core.QgsProject.instance(), {}
plugin.initProcessing()
memory = core.QgsVectorLayer(plots).materialize(core.QgsFeatureRequest())
project.addMapLayer(memory)
memory.selectByExpression("id <= 80")
selection = core.QgsProcessingFeatureSourceDefinition(memory.id(), selectedFeaturesOnly=True)
options = {
    "POINTS": selection,
    "RESPONSE": "spri",
    "RASTERS": [ndvi],
    "VARYING": "ndvi",
    "MODEL": f"{out}/fit.nc",
    "MASK": area,
}


def attempt(name, extra, feedback):
    context = core.QgsProcessingContext()
    context.setProject(project)
    try:
        processing.run(f"geonngp:{name}", options | extra, lambda *_: None, feedback, context)
    except core.QgsProcessingException as error:
        return str(error)
    return context


feedback, seen["progress"] = core.QgsProcessingFeedback(), []
feedback.progressChanged.connect(seen["progress"].append)
context = attempt("fitandmap", {"MAPS": f"{out}/maps", "REPORT": f"{out}/report.html"}, feedback)
seen["outputs"] = {
    output.name(): output.type()
    for output in application.processingRegistry().algorithmById("geonngp:fitandmap").outputDefinitions()
}
seen["layers"] = {}
for path, details in context.layersToLoadOnCompletion().items():
    layer = core.QgsRasterLayer(path, details.name)
    details.postProcessor().postProcessLayer(layer, context, feedback)
    settings = core.QgsMapSettings()
    settings.setLayers([layer])
    settings.setExtent(layer.extent())
    settings.setOutputSize(QSize(400, 400))
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(f"{out}/{details.name}.png")
    seen["layers"][details.name] = layer.renderer().type()

cancelling = core.QgsProcessingFeedback()
threading.Timer(6, cancelling.cancel).start()
seen["cancelled"] = attempt("map", {"MAPS": f"{out}/never", "PIXEL_SIZE": 0.1}, cancelling)  # hours of work
Path(out, "moved").touch()
ProcessingConfig.setSettingValue("GEONNGP_PYTHON", f"{out}/moved")
Path(out, "moved").unlink()
seen["missing"] = attempt("fit", {}, core.QgsProcessingFeedback())
ProcessingConfig.setSettingValue("GEONNGP_PYTHON", sys.executable)
seen["wrong"] = attempt("fit", {}, core.QgsProcessingFeedback())
print(json.dumps(seen), flush=True)
os._exit(0)  # QGIS can crash while Python unloads it
