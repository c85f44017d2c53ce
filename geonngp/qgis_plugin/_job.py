"""One run of an algorithm: its parameters become geonngp commands."""

import json
import re
import shutil
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from qgis import core

from ._command import run
from ._project import export, load_styled, raster_flags, term_name
from ._widgets import AREA_UNITS, FAMILIES, FIELDS, KINDS, LAST_FIT, SWITCHES, TRANSFORMS, UNSTATED


class Job:
    def __init__(self, algorithm: Any, parameters: dict[str, Any], context: Any, feedback: Any, scratch: Path) -> None:
        self._algorithm, self._parameters, self._context = algorithm, parameters, context
        self._feedback, self._scratch = feedback, scratch

    def _get(self, kind: str, name: str) -> Any:
        """Return a parameter's value, which is empty where this algorithm has no such parameter."""
        if self._algorithm.parameterDefinition(name) is None:
            return []
        kind = "Strings" if kind == "Fields" and hasattr(self._algorithm, "parameterAsStrings") else kind  # from 3.32
        return getattr(self._algorithm, f"parameterAs{kind}")(self._parameters, name, self._context)

    def _listed(self, name: str) -> list[str]:
        return [each.strip() for each in re.split("[,;]", self._get("String", name) or "") if each.strip()]

    def _raster_flags(self) -> list[str]:
        layers = [*self._get("LayerList", "RASTERS"), *self._get("LayerList", "CLASS_RASTERS")]
        return raster_flags(list({layer.source(): layer for layer in layers}.values()))

    def _exported(self, name: str) -> str | None:
        source = self._get("Source", name)
        if source is None or isinstance(source, list):
            return None
        path = self._scratch / f"{name.lower()}.gpkg"
        return str(path) if path.exists() else export(source, path, self._context)

    def _required(self, name: str) -> str:
        path = self._exported(name)
        if path is None:
            raise core.QgsProcessingException(self._algorithm.invalidSourceError(self._parameters, name))
        return path

    def saved(self) -> str:
        return self._get("File", "MODEL")

    def _formula(self) -> str:
        classes = [*self._get("Fields", "CLASSES"), *map(term_name, self._get("LayerList", "CLASS_RASTERS"))]
        curves = self._listed("CURVES")
        names = [*self._get("Fields", "COVARIATES"), *map(term_name, self._get("LayerList", "RASTERS"))]
        terms = [f"`{name}`" for name in dict.fromkeys(names) if name not in [*classes, *curves]]
        terms += [f"C(`{name}`)" for name in classes] + [f"s(`{name}`)" for name in curves]
        terms += [f"(1 | `{name}`)" for name in self._get("Fields", "GROUPS")] + [self._get("String", "TERMS")]
        transform = list(TRANSFORMS.values())[self._get("Enum", "TRANSFORM") or 0]
        parts = [
            f"`{name}`" for name in dict.fromkeys([self._get("String", "RESPONSE"), *self._get("Fields", "PARTS")])
        ]
        left = transform.format(parts[0] if len(parts) == 1 else f"composition({', '.join(parts)})")
        return f"{left} ~ {' + '.join(filter(None, terms)) or 1}"

    def fit(self, span: tuple[float, float]) -> dict[str, Any]:
        flags = [
            f"--formula={self._formula()}",
            *(f"--varying={name}" for name in self._listed("VARYING")),
        ]
        flags += [
            f"--family={name}"
            for k, name in enumerate(FAMILIES)
            if k == self._get("Enum", "FAMILY") and name != UNSTATED
        ]
        flags += [
            f"--family={name}" for k, name in enumerate(KINDS.values()) if k == self._get("Enum", "KIND") and name
        ]
        flags += [flag.format(field) for name, (flag, _) in FIELDS.items() if (field := self._get("String", name))]
        flags += [flag for name, (flag, _) in SWITCHES.items() if self._get("Boolean", name)]
        model, report = self._get("FileOutput", "MODEL"), self._get("FileOutput", "REPORT")
        flags += [
            *self._raster_flags(),
            f"--seed={self._get('Int', 'SEED')}",
            f"--out={model}",
            "--overwrite",
            "--progress",
        ]
        self._feedback.pushConsoleInfo(
            run(["fit", self._required("POINTS"), *flags], self._feedback, (span[0], 0.85 * span[1]))
        )
        core.QgsSettings().setValue(LAST_FIT, model)
        return {"MODEL": model} | (self.report(model, (0.85 * span[1], span[1])) if report else {})

    def _texts(self, *names: str) -> list[str]:
        return [f"--{name.lower()}={value}" for name in names if (value := self._get("String", name))]

    def _lists(self, *names: str) -> list[str]:
        return [f"--{name.lower()}={value}" for name in names for value in self._listed(name)]

    def _layers(self, *names: str) -> list[str]:
        return [f"--{name.lower()}={path}" for name in names if (path := self._exported(name))]

    def _change_flags(self) -> list[str]:
        if (dates := self._listed("CHANGE")) and len(dates) != 2:
            raise core.QgsProcessingException("A change needs two dates with a comma between them, as 2010, 2020.")
        return ["--change", *dates] if dates else []

    def _area_flags(self) -> list[str]:
        flags = [
            f"--area-unit={unit}"
            for k, unit in enumerate(AREA_UNITS.values())
            if k == self._get("Enum", "AREA_UNIT") and unit
        ]
        raster, field = self._get("RasterLayer", "WEIGHTS"), self._get("String", "WEIGHT_FIELD")
        if raster and field:
            raise core.QgsProcessingException("Give the weights as a raster or as a field, and not as both.")
        return flags + ([f"--weights={raster.source() if raster else field}"] if raster or field else [])

    def report(self, model: str, span: tuple[float, float]) -> dict[str, Any]:
        self._feedback.setProgressText("Writing the report")
        flags = [*self._texts("TITLE", "UNITS", "LEVEL"), *self._lists("EXCEED"), *self._layers("MASK", "AREAS")]
        flags += [*self._area_flags(), *self._raster_flags(), *["--plots"] * self._get("Boolean", "PLOTS")]
        run(
            ["report", *flags, f"--out={(path := self._get('FileOutput', 'REPORT'))}", "--overwrite", "--", model],
            self._feedback,
            span,
        )
        return {"REPORT": path}

    def summary(self, model: str, progress: float) -> dict[str, Any]:
        return json.loads(run(["summary", "--json", "--", model], self._feedback, (progress, progress)))

    def map(
        self, model: str, span: tuple[float, float], layers: Sequence[str] = (), hull: bool = False
    ) -> dict[str, Any]:
        """Write and load the maps.

        With ``hull``, the map is the outline of the plots, unless there is a mask or an extent.
        """
        folder, mask = self._get("String", "MAPS"), self._layers("MASK")
        flags = self._raster_flags() + mask
        if hull and not mask and self._get("Extent", "EXTENT").isNull():
            flags.append("--mask=hull")
        if size := self._get("Double", "PIXEL_SIZE"):
            flags.append(f"--resolution={size!r}")
        if not self._get("Extent", "EXTENT").isNull():
            crs = core.QgsCoordinateReferenceSystem.fromWkt(self.summary(model, span[0])["crs"] or "")
            extent = self._algorithm.parameterAsExtent(self._parameters, "EXTENT", self._context, crs)
            flags += [
                "--bounds",
                *map(repr, (extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum())),
            ]
        flags += [f"--layer={name}" for name in [*layers, *self._listed("LAYERS")]]
        flags += self._lists("AT", "QUANTILES", "EXCEED") + self._change_flags()
        output = run(["map", *flags, f"--out={folder}", "--overwrite", "--progress", "--", model], self._feedback, span)
        load_styled(output.splitlines(), self._context)
        return {"MAPS": folder}

    def predict(self) -> dict[str, Any]:
        return self._features("predict", [], self._required("POINTS"))

    def totals(self) -> dict[str, Any]:
        flags = self._lists("AT") + self._change_flags() + self._area_flags() + self._layers("CELLS")
        return self._features("totals", flags, self._required("POLYGONS"))

    def next_plots(self) -> dict[str, Any]:
        flags = [
            f"--n={self._get('Int', 'N')}",
            *self._texts("THRESHOLD"),
            *self._lists("AT"),
            *self._layers("MASK", "CANDIDATES"),
        ]
        results = self._features("next-plots", flags)
        if picture := self._get("FileOutput", "PICTURE"):
            results["PICTURE"] = shutil.copy(self._scratch / "output.png", picture)
        return results

    def validate(self) -> dict[str, Any]:
        text = run(
            ["validate", *self._raster_flags(), *self._layers("MASK"), "--", self.saved()], self._feedback, (0, 100)
        )
        (table, _, verdict), path = text.strip().rpartition("\n\n"), self._get("FileOutput", "OUTPUT")
        self._feedback.pushInfo(verdict)
        Path(path).write_text(
            f"<meta charset='utf-8'><p>{escape(verdict)}</p><pre>{escape(table)}</pre>", encoding="utf-8"
        )
        return {"OUTPUT": path}

    def _features(self, command: str, flags: list[str], *sources: str) -> dict[str, Any]:
        """Return the features that this command writes."""
        written, inputs = self._scratch / "output.gpkg", [self.saved(), *sources]
        run([command, *flags, *self._raster_flags(), f"--out={written}", "--", *inputs], self._feedback, (0, 90))
        layer = core.QgsVectorLayer(str(written), command, "ogr")
        kept, fields = [k for k in layer.attributeList() if k not in layer.primaryKeyAttributes()], core.QgsFields()
        for k in kept:
            fields.append(layer.fields().at(k))
        arguments = self._parameters, "OUTPUT", self._context, fields, layer.wkbType(), layer.crs()
        # A polygon has a row for each depth or date, so a field named fid cannot be the output's key.
        sink, destination = self._algorithm.parameterAsSink(
            *arguments, core.QgsFeatureSink.SinkFlag.RegeneratePrimaryKey
        )
        if sink is None:
            raise core.QgsProcessingException(self._algorithm.invalidSinkError(self._parameters, "OUTPUT"))
        for feature in layer.getFeatures():
            feature.setAttributes([feature[k] for k in kept])
            if not sink.addFeature(feature, core.QgsFeatureSink.Flag.FastInsert):
                raise core.QgsProcessingException(f"A row could not be written to {destination}: {sink.lastError()}")
        return {"OUTPUT": destination}
