"""Opening a saved fit, and checking that its parts agree."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from geonngp._errors import InputError, Notes
from geonngp._files import PathLike
from geonngp._types import Array
from geonngp.design._design import Design
from geonngp.design._expression import Expression
from geonngp.design._formula import Formula
from geonngp.design._spread import Spread
from geonngp.design.axes._along import Along
from geonngp.design.axes._periods import Periods
from geonngp.design.terms._group import listed_groups
from geonngp.design.terms._trees import are_trees
from geonngp.fitting._fitted import Model, specify
from geonngp.fitting._posterior import posterior_dataset
from geonngp.fitting._probes import probed_rows
from geonngp.fitting._settings import Settings, check_settings
from geonngp.gis._crs import as_crs
from geonngp.gis._projection import Projection
from geonngp.gis._vectors import existing_path
from geonngp.model._blocks import Parameters
from geonngp.model._data import Observations
from geonngp.model._priors import decode_priors
from geonngp.process._kernels import KERNELS
from geonngp.sampling._runner import Draws
from geonngp.storage._container import read_container
from geonngp.storage._migrations import FORMAT_VERSION, migrate
from geonngp.storage._stored_arrays import decoded, with_arrays
from geonngp.storage._stored_rasters import restored_raster


def load_model(path: PathLike) -> Model:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A saved fit is opened by its path, not by a {type(path).__name__}.")
    path = existing_path(path)
    attributes, arrays = read_container(path, FORMAT_VERSION)
    try:
        return _model(attributes, arrays, path.resolve().parent)
    except Exception as error:  # whatever is missing or of the wrong kind, the remedy is the same
        reason = str(error) if isinstance(error, InputError) else repr(error)[:120]
        raise InputError(f"{path.name} is not a whole saved fit: {reason} Get a whole copy, or fit again.") from error


def _model(attributes: dict[str, Any], arrays: dict[str, Array], folder: Path) -> Model:
    header = json.loads(attributes["model"])
    arrays |= {name: np.zeros(shape, np.float32) for name, shape in header["empty"].items() if 0 in shape}
    migrate(int(attributes["format_version"]), header, arrays)
    saved, kernel = with_arrays(header["design"], arrays), header["kernel"]
    spread = saved.get("spread")
    parts = {
        "formulas": [Formula(**formula) for formula in saved["formulas"]],
        "extras": {name: Expression(**each) for name, each in saved["extras"].items()},
        "spread": spread and Spread(**spread | {"formula": spread["formula"] and Formula(**spread["formula"])}),
        "periods": saved["periods"] and Periods(**saved["periods"]),
        "along": saved.get("along") and Along(**saved["along"]),
    }
    design, settings = Design(**saved | parts), check_settings(Settings(**header["settings"]))
    rows = Observations(*(arrays[f"observations/{name}"] for name in Observations._fields))
    rows = rows._replace(varying=rows.varying.astype(float), fixed=rows.fixed.astype(float))
    rows = rows if rows.groups.size else rows._replace(groups=rows.groups.astype(int))
    sites, q = np.ascontiguousarray(arrays["sites/coordinates"], float), len(header["to_user"])
    _check_design(design, settings, rows, len(sites))
    process = KERNELS[kernel.pop("name")](**kernel), decode_priors(header["priors"])
    spec = specify(settings, design, rows, *process, float(header["spacing"]), float(header["extent"]))
    to_user = np.array(header["to_user"], float).reshape(q, q)
    parameters = Parameters(
        {name: np.asarray(arrays[f"parameters/{name}"], float) for name in header["parameter_order"]}
    )
    surfaces = np.ascontiguousarray(arrays["surfaces/values"], np.float32)
    draws = Draws(header["chains"], parameters, arrays["surfaces/kept"], surfaces, header["sweeps_per_draw"])
    model = Model(
        settings=settings,
        design=design,
        structure=settings.structure(replace(spec, to_user=to_user, link_scale=float(header["link_scale"]))),
        data_crs=as_crs(header["data_crs"]),
        data_columns=list(map(str, header["data_columns"])),
        projection=Projection(as_crs(attributes["crs"]), bool(header["sphere"])),
        rasters={name: restored_raster(entry, folder, arrays) for name, entry in header["rasters"].items()},
        sites=sites,
        in_reference=arrays["sites/in_reference"] > 0,
        draws=replace(draws, faults=list(map(str, header["faults"]))),
        notes=Notes(map(str, header["notes"]), map(str, header["doubts"])),
        covariates={name: decoded(each) for name, each in with_arrays(header["covariates"], arrays).items()},
        candidates=list(map(dict, header["candidates"])),
        fixed_length=bool(header["fixed_length"]),
        ceiling=None if header["ceiling"] is None else float(header["ceiling"]),
        probes=with_arrays(header["probes"], arrays),
    )
    _check_draws(model)
    return model


def _require(*agreements: Any) -> None:
    """Compiled code trusts its shapes and indices, so a file's must be shown to agree."""
    if not all(agreements):
        raise InputError("its parts do not agree with each other.")


