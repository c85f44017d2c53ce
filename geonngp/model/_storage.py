"""Saved fits: one NetCDF4 file, with no pickle. The manual's page on the architecture describes the format."""

import json
import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geonngp._errors import InputError, Notes
from geonngp._files import PathLike, staged_file
from geonngp._types import Array
from geonngp._version import __version__
from geonngp.gis._crs import as_crs, crs_text
from geonngp.gis._projection import Projection
from geonngp.gis._vectors import existing_path
from geonngp.model._container import read_container, write_container
from geonngp.model._formula import Expression, Formula
from geonngp.model._model import Design, Model, Settings
from geonngp.model._options import check_settings
from geonngp.model._periods import Periods
from geonngp.model._stored_rasters import raster_entry, restored_raster
from geonngp.model._summary import posterior_dataset
from geonngp.process._kernels import KERNELS
from geonngp.sampling._priors import decode_priors, encode_priors
from geonngp.sampling._problem import Observations
from geonngp.sampling._runner import Draws

FORMAT_VERSION = 1


def _variables(arrays: dict[str, Array], first: str) -> xr.Dataset:
    return xr.Dataset(
        {name: ([first, *(f"{name}_{k}" for k in range(1, a.ndim))], a) for name, a in arrays.items() if a.size}
    )


def save_model(model: Model, path: PathLike, overwrite: bool) -> None:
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
        header = {
            "settings": asdict(model.settings),
            "design": asdict(design),
            "kernel": {"name": model.kernel.name, **asdict(model.kernel)},
            "priors": encode_priors(model.priors),
            "spacing": model.spacing,
            "extent": model.extent,
            "data_crs": crs_text(model.data_crs),
            "data_columns": model.data_columns,
            "rasters": {name: entry for name, entry in rasters.items() if entry is not None},
            "to_user": model.to_user.tolist(),
            "chains": draws.chains,
            "sweeps_per_draw": draws.sweeps_per_draw,
            "empty": {
                f"{g}/{name}": a.shape for g, arrays in shapes.items() for name, a in arrays.items() if not a.size
            },
            "parameter_order": list(draws.parameters),
            "notes": model.notes,
            "doubts": model.notes.doubts,
            "faults": draws.faults,
        }
        attributes = {"format": "geonngp fit", "format_version": FORMAT_VERSION, "geonngp_version": __version__}
        attributes |= {"crs": crs_text(model.projection.crs), "seed": model.settings.seed}
        write_container(
            temporary, attributes | {"model": json.dumps(header, default=lambda value: value.tolist())}, groups
        )


def load_model(path: PathLike) -> Model:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A saved fit is opened by its path, not by a {type(path).__name__}.")
    path = existing_path(path)
    attributes, arrays = read_container(path, FORMAT_VERSION)
    try:
        return _checked(_model(attributes, arrays, path.resolve().parent))
    except Exception as error:  # whatever is missing or of the wrong kind, the remedy is the same
        reason = str(error) if isinstance(error, InputError) else repr(error)[:120]
        raise InputError(f"{path.name} is not a whole saved fit: {reason} Get a whole copy, or fit again.") from error


