"""Packing the QGIS plugin."""

import json
import sys
import zipfile
from importlib import resources

from geonngp._files import PathLike, staged_file
from geonngp._version import __version__

_FOLDER = "geonngp_qgis"  # not geonngp, which would shadow the package wherever both can be imported
_METADATA = f"""[general]
name=geonngp
version={__version__}
qgisMinimumVersion=3.22
qgisMaximumVersion=4.99
supportsQt6=True
description=Bayesian maps from large point data
about=Fits nearest-neighbour Gaussian process regressions and maps them, in the Processing toolbox.
author=The geonngp developers
category=Analysis
hasProcessingProvider=yes
tags=kriging,bayesian,interpolation,uncertainty
"""


def write_plugin(path: PathLike, overwrite: bool) -> None:
    with staged_file(path, overwrite) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in resources.files("geonngp.qgis_plugin").iterdir():
            if file.name.endswith(".py"):
                archive.writestr(f"{_FOLDER}/{file.name}", file.read_bytes())
        archive.writestr(f"{_FOLDER}/metadata.txt", _METADATA)
        archive.writestr(f"{_FOLDER}/interpreter.json", json.dumps(sys.executable))
