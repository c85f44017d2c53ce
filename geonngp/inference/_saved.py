"""A posterior's saved form."""

from dataclasses import asdict, replace

import numpy as np
import xarray as xr

from geonngp.inference._posterior import Posterior, posterior_dataset, specify
from geonngp.inference.mcmc._runner import Draws
from geonngp.model._observations import Observations
from geonngp.model._options import Options
from geonngp.model.data._training import Measurements
from geonngp.model.formula._design import Design
from geonngp.model.formula._terms import listed_groups
from geonngp.model.parameters._blocks import Parameters
from geonngp.model.parameters._priors import decode_priors, encode_priors
from geonngp.nngp._kernels import KERNELS
from geonngp.predict._predictor import SavedForm
from geonngp.predict._storage import Saved, are_indices, require, variables

POSTERIOR = "posterior"


def saved_posterior(posterior: Posterior) -> SavedForm:
    model, draws = posterior.model, posterior.draws
    groups = {
        "posterior": posterior_dataset(posterior),
        "parameters": variables(draws.parameters, "sample"),
        "observations": variables(model.rows._asdict(), "row"),
        "sites": variables({"in_reference": posterior.in_reference.astype(np.int8)}, "site"),
        "surfaces": xr.Dataset({"kept": ("draw", draws.kept)}),
    }
    if draws.fields.size:
        groups["surfaces"]["values"] = ("factor", "site", "draw"), draws.fields
    shapes = {
        "parameters": draws.parameters,
        "observations": model.rows._asdict(),
        "surfaces": {"values": draws.fields},
    }
    header = {
        "settings": posterior.options.settings,
        "kernel": {"name": model.kernel.name, **asdict(model.kernel)},
        "priors": encode_priors(model.priors),
        "extent": model.extent,
        "link_scale": model.link_scale,
        "to_user": posterior.structure.to_user.tolist(),
        "chains": draws.chains,
        "sweeps_per_draw": draws.sweeps_per_draw,
        "empty": {f"{g}/{name}": a.shape for g, arrays in shapes.items() for name, a in arrays.items() if not a.size},
        "parameter_order": list(draws.parameters),
        "faults": draws.faults,
        "candidates": posterior.candidates,
        "fixed_length": posterior.fixed_length,
        "ceiling": posterior.ceiling,
    }
    return SavedForm(POSTERIOR, header, groups)


def restored_posterior(saved: Saved) -> Posterior:
    header, arrays, design = saved.header, saved.arrays, saved.design
    options, kernel, q = Options.of_settings(header["settings"]), header["kernel"], len(header["to_user"])
    rows = Observations(*(arrays[f"observations/{name}"] for name in Observations._fields))
    rows = rows._replace(varying=rows.varying.astype(float), fixed=rows.fixed.astype(float))
    rows = rows if rows.groups.size else rows._replace(groups=rows.groups.astype(int))
    _check_rows(design, rows)
    stated = replace(options, kernel=KERNELS[kernel.pop("name")](**kernel), priors=decode_priors(header["priors"]))
    model = specify(stated, design, rows, float(header["spacing"]), float(header["extent"]))
    data = saved.training_data(Measurements.of(rows, model.families))
    require(options.time == data.time)
    to_user = np.array(header["to_user"], float).reshape(q, q)
    parameters = Parameters(
        {name: np.asarray(arrays[f"parameters/{name}"], float) for name in header["parameter_order"]}
    )
    surfaces = np.ascontiguousarray(arrays["surfaces/values"], np.float32)
    draws = Draws(header["chains"], parameters, arrays["surfaces/kept"], surfaces, header["sweeps_per_draw"])
    posterior = Posterior(
        data=data,
        options=options,
        structure=options.structure(replace(model, to_user=to_user, link_scale=float(header["link_scale"]))),
        in_reference=arrays["sites/in_reference"] > 0,
        draws=replace(draws, faults=list(map(str, header["faults"]))),
        candidates=list(map(dict, header["candidates"])),
        fixed_length=bool(header["fixed_length"]),
        ceiling=None if header["ceiling"] is None else float(header["ceiling"]),
    )
    _check_draws(posterior)
    return posterior


def _check_rows(design: Design, rows: Observations) -> None:
    levels = [listed_groups(state) for state in design.formulas[0].learnt if listed_groups(state)]
    widths = {
        "fixed": (len(design.terms),),
        "varying": (len(design.varying),),
        "spread": (len(design.spread.names) if design.spread else 0,),
        "groups": (len(levels),),
    }
    require(
        all(part.shape == (len(rows.site), *widths.get(name, ())) for name, part in rows._asdict().items()),
        are_indices(rows.groups.ravel(), sum(levels)) and are_indices(rows.outcome, len(design.formulas)),
    )


def _check_draws(posterior: Posterior) -> None:
    structure, draws, raw = posterior.structure, posterior.draws, posterior.draws.parameters
    total, n, q = len(raw["beta"]), len(posterior.data.sites), len(posterior.model.varying)
    require(
        {name: values.shape for name, values in raw.items()}
        == {name: (total, *shape) for name, shape in structure.shapes().items()},
        all(np.isfinite(values).all() for values in [*raw.values(), structure.to_user]),
        draws.fields.shape == (structure.field_count, n, len(draws.kept)),
        are_indices(draws.kept, total) and len(draws.kept) > 1 and total % draws.chains == 0,
        all((raw[name] > 0).all() for name in ("noise", "rate", "along") if name in raw),
        posterior.in_reference.shape == (n,) and posterior.in_reference.sum() > (q > 0),
    )
    require(all(len(each.loading) == len(each.of.varying) for each in structure.snapshot(raw, 0).predictors))
    posterior_dataset(posterior)
