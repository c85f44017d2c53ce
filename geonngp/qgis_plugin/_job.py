"""One run of an algorithm: its parameters become geonngp commands."""

import json
import re
from pathlib import Path
from typing import Any

from qgis import core

from ._command import run
from ._project import export, load_styled, raster_flags, term_name

FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial", "student_t", "gamma", "beta", "tweedie", "hurdle"]
TRANSFORMS = {"none": "{}", "square root": "sqrt({})", "log": "log({})", "log(1 + y)": "log1p({})"}
TRANSFORMS |= {"Box-Cox (learnt)": "boxcox({})", "Yeo-Johnson (learnt)": "yeojohnson({})", "logit": "logit({})"}


class Job:
    def __init__(self, algorithm: Any, parameters: dict[str, Any], context: Any, feedback: Any, scratch: Path) -> None:
        self._algorithm, self._parameters, self._context = algorithm, parameters, context
        self._feedback, self._scratch = feedback, scratch

    def _get(self, kind: str, name: str) -> Any:
        return getattr(self._algorithm, f"parameterAs{kind}")(self._parameters, name, self._context)

    def _exported(self, name: str) -> str | None:
        source = self._get("Source", name)
        return None if source is None else export(source, self._scratch / f"{name.lower()}.gpkg", self._context)

    def _points(self) -> str:
        path = self._exported("POINTS")
        if path is None:
            raise core.QgsProcessingException(self._algorithm.invalidSourceError(self._parameters, "POINTS"))
        return path

    def saved(self) -> str:
        return self._get("File", "MODEL")

    def fit(self, span: tuple[float, float]) -> dict[str, Any]:
        rasters, classes = self._get("LayerList", "RASTERS"), self._get("Fields", "CLASSES")
        names = [name for name in [*self._get("Fields", "COVARIATES"), *map(term_name, rasters)] if name not in classes]
        terms = [f"`{name}`" for name in dict.fromkeys(names)] + [f"C(`{name}`)" for name in classes]
        response = list(TRANSFORMS.values())[self._get("Enum", "TRANSFORM")].format(
            f"`{self._get('String', 'RESPONSE')}`"
        )
        flags = [
            f"--formula={response} ~ {' + '.join(terms) or 1}",
            f"--family={FAMILIES[self._get('Enum', 'FAMILY')]}",
        ]
        flags += [
            f"--varying={name.strip()}" for name in re.split("[,;]", self._get("String", "VARYING")) if name.strip()
        ]
        flags += [f"--trials={trials}"] if (trials := self._get("String", "TRIALS")) else []
        flags += [f"--offset=log(`{effort}`)"] if (effort := self._get("String", "EXPOSURE")) else []
        model, report = self._get("FileOutput", "MODEL"), self._get("FileOutput", "REPORT")
        flags += [
            *raster_flags(rasters),
            f"--seed={self._get('Int', 'SEED')}",
            f"--out={model}",
            "--overwrite",
            "--progress",
        ]
        self._feedback.pushConsoleInfo(run(["fit", self._points(), *flags], self._feedback, (span[0], 0.85 * span[1])))
        if not report:
            return {"MODEL": model}
        self._feedback.setProgressText("Writing the report")
        run(["report", f"--out={report}", "--overwrite", "--", model], self._feedback, (0.85 * span[1], span[1]))
        return {"MODEL": model, "REPORT": report}

    def map(self, model: str, span: tuple[float, float]) -> dict[str, Any]:
        folder, flags = self._get("String", "MAPS"), raster_flags(self._get("LayerList", "RASTERS"))
        if size := self._get("Double", "PIXEL_SIZE"):
            flags.append(f"--resolution={size!r}")
        if not self._get("Extent", "EXTENT").isNull():
            summary = json.loads(run(["summary", "--json", "--", model], self._feedback, (span[0], span[0])))
            crs = core.QgsCoordinateReferenceSystem.fromWkt(summary["crs"] or "")
            extent = self._algorithm.parameterAsExtent(self._parameters, "EXTENT", self._context, crs)
            flags += [
                "--bounds",
                *map(repr, (extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum())),
            ]
        flags += [f"--mask={mask}"] if (mask := self._exported("MASK")) else []
        flags += [f"--layer={name.strip()}" for name in self._get("String", "LAYERS").split(",") if name.strip()]
        output = run(["map", *flags, f"--out={folder}", "--overwrite", "--progress", "--", model], self._feedback, span)
        load_styled(output.splitlines(), self._context)
        return {"MAPS": folder}

    def predict(self) -> dict[str, Any]:
        written, flags = self._scratch / "predictions.gpkg", raster_flags(self._get("LayerList", "RASTERS"))
        run(["predict", *flags, f"--out={written}", "--", self.saved(), self._points()], self._feedback, (0, 90))
        layer = core.QgsVectorLayer(str(written), "predictions", "ogr")
        kept, fields = [k for k in layer.attributeList() if k not in layer.primaryKeyAttributes()], core.QgsFields()
        for k in kept:
            fields.append(layer.fields().at(k))
        arguments = self._parameters, "OUTPUT", self._context, fields, layer.wkbType(), layer.crs()
        sink, destination = self._algorithm.parameterAsSink(*arguments)
        for feature in layer.getFeatures():
            feature.setAttributes([feature[k] for k in kept])
            sink.addFeature(feature, core.QgsFeatureSink.FastInsert)
        return {"OUTPUT": destination}
