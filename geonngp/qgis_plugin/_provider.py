"""The Processing provider, and its one setting."""

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsProcessingProvider

from ._algorithms import AutomaticMap, Fit, FitAndMap, Map, NextPlots, Predict, Report, TotalsByPolygon, Validate
from ._command import SETTING


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "geonngp"

    def name(self) -> str:
        return "geonngp"

    def load(self) -> bool:
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        label = "Python interpreter that has geonngp (empty: the one that wrote the plugin)"
        ProcessingConfig.addSetting(Setting(self.name(), SETTING, label, "", valuetype=Setting.FILE))
        ProcessingConfig.readSettings()  # or the saved interpreter would show as empty, and be lost with the next OK
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(SETTING)

    def loadAlgorithms(self) -> None:
        for algorithm in (AutomaticMap, Fit, Map, Predict, FitAndMap, TotalsByPolygon, Validate, NextPlots, Report):
            self.addAlgorithm(algorithm())


class Plugin:
    def initProcessing(self) -> None:
        self._provider = Provider()
        QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        QgsApplication.processingRegistry().removeProvider(self._provider)
