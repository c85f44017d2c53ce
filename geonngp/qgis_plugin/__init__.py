"""Private: the QGIS plugin. It imports only QGIS and the standard library, and runs geonngp as a subprocess."""

from typing import Any


def classFactory(iface: Any) -> Any:
    from ._provider import Plugin

    return Plugin()
