"""The Processing algorithms."""

import tempfile
from pathlib import Path
from typing import Any

from qgis import core

from . import _widgets as widgets
from ._job import Job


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


class AutomaticMap(_Algorithm):
    """Start here. Choose your plots, the field to map and any rasters, and press Run. It blends a spatial model and
    forests, by how well each predicts plots that it has not seen. You get the median (the best single value), the width
    of its 95% interval, and the novelty, which is above 1 where a place is unlike every plot. For classes you get the
    likeliest, each one's chance, and the doubt. The first layer is switched on.
    The map fills the outline of the plots, unless you give a mask or an extent. Read the report's verdict before
    you use it."""

    label = "Automatic map"

    def _widgets(self) -> list[Any]:
        *extent, _, folder = widgets.map_()
        return [
            *widgets.plots(),
            *widgets.covariate_rasters(),
            *widgets.kinds_of_response(),
            *widgets.advanced(*extent, widgets.more_layers(), widgets.seed()),
            *widgets.fit_outputs(),
            folder,
        ]

    def _work(self, job: Job) -> dict[str, Any]:
        results = job.fit((0, 70))
        usual = job.summary(results["MODEL"], 70)["layers"]
        layers = usual if "class" in usual else ["median", "ci_width"]
        return results | job.map(results["MODEL"], (70, 100), [*layers, "novelty"], hull=True)


class Fit(_Algorithm):
    """Fits a regression whose level, and any effects that you name, vary in space. Read the report's verdict first."""

    label = "Fit"

    def _widgets(self) -> list[Any]:
        return widgets.fit()

    def _work(self, job: Job) -> dict[str, Any]:
        return job.fit((0, 100))


class Map(_Algorithm):
    """Maps a saved fit: the median, the width of its 95% interval, and each varying effect. Covariates need rasters."""

    label = "Map"

    def _widgets(self) -> list[Any]:
        return widgets.saved_fit() + widgets.map_() + widgets.map_options()

    def _work(self, job: Job) -> dict[str, Any]:
        return job.map(job.saved(), (0, 100))


class Predict(_Algorithm):
    """Adds a saved fit's predictions, with their intervals, to a copy of some points."""

    label = "Predict"

    def _widgets(self) -> list[Any]:
        return [
            *widgets.saved_fit(),
            widgets.points("Points"),
            core.QgsProcessingParameterFeatureSink("OUTPUT", "Predictions"),
        ]

    def _work(self, job: Job) -> dict[str, Any]:
        return job.predict()


class FitAndMap(_Algorithm):
    """From plots and rasters to styled maps and a report, in one step. Every covariate needs a raster."""

    label = "Fit and map"

    def _widgets(self) -> list[Any]:
        return widgets.fit() + widgets.map_() + widgets.map_options()

    def _work(self, job: Job) -> dict[str, Any]:
        results = job.fit((0, 70))
        return results | job.map(results["MODEL"], (70, 100))


class TotalsByPolygon(_Algorithm):
    """Adds the mean over each polygon, with its 95% interval, from a saved fit: at first, your last one. For
    totals, say what area the outcome is per: for tonnes per hectare choose ha, and the totals are in tonnes.
    Intervals of pixels cannot be added up, so use this and not zonal statistics. With weights, such as people, the
    mean is weighted and the total is the weighted sum. Classes get their shares and areas."""

    label = "Totals by polygon"

    def _widgets(self) -> list[Any]:
        return widgets.saved_fit() + widgets.totals()

    def _work(self, job: Job) -> dict[str, Any]:
        return job.totals()


class NextPlots(_Algorithm):
    """Chooses where new plots would most lower the doubt of a saved fit's map, in order. With a threshold, the doubt is
    which side of it the map lies on. Without a mask, the map is the outline of the plots."""

    label = "Next plots"

    def _widgets(self) -> list[Any]:
        return widgets.saved_fit() + widgets.next_plots()

    def _work(self, job: Job) -> dict[str, Any]:
        return job.next_plots()


class Report(_Algorithm):
    """Writes one page to hand to a client, from a saved fit: a verdict, the maps, a table of areas and the accuracy."""

    label = "Report"

    def _widgets(self) -> list[Any]:
        return widgets.saved_fit() + widgets.report()

    def _work(self, job: Job) -> dict[str, Any]:
        return job.report(job.saved(), (0, 100))


class Validate(_Algorithm):
    """Tests a saved fit on plots that it has not seen, as far from the others as the map's pixels are, beside plain
    regression. The log says whether the map is better, and up to what distance. Without a mask, the map is the hull of
    the plots."""

    label = "Validate"

    def _widgets(self) -> list[Any]:
        return [
            *widgets.saved_fit(),
            widgets.mask(),
            core.QgsProcessingParameterFileDestination("OUTPUT", "Scores", "HTML files (*.html)"),
        ]

    def _work(self, job: Job) -> dict[str, Any]:
        return job.validate()
