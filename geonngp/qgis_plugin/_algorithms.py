"""The Processing algorithms and their widgets."""

import tempfile
from pathlib import Path
from typing import Any

from qgis import core

from ._job import FAMILIES, TRANSFORMS, Job

_POINTS, _POLYGONS = [core.QgsProcessing.TypeVectorPoint], [core.QgsProcessing.TypeVectorPolygon]
_Field, _Number = core.QgsProcessingParameterField, core.QgsProcessingParameterNumber


class _Algorithm(core.QgsProcessingAlgorithm):
    label: str

    def name(self) -> str:
        return self.label.lower().replace(" ", "")

    def displayName(self) -> str:
        return self.label

    def shortHelpString(self) -> str:
        return " ".join(str(self.__doc__).split())

    def createInstance(self) -> "_Algorithm":
        return type(self)()

    def initAlgorithm(self, config: Any = None) -> None:
        for widget in self._widgets():
            self.addParameter(widget)

    def _widgets(self) -> list[Any]:
        raise NotImplementedError

    def _work(self, job: Job) -> dict[str, Any]:
        raise NotImplementedError

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        with tempfile.TemporaryDirectory(prefix="geonngp-") as scratch:
            return self._work(Job(self, parameters, context, feedback, Path(scratch)))


def _rasters(label: str) -> Any:
    return core.QgsProcessingParameterMultipleLayers("RASTERS", label, core.QgsProcessing.TypeRaster, optional=True)


def _saved_fit() -> list[Any]:
    return [
        core.QgsProcessingParameterFile("MODEL", "Saved fit", extension="nc"),
        _rasters("Rasters to use in place of the fit's (matched by layer name)"),
    ]


def _fit_widgets() -> list[Any]:
    def field(name: str, label: str, **options: Any) -> Any:
        return _Field(name, label, parentLayerParameterName="POINTS", **options)

    return [
        core.QgsProcessingParameterFeatureSource("POINTS", "Plots", _POINTS),
        field("RESPONSE", "Response"),
        core.QgsProcessingParameterEnum("TRANSFORM", "Transform of the response", list(TRANSFORMS), defaultValue=0),
        field("COVARIATES", "Covariate fields", allowMultiple=True, optional=True),
        field("CLASSES", "Fields of classes, such as land cover", allowMultiple=True, optional=True),
        _rasters("Covariate rasters (named by their layers)"),
        core.QgsProcessingParameterString(
            "VARYING", "Covariates whose effect varies (names, with commas)", optional=True
        ),
        core.QgsProcessingParameterEnum("FAMILY", "Family", FAMILIES, defaultValue=0),
        field("TRIALS", "Trials (binomial)", optional=True),
        field("EXPOSURE", "Area or effort (counts)", optional=True),
        _Number("SEED", "Seed", _Number.Integer, defaultValue=1, minValue=0),
        core.QgsProcessingParameterFileDestination("MODEL", "Saved fit", "NetCDF (*.nc)"),
        core.QgsProcessingParameterFileDestination("REPORT", "Report", "HTML files (*.html)", optional=True),
    ]


def _map_widgets() -> list[Any]:
    return [
        core.QgsProcessingParameterExtent("EXTENT", "Extent", optional=True),
        _Number("PIXEL_SIZE", "Pixel size in metres", _Number.Double, optional=True, minValue=0),
        core.QgsProcessingParameterFeatureSource("MASK", "Mask", _POLYGONS, optional=True),
        core.QgsProcessingParameterString("LAYERS", "Layers (with commas; default: medians and widths)", optional=True),
        core.QgsProcessingParameterFolderDestination("MAPS", "Folder for the maps"),
    ]


class Fit(_Algorithm):
    """Fits a regression whose level, and any effects that you name, vary in space. Read the report's verdict first."""

    label = "Fit"

    def _widgets(self) -> list[Any]:
        return _fit_widgets()

    def _work(self, job: Job) -> dict[str, Any]:
        return job.fit((0, 100))


class Map(_Algorithm):
    """Maps a saved fit: the median, the width of its 95% interval, and each varying effect. Covariates need rasters."""

    label = "Map"

    def _widgets(self) -> list[Any]:
        return _saved_fit() + _map_widgets()

    def _work(self, job: Job) -> dict[str, Any]:
        return job.map(job.saved(), (0, 100))


class Predict(_Algorithm):
    """Adds a saved fit's predictions, with their intervals, to a copy of some points."""

    label = "Predict"

    def _widgets(self) -> list[Any]:
        points = core.QgsProcessingParameterFeatureSource("POINTS", "Points", _POINTS)
        return [*_saved_fit(), points, core.QgsProcessingParameterFeatureSink("OUTPUT", "Predictions")]

    def _work(self, job: Job) -> dict[str, Any]:
        return job.predict()


class FitAndMap(_Algorithm):
    """From plots and rasters to styled maps and a report, in one step. Every covariate needs a raster."""

    label = "Fit and map"

    def _widgets(self) -> list[Any]:
        return _fit_widgets() + _map_widgets()

    def _work(self, job: Job) -> dict[str, Any]:
        results = job.fit((0, 70))
        return results | job.map(results["MODEL"], (70, 100))
