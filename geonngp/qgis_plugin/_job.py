"""One run of an algorithm: its parameters become geonngp commands."""

import json
import re
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from qgis import core

from ._command import run
from ._project import export, load_styled, raster_flags, term_name
from ._widgets import AREA_UNITS, FAMILIES, FIELDS, LAST_FIT, SWITCHES, TRANSFORMS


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

    def _mask_flags(self) -> list[str]:
        return [f"--mask={mask}"] if (mask := self._exported("MASK")) else []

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
        return (
            f"{transform.format('`' + self._get('String', 'RESPONSE') + '`')} ~ {' + '.join(filter(None, terms)) or 1}"
        )

    def fit(self, span: tuple[float, float], automatic: bool = False) -> dict[str, Any]:
        flags = [
            f"--formula={self._formula()}",
            *(["--auto"] if automatic else []),
            *(f"--varying={name}" for name in self._listed("VARYING")),
        ]
        flags += [f"--family={name}" for k, name in enumerate(FAMILIES[:-1]) if k == self._get("Enum", "FAMILY")]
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
        if not report:
            return {"MODEL": model}
        self._feedback.setProgressText("Writing the report")
        run(
            [
                "report",
                *self._mask_flags(),
                *["--plots"] * self._get("Boolean", "PLOTS"),
                f"--out={report}",
                "--overwrite",
                "--",
                model,
            ],
            self._feedback,
            (0.85 * span[1], span[1]),
        )
        return {"MODEL": model, "REPORT": report}

    def map(
        self, model: str, span: tuple[float, float], layers: Sequence[str] = (), hull: bool = False
    ) -> dict[str, Any]:
        """Write and load the maps.

        With ``hull``, the map is the outline of the plots, unless there is a mask or an extent.
        """
        folder, mask = self._get("String", "MAPS"), self._mask_flags()
        flags = self._raster_flags() + mask
        if hull and not mask and self._get("Extent", "EXTENT").isNull():
            flags.append("--mask=hull")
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
        flags += [f"--layer={name}" for name in [*layers, *self._listed("LAYERS")]]
        flags += [f"--{name.lower()}={value}" for name in ("AT", "QUANTILES", "EXCEED") for value in self._listed(name)]
        output = run(["map", *flags, f"--out={folder}", "--overwrite", "--progress", "--", model], self._feedback, span)
        load_styled(output.splitlines(), self._context)
        return {"MAPS": folder}

    def predict(self) -> dict[str, Any]:
        return self._features("predict", "POINTS", [])

    def totals(self) -> dict[str, Any]:
        flags = [f"--at={each}" for each in self._listed("AT")]
        if unit := list(AREA_UNITS.values())[self._get("Enum", "AREA_UNIT")]:
            flags.append(f"--area-unit={unit}")
        return self._features("totals", "POLYGONS", flags)

    def validate(self) -> dict[str, Any]:
        text = run(
            ["validate", *self._raster_flags(), *self._mask_flags(), "--", self.saved()], self._feedback, (0, 100)
        )
        (table, _, verdict), path = text.strip().rpartition("\n\n"), self._get("FileOutput", "OUTPUT")
        self._feedback.pushInfo(verdict)
        Path(path).write_text(
            f"<meta charset='utf-8'><p>{escape(verdict)}</p><pre>{escape(table)}</pre>", encoding="utf-8"
        )
        return {"OUTPUT": path}

    def _features(self, command: str, source: str, flags: list[str]) -> dict[str, Any]:
        """Return a copy of the source, with the columns that this command adds."""
        written, inputs = self._scratch / "output.gpkg", [self.saved(), self._required(source)]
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
