"""Bayesian maps from large point data, with nearest-neighbour Gaussian processes.

The names in ``__all__`` are the public interface. Everything inside the sub-packages is private.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from geonngp._version import __version__

# Imported on first use, so that `geonngp --help` does not wait for numba and GDAL.
_HOMES = {
    "_errors": ["InputError", "ConvergenceError", "DataWarning", "ConvergenceWarning"],
    "io._points": ["read_points"],
    "io.rasters._raster": ["Raster"],
    "api._result": ["Fit", "load"],
    "api._fit": ["fit"],
    "api._landscape": ["simulate_landscape"],
    "inference._sites": ["ReferenceGrid"],
    "api._comparison": ["compare"],
    "api._cross_validation": ["cross_validate"],
    "nngp._kernels": ["Matern"],
    "nngp._process": ["NNGP"],
    "model.parameters._priors": [
        "Priors", "Exponential", "Fixed", "Flat", "Gamma", "InverseGamma", "InverseWishart", "LogNormal", "Normal",
        "Uniform",
    ],
}  # fmt: skip
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = ["__version__", *_HOME_OF]


def __getattr__(name: str) -> _Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'geonngp' has no attribute {name!r}")
    value = globals()[name] = getattr(_import_module(f"geonngp.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
