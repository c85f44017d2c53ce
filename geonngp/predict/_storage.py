"""Saved fits: the training data, and beside them the predictor's own saved form. The manual describes the format."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geonngp._errors import InputError, Notes
from geonngp._files import PathLike, existing_path, staged_file
from geonngp._types import Array
from geonngp._version import __version__
from geonngp.io._container import as_group, coded, decoded, read_container, with_arrays, without_arrays, write_container
from geonngp.io._crs import as_crs, crs_text
from geonngp.io._projection import Projection
from geonngp.io.rasters._stored import raster_entry, restored_raster
from geonngp.model.data._along import Along
from geonngp.model.data._periods import Periods
from geonngp.model.data._probes import probed_rows
from geonngp.model.data._training import Measurements, TrainingData
from geonngp.model.formula._design import Design
from geonngp.model.formula._expression import Expression
from geonngp.model.formula._formula import Formula
from geonngp.model.formula._spread import Spread
from geonngp.model.formula._trees import are_trees
from geonngp.predict._migrations import FORMAT_VERSION, migrate
from geonngp.predict._predictor import Predictor


def variables(arrays: Mapping[str, Array], first: str) -> xr.Dataset:
    """Return a group of arrays that share their ``first`` dimension. Empty ones are left out."""
    return xr.Dataset(
        {name: ([first, *(f"{name}_{k}" for k in range(1, a.ndim))], a) for name, a in arrays.items() if a.size}
    )


def _described(predictor: Predictor, learnt: dict[str, Array]) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return the header and the groups. Those of each part follow under its number, and share the rasters."""
    data, (kind, own, groups, parts) = predictor.data, predictor.saved_form()
    groups["sites"] = variables({"coordinates": data.sites}, "site").merge(groups.get("sites", {}))
    header = {
        "predictor": kind,
        "design": without_arrays(asdict(data.design), learnt),
        "spacing": data.spacing,
        "time": data.time,
        "data_crs": crs_text(data.data_crs),
        "data_columns": data.data_columns,
        "sphere": data.projection.sphere,
        "rasters": {},
        "notes": data.notes,
        "doubts": data.notes.warned,
        "covariates": without_arrays({name: coded(each) for name, each in data.covariates.items()}, learnt),
        "probes": without_arrays(data.probes, learnt),
        "empty": {},
    } | without_arrays(own, learnt)
    for k, part in enumerate(parts):
        described, own_groups = _described(part, learnt)
        header.setdefault("parts", []).append(described | {"seed": part.data.seed})
        groups |= {f"part{k}_{name}": each for name, each in own_groups.items()}
    return header, groups


def save_predictor(predictor: Predictor, path: PathLike, overwrite: bool) -> None:
    data, learnt = predictor.data, dict[str, Array]()
    header, groups = _described(predictor, learnt)
    with staged_file(path, overwrite) as temporary:
        for name, each in data.rasters.items():
            if (entry := raster_entry(name, each, temporary.parent.parent, groups)) is not None:
                header["rasters"][name] = entry
        attributes = {
            "format": "geonngp fit",
            "format_version": FORMAT_VERSION,
            "geonngp_version": __version__,
            "crs": crs_text(data.projection.crs),
            "seed": data.seed,
            "converged": predictor.marks.get("converged", "yes"),
            "model": json.dumps(header, default=lambda value: value.tolist()),
        }
        write_container(temporary, attributes, groups | as_group(learnt))


class Saved(NamedTuple):
    """A file's contents in the present format, as a predictor's reader gets them."""

    attributes: dict[str, Any]
    header: dict[str, Any]
    arrays: dict[str, Array]  # by group/name
    folder: Path
    design: Design
    readers: Mapping[str, Callable[["Saved"], Predictor]]

    def read(self) -> Predictor:
        return self.readers[self.header["predictor"]](self)

    def own(self, name: str) -> Any:
        """Return an entry of the header, with its arrays."""
        return with_arrays(self.header[name], self.arrays)

    def parts(self) -> list[Predictor]:
        found = []
        for k, header in enumerate(self.header["parts"]):
            arrays = self.arrays | {
                name.removeprefix(f"part{k}_"): each
                for name, each in self.arrays.items()
                if name.startswith(f"part{k}_")
            }
            arrays, design = arrays | _empty(header), _design(with_arrays(header["design"], arrays))
            found.append(
                Saved(
                    self.attributes | {"seed": header["seed"]}, header, arrays, self.folder, design, self.readers
                ).read()
            )
        return found

    def training_data(self, rows: Measurements) -> TrainingData:
        header = self.header
        data = TrainingData(
            design=self.design,
            rows=rows,
            sites=np.ascontiguousarray(self.arrays["sites/coordinates"], float),
            spacing=float(header["spacing"]),
            projection=Projection(as_crs(self.attributes["crs"]), bool(header["sphere"])),
            data_crs=as_crs(header["data_crs"]),
            data_columns=list(map(str, header["data_columns"])),
            time=header["time"],
            rasters={name: restored_raster(each, self.folder, self.arrays) for name, each in header["rasters"].items()},
            covariates={name: decoded(each) for name, each in with_arrays(header["covariates"], self.arrays).items()},
            notes=Notes(map(str, header["notes"]), map(str, header["doubts"])),
            seed=int(self.attributes["seed"]),
            probes=with_arrays(header["probes"], self.arrays),
        )
        _check_data(data)
        return data


