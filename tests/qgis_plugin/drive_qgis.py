"""Runs inside QGIS's own Python: what qgis_process cannot show. Prints what it saw as JSON."""

import json
import os
import subprocess
import sys
import threading
import time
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
os.environ["TQDM_MININTERVAL"] = "0"  # or the number of steps shown would depend on the machine's speed
context = attempt("fitandmap", {"MAPS": f"{out}/maps", "REPORT": f"{out}/report.html"}, feedback)
del os.environ["TQDM_MININTERVAL"]
seen["outputs"] = {
    output.name(): output.type()
    for output in application.processingRegistry().algorithmById("geonngp:fitandmap").outputDefinitions()
}
seen["layers"] = {}
for path, details in context.layersToLoadOnCompletion().items():
    layer = core.QgsRasterLayer(path, details.name)
    project.addMapLayer(layer)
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
seen["shown"] = [each.name() for each in project.layerTreeRoot().checkedLayers() if each.name() in seen["layers"]]
totals = application.processingRegistry().createAlgorithmById("geonngp:totalsbypolygon")
offered = totals.parameterDefinition("MODEL")
seen["offered"] = [offered.defaultValueForGui(), offered.defaultValue()]

# What is set on a layer, and not in its file: a CRS, and a value that means no data. The mask has no CRS at all.
bare, mask = (
    core.QgsRasterLayer(f"{out}/bare.tif", "ndvi"),
    core.QgsVectorLayer(area).materialize(core.QgsFeatureRequest()),
)
bare.setCrs(memory.crs())
bare.dataProvider().setUserNoDataValue(1, [core.QgsRasterRange(-5, -5)])
mask.setCrs(core.QgsCoordinateReferenceSystem())
project.addMapLayers([bare, mask])
own = {"MAPS": f"{out}/own", "RASTERS": [bare.id()], "MASK": mask.id(), "LAYERS": "median"}
seen["own"] = str(attempt("map", own, core.QgsProcessingFeedback()))


class UntilCompiling(core.QgsProcessingFeedback):
    def setProgressText(self, text):
        if text.startswith("Compiling"):
            seen["compiling"] = text
            self.cancel()


os.environ["NUMBA_CACHE_DIR"] = f"{out}/nothing compiled"
attempt("map", {"MAPS": f"{out}/first"}, UntilCompiling())
del os.environ["NUMBA_CACHE_DIR"]

subprocess.Popen.terminate = subprocess.Popen.kill  # as on Windows, where the process cannot clear up
cancelling = core.QgsProcessingFeedback()


def cancel_among_drafts():
    while not list(Path(out).glob("never/.geonngp-*/*")):
        time.sleep(0.1)
    cancelling.cancel()


threading.Thread(target=cancel_among_drafts, daemon=True).start()
seen["cancelled"] = attempt("map", {"MAPS": f"{out}/never", "PIXEL_SIZE": 0.1}, cancelling)  # hours of work
Path(out, "moved").touch()
ProcessingConfig.setSettingValue("GEONNGP_PYTHON", f"{out}/moved")
Path(out, "moved").unlink()
seen["missing"] = attempt("fit", {}, core.QgsProcessingFeedback())
ProcessingConfig.setSettingValue("GEONNGP_PYTHON", sys.executable)
seen["wrong"] = attempt("fit", {}, core.QgsProcessingFeedback())
plugin.unload()
plugin.initProcessing()
seen["setting"] = ProcessingConfig.getSetting("GEONNGP_PYTHON") == sys.executable
print(json.dumps(seen), flush=True)
os._exit(0)  # QGIS can crash while Python unloads it