def _model(attributes: dict[str, Any], arrays: dict[str, Array], folder: Path) -> Model:
    header = json.loads(attributes["model"])
    arrays |= {name: np.zeros(shape, np.float32) for name, shape in header["empty"].items() if 0 in shape}
    saved, kernel = header["design"], header["kernel"]
    parts = {
        "formulas": [Formula(**formula) for formula in saved["formulas"]],
        "extras": {name: Expression(**each) for name, each in saved["extras"].items()},
        "periods": saved["periods"] and Periods(**saved["periods"]),
    }
    design = Design(**saved | parts)
    parameters = {name: np.asarray(arrays[f"parameters/{name}"], float) for name in header["parameter_order"]}
    surfaces = np.ascontiguousarray(arrays["surfaces/values"], np.float32)
    q = len(header["to_user"])
    return Model(
        check_settings(Settings(**header["settings"])),
        design,
        KERNELS[kernel.pop("name")](**kernel),
        decode_priors(header["priors"]),
        as_crs(header["data_crs"]),
        [str(name) for name in header["data_columns"]],
        Projection(as_crs(attributes["crs"])),
        {name: restored_raster(entry, folder, arrays) for name, entry in header["rasters"].items()},
        np.ascontiguousarray(arrays["sites/coordinates"], float),
        arrays["sites/in_reference"] > 0,
        Observations(*(arrays[f"observations/{name}"] for name in Observations._fields)),
        np.array(header["to_user"], float).reshape(q, q),
        Draws(
            header["chains"],
            parameters,
            arrays["surfaces/kept"],
            surfaces,
            header["sweeps_per_draw"],
            faults=[str(fault) for fault in header.get("faults", [])],
        ),
        Notes(map(str, header["notes"]), map(str, header.get("doubts", []))),
        float(header["spacing"]),
        float(header["extent"]),
    )


def _names_in(model: Model) -> list[Any]:
    design = model.design
    names = [*design.classes, *design.covariates, *design.terms, model.settings.time or ""]
    return names + [label for f in design.formulas for labels in [f.inputs, *f.levels.values()] for label in labels]


def _checked(model: Model) -> Model:
    """Compiled code trusts its shapes and indices, so a file's must be shown to agree."""
    design, rows, draws, raw = model.design, model.rows, model.draws, model.draws.parameters
    n, p, q, total, count = len(model.sites), len(design.terms), len(design.varying), len(raw["beta"]), len(rows.site)
    periods, outcomes = design.periods.count if design.periods else 1, len(design.formulas)
    if design.periods is None:
        factors, noise = q, outcomes * (model.family.link == "identity")
        shapes = {"beta": (p,), "noise": (noise,), "loading": (q, q), "rate": (q,), "shape": (q,), "stretch": (2,)}
        shapes |= {"dispersion": (int(model.family.dispersed),)}
    else:
        walk = model.settings.dynamics == "random_walk"
        factors, own = periods + 2 * (not walk), (periods if walk else 2,)
        shapes = {
            "beta": (periods, p),
            "noise": own if walk else (1,),
            "drift": (p,),
            "sd": own,
            "rate": own,
            "shape": own,
        }
        shapes |= {} if walk else {"rho": (1,), "site": (1,)}
    limits = [
        (rows.site, n),
        (rows.outcome, outcomes),
        (rows.period, periods),
        (draws.kept, total),
        (np.array(design.varying, int), p),
    ]
    agreements = [
        {name: values.shape for name, values in raw.items()}
        == {name: (total, *shape) for name, shape in shapes.items()},
        all(np.isfinite(values).all() for values in [*raw.values(), model.sites, model.to_user]),
        all((raw[name] > 0).all() for name in ("noise", "rate")),
        draws.fields.shape == (factors, n, len(draws.kept)) and len(draws.kept) > 1 and total % draws.chains == 0,
        model.sites.shape == (n, 2) and model.in_reference.shape == (n,) and model.in_reference.sum() > (q > 0),
        len(model.to_user) == (p if design.periods else q) and (q == 1 or design.periods is None),
        [part.shape for part in rows] == [(count,)] * 2 + [(count, p), (count, q)] + [(count,)] * 5,
        all(
            index.dtype.kind == "i" and index.ndim == 1 and ((index >= 0) & (index < stop)).all()
            for index, stop in limits
        ),
        all(len(formula.state["columns"]) == len(formula.names) and formula.inputs for formula in design.formulas),
        all(isinstance(name, str) for name in _names_in(model)),
        all(isinstance(limit, float) for span in design.spans.values() for limit in span),
        set(design.spans) <= set(design.covariates) and all(len(span) == 2 for span in design.spans.values()),
    ]
    if not all(agreements):
        raise InputError("its parts do not agree with each other.")
    posterior_dataset(model)
    return replace(model, rows=rows._replace(varying=rows.varying.astype(float), fixed=rows.fixed.astype(float)))
