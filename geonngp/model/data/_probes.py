"""The rasters' values at some plots, by which a fit later knows its rasters from others of the same name."""

import numpy as np
import xarray as xr

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.io.rasters._raster import Raster
from geonngp.model.data._agreement import disagreement, other_unit
from geonngp.model.data._covariates import Covariates, Places, RasterSpecs
from geonngp.model.data._training import TrainingData
from geonngp.model.formula._syntax import focal_parts

_PROBES = 100
_SAME_FRACTION = 0.9  # of them: a plot on a pixel's edge may fall to the other side on another machine


def probed_rows(data: TrainingData) -> Array:
    return np.unique(np.linspace(0, len(data.rows.site) - 1, _PROBES).astype(int))


def _probed(data: TrainingData, rasters: RasterSpecs, name: str) -> tuple[Array, Array]:
    """Return some fitted rows, and a raster's values there."""
    design, rows = data.design, probed_rows(data)
    sites = data.sites[data.rows.site[rows]]
    places = Places(
        data.projection.backward(sites, data.data_crs),
        data.data_crs,
        period=data.rows.period[rows].astype(float) if design.periods else None,
        along=sites[:, -1] if design.along else None,
    )
    return rows, Covariates(rasters, design.classes, design.periods or design.along, {}).from_raster(name, places)


def _is_file(raster: Raster | float) -> bool:
    return isinstance(raster, Raster) and not isinstance(raster.path, xr.DataArray)


def take_probes(data: TrainingData) -> dict[str, Array]:
    used = {focal_parts(name)[0] for name in data.design.covariates}
    files = [name for name, raster in data.rasters.items() if name in used and _is_file(raster)]
    return {name: _probed(data, data.rasters, name)[1] for name in files}


def require_fitted_raster(data: TrainingData, name: str) -> None:
    """Refuse a file at the recorded path that is not the one that was fitted."""
    raster = data.rasters[name]
    if not _is_file(raster) or name not in {*data.probes, *data.covariates}:
        return
    rows, found = _probed(data, data.rasters, name)
    if name in data.probes:
        same = np.isclose(found, data.probes[name], 1e-5, 0, equal_nan=True).mean() >= _SAME_FRACTION
    else:  # formats 1 and 3 have only the fitted values, which may be those of a column
        same = not disagreement(data.covariates[name][rows], found, name in data.design.classes)
    if not same:
        raise InputError(
            f"The raster at {raster.path!r} is not the one that was fitted for {name!r}: its values at the plots "  # type: ignore[union-attr]
            "differ. Give the fitted one with rasters=, or give this one there if you mean to use it."
        )


def require_same_unit(data: TrainingData, rasters: RasterSpecs, name: str) -> None:
    """Refuse a raster that is given after the fit, if at the plots it is plainly in another unit."""
    raster = rasters[name]
    if not isinstance(raster, Raster) or raster.scale is not None or name not in data.design.covariates:
        return
    if name not in data.covariates or name not in {*data.design.spans, *data.design.classes}:
        return
    try:
        rows, found = _probed(data, rasters, name)
    except InputError:  # as when it has bands for other dates alone; a real fault shows when it is read
        return
    if problem := other_unit(data.covariates[name][rows], found, name in data.design.classes):
        raise InputError(
            f"The raster for {name!r} seems not to be in the unit or the codes that were fitted: {problem}. Convert "
            "it with gn.Raster(path, scale=), or give a scale of 1 if it is right as it is."
        )
