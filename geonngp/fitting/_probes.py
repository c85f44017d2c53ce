"""The rasters' values at some plots, by which a fit later knows its rasters from others of the same name."""

import numpy as np
import xarray as xr

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.design._agreement import disagreement, other_unit
from geonngp.design._covariates import Covariates, Places, RasterSpecs
from geonngp.design._syntax import focal_parts
from geonngp.fitting._fitted import Model
from geonngp.gis._rasters import Raster

_PROBES = 100
_SAME_SHARE = 0.9  # of them: a plot on a pixel's edge may fall to the other side on another machine


def probed_rows(model: Model) -> Array:
    return np.unique(np.linspace(0, len(model.rows.site) - 1, _PROBES).astype(int))


def _probed(model: Model, rasters: RasterSpecs, name: str) -> tuple[Array, Array]:
    """Return some fitted rows, and a raster's values there."""
    design, rows = model.design, probed_rows(model)
    sites = model.sites[model.rows.site[rows]]
    places = Places(
        model.projection.backward(sites, model.data_crs),
        model.data_crs,
        period=model.rows.period[rows].astype(float) if design.periods else None,
        along=sites[:, -1] if design.along else None,
    )
    return rows, Covariates(rasters, design.classes, design.periods or design.along, {}).from_raster(name, places)


def _is_file(raster: Raster | float) -> bool:
    return isinstance(raster, Raster) and not isinstance(raster.path, xr.DataArray)


def take_probes(model: Model) -> dict[str, Array]:
    used = {focal_parts(name)[0] for name in model.design.covariates}
    files = [name for name, raster in model.rasters.items() if name in used and _is_file(raster)]
    return {name: _probed(model, model.rasters, name)[1] for name in files}


def require_fitted_raster(model: Model, name: str) -> None:
    """Refuse a file at the recorded path that is not the one that was fitted."""
    raster = model.rasters[name]
    if not _is_file(raster) or name not in {*model.probes, *model.covariates}:
        return
    rows, found = _probed(model, model.rasters, name)
    if name in model.probes:
        same = np.isclose(found, model.probes[name], 1e-5, 0, equal_nan=True).mean() >= _SAME_SHARE
    else:  # formats 1 and 3 have only the fitted values, which may be those of a column
        same = not disagreement(model.covariates[name][rows], found, name in model.design.classes)
    if not same:
        raise InputError(
            f"The raster at {raster.path!r} is not the one that was fitted for {name!r}: its values at the plots "  # type: ignore[union-attr]
            "differ. Give the fitted one with rasters=, or give this one there if you mean to use it."
        )


def require_same_unit(model: Model, rasters: RasterSpecs, name: str) -> None:
    """Refuse a raster that is given after the fit, if at the plots it is plainly in another unit."""
    raster = rasters[name]
    if not isinstance(raster, Raster) or raster.scale is not None or name not in model.design.covariates:
        return
    if name not in model.covariates or name not in {*model.design.spans, *model.design.classes}:
        return
    try:
        rows, found = _probed(model, rasters, name)
    except InputError:  # as when it has bands for other dates alone; a real fault shows when it is read
        return
    if problem := other_unit(model.covariates[name][rows], found, name in model.design.classes):
        raise InputError(
            f"The raster for {name!r} seems not to be in the unit or the codes that were fitted: {problem}. Convert "
            "it with gn.Raster(path, scale=), or give a scale of 1 if it is right as it is."
        )