def _are_indices(index: Array, stop: int) -> bool:
    return index.dtype.kind == "i" and index.ndim == 1 and bool(((index >= 0) & (index < stop)).all())


def _is_whole(formula: Formula) -> bool:
    widths = [len(formula.state["columns"]), *(len(state["names"]) for state in formula.learnt)]
    sound = all(term.is_sound(state) for term, state in zip(formula.special, formula.learnt, strict=True))
    return sound and sum(widths) == len(formula.names) and bool(formula.inputs)


def _check_design(design: Design, settings: Settings, rows: Observations, sites: int) -> None:
    count, widths = len(rows.site), {"fixed": (len(design.terms),), "varying": (len(design.varying),)}
    widths["spread"] = (len(design.spread.names) if design.spread else 0,)
    levels = [listed_groups(state) for state in design.formulas[0].learnt if listed_groups(state)]
    widths["groups"] = (len(levels),)
    names = [*design.classes, *design.covariates, *design.terms, settings.time or ""]
    names += [label for f in design.formulas for labels in [f.inputs, *f.levels.values()] for label in labels]
    _require(
        all(part.shape == (count, *widths.get(name, ())) for name, part in rows._asdict().items()),
        _are_indices(rows.site, sites) and _are_indices(rows.outcome, len(design.formulas)),
        _are_indices(rows.groups.ravel(), sum(levels)),
        _are_indices(rows.period, design.periods.count if design.periods else 1),
        _are_indices(np.array(design.varying, int), len(design.terms)),
        np.isin(rows.censoring, (-1, 0, 1)).all() and isinstance(design.censored, str | None),
        (design.periods is None) == (settings.time is None),
        all(map(_is_whole, design.formulas)),
        design.spread is None or design.spread.formula is not None or are_trees(design.spread.state),
        all(isinstance(name, str) for name in names),
        all(isinstance(limit, float) for span in design.spans.values() for limit in span),
        set(design.spans) <= set(design.covariates) and all(len(span) == 2 for span in design.spans.values()),
    )


def _check_draws(model: Model) -> None:
    structure, draws, raw, n = model.structure, model.draws, model.draws.parameters, len(model.sites)
    total, q = len(raw["beta"]), len(model.design.varying)
    _require(
        {name: values.shape for name, values in raw.items()}
        == {name: (total, *shape) for name, shape in structure.shapes().items()},
        all(np.isfinite(values).all() for values in [*raw.values(), model.sites, structure.to_user]),
        draws.fields.shape == (structure.field_count, n, len(draws.kept)),
        _are_indices(draws.kept, total) and len(draws.kept) > 1 and total % draws.chains == 0,
        model.sites.shape == (n, model.projection.axes + (model.design.along is not None)),
        all(each.shape == model.rows.site.shape for each in model.covariates.values()),
        all((raw[name] > 0).all() for name in ("noise", "rate", "along") if name in raw),
        model.in_reference.shape == (n,) and model.in_reference.sum() > (q > 0),
    )
    _require(len(structure.snapshot(raw, 0).loading) == q * structure.part_count)
    _require(all(each.shape == (len(probed_rows(model)),) for each in model.probes.values()))
    _require(all(np.isfinite(each).all() for each in model.design.class_contrasts))
    posterior_dataset(model)