def load_predictor(path: PathLike, readers: Mapping[str, Callable[[Saved], Predictor]]) -> Predictor:
    """Open a saved fit with the reader of its kind."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A saved fit is opened by its path, not by a {type(path).__name__}.")
    path = existing_path(path)
    attributes, arrays = read_container(path, FORMAT_VERSION)
    try:
        header = json.loads(attributes["model"])
        arrays |= _empty(header)
        migrate(int(attributes["format_version"]), header, arrays)
        design = _design(with_arrays(header["design"], arrays))
        return Saved(attributes, header, arrays, path.resolve().parent, design, readers).read()
    except Exception as error:  # whatever is missing or of the wrong kind, the remedy is the same
        reason = str(error) if isinstance(error, InputError) else repr(error)[:120]
        raise InputError(f"{path.name} is not a whole saved fit: {reason} Get a whole copy, or fit again.") from error


def _empty(header: dict[str, Any]) -> dict[str, Array]:
    return {name: np.zeros(shape, np.float32) for name, shape in header["empty"].items() if 0 in shape}


def require(*agreements: Any) -> None:
    """Refuse a file whose parts disagree, since compiled code trusts its shapes and indices."""
    if not all(agreements):
        raise InputError("its parts do not agree with each other.")


def are_indices(index: Array, stop: int) -> bool:
    return index.dtype.kind == "i" and index.ndim == 1 and bool(((index >= 0) & (index < stop)).all())


def _design(saved: dict[str, Any]) -> Design:
    spread = saved.get("spread")
    parts: dict[str, Any] = {
        "formulas": [Formula(**formula) for formula in saved["formulas"]],
        "extras": {name: Expression(**each) for name, each in saved["extras"].items()},
        "spread": spread and Spread(**spread | {"formula": spread["formula"] and Formula(**spread["formula"])}),
        "periods": saved["periods"] and Periods(**saved["periods"]),
        "along": saved.get("along") and Along(**saved["along"]),
    }
    design = Design(**saved | parts)
    names = [*design.classes, *design.covariates, *design.terms, design.censored or "", *design.labels]
    names += [label for f in design.formulas for labels in [f.inputs, *f.levels.values()] for label in labels]
    require(
        are_indices(np.array(design.varying, int), len(design.terms)),
        all(map(_is_whole, design.formulas)),
        design.spread is None or design.spread.formula is not None or are_trees(design.spread.state),
        all(isinstance(name, str) for name in names),
        all(isinstance(limit, float) for span in design.spans.values() for limit in span),
        set(design.spans) <= set(design.covariates) and all(len(span) == 2 for span in design.spans.values()),
    )
    return design


def _is_whole(formula: Formula) -> bool:
    widths = [len(formula.state["columns"]), *(len(state["names"]) for state in formula.learnt)]
    sound = all(term.is_sound(state) for term, state in zip(formula.special, formula.learnt, strict=True))
    return sound and sum(widths) == len(formula.names) and bool(formula.inputs)


def _check_data(data: TrainingData) -> None:
    design, rows = data.design, data.rows
    require(
        are_indices(rows.site, len(data.sites)) and are_indices(rows.outcome, len(design.formulas)),
        are_indices(rows.period, design.periods.count if design.periods else 1),
        np.isin(rows.censoring, (-1, 0, 1)).all(),
        data.time is None if design.periods is None else isinstance(data.time, str),
        data.sites.shape[1:] == (data.projection.axes + (design.along is not None),) and np.isfinite(data.sites).all(),
        all(each.shape == rows.site.shape for each in data.covariates.values()),
        all(each.shape == (len(probed_rows(data)),) for each in data.probes.values()),
        all(np.isfinite(each).all() for each in design.class_contrasts),
    )
