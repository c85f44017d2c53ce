"""Saving a fit: one NetCDF4 file, with no pickle. The manual's page on the architecture describes the format."""

import json
from dataclasses import asdict

import numpy as np
import xarray as xr

from geonngp._files import PathLike, staged_file
from geonngp._types import Array
from geonngp._version import __version__
from geonngp.fitting._fitted import Model
from geonngp.fitting._posterior import posterior_dataset
from geonngp.gis._crs import crs_text
from geonngp.model._priors import encode_priors
from geonngp.storage._container import write_container
from geonngp.storage._migrations import FORMAT_VERSION
from geonngp.storage._stored_arrays import as_group, coded, without_arrays
from geonngp.storage._stored_rasters import raster_entry


def _variables(arrays: dict[str, Array], first: str) -> xr.Dataset:
    return xr.Dataset(
        {name: ([first, *(f"{name}_{k}" for k in range(1, a.ndim))], a) for name, a in arrays.items() if a.size}
    )


def save_model(model: Model, converged: bool, path: PathLike, overwrite: bool) -> None:
    with staged_file(path, overwrite) as temporary:
        design, draws = model.design, model.draws
        groups = {
            "posterior": posterior_dataset(model),
            "parameters": _variables(draws.parameters, "sample"),
            "observations": _variables(model.rows._asdict(), "row"),
            "sites": _variables(
                {"coordinates": model.sites, "in_reference": model.in_reference.astype(np.int8)}, "site"
            ),
            "surfaces": xr.Dataset({"kept": ("draw", draws.kept)}),
        }
        if draws.fields.size:
            groups["surfaces"]["values"] = ("factor", "site", "draw"), draws.fields
        rasters = {
            name: raster_entry(name, raster, temporary.parent.parent, groups) for name, raster in model.rasters.items()
        }
        shapes = {
            "parameters": draws.parameters,
            "observations": model.rows._asdict(),
            "surfaces": {"values": draws.fields},
        }
        learnt: dict[str, Array] = {}
        header = {
            "settings": asdict(model.settings),
            "design": without_arrays(asdict(design), learnt),
            "kernel": {"name": model.spec.kernel.name, **asdict(model.spec.kernel)},
            "priors": encode_priors(model.spec.priors),
            "spacing": model.spec.spacing,
            "extent": model.spec.extent,
            "link_scale": model.spec.link_scale,
            "data_crs": crs_text(model.data_crs),
            "data_columns": model.data_columns,
            "rasters": {name: entry for name, entry in rasters.items() if entry is not None},
            "to_user": model.structure.to_user.tolist(),
            "chains": draws.chains,
            "sweeps_per_draw": draws.sweeps_per_draw,
            "empty": {
                f"{g}/{name}": a.shape for g, arrays in shapes.items() for name, a in arrays.items() if not a.size
            },
            "parameter_order": list(draws.parameters),
            "notes": model.notes,
            "doubts": model.notes.doubts,
            "faults": draws.faults,
            "sphere": model.projection.sphere,
            "covariates": without_arrays({name: coded(each) for name, each in model.covariates.items()}, learnt),
            "candidates": model.candidates,
            "fixed_length": model.fixed_length,
            "ceiling": model.ceiling,
            "probes": without_arrays(model.probes, learnt),
        }
        attributes = {"format": "geonngp fit", "format_version": FORMAT_VERSION, "geonngp_version": __version__}
        attributes |= {"crs": crs_text(model.projection.crs), "seed": model.settings.seed}
        attributes |= {"converged": "yes" if converged else "no"}
        write_container(
            temporary,
            attributes | {"model": json.dumps(header, default=lambda value: value.tolist())},
            groups | as_group(learnt),
        )
