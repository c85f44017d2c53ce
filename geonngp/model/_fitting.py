"""`fit`: the whole job, step by step."""

import secrets
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from geonngp._errors import InputError, Notes, match_name, whole
from geonngp._resources import Pool, progress_bar, thread_count
from geonngp._types import Array
from geonngp.gis._crs import crs_text
from geonngp.gis._points import Reading, coordinates, load_points
from geonngp.gis._projection import Projection, choose_projection
from geonngp.model._covariates import raster_specs
from geonngp.model._dataset import read_dataset
from geonngp.model._estimation import plan_sampling
from geonngp.model._fit import Fit
from geonngp.model._model import Model, Settings
from geonngp.model._options import check_settings, parse_extras, parse_formulas, refuse_combinations, require_room
from geonngp.model._scoring import doubt_means
from geonngp.model._sites import ReferenceGrid, lattice, lay_out, unique_rows
from geonngp.model._verdict import limits_of_the_data
from geonngp.process._kernels import Kernel, as_kernel
from geonngp.sampling._families import FAMILIES
from geonngp.sampling._priors import Priors
from geonngp.sampling._runner import Job

_THREADED_ROWS = 1500  # below this a sweep is mostly Python, and threads only get in each other's way


def fit(
    formula: str | Sequence[str],
    data: Any,
    *,
    rasters: Mapping[str, Any] | None = None,
    varying: Sequence[str] = ("Intercept",),
    crs: Any = None,
    project_to: Any = None,
    x: str | None = None,
    y: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    kernel: str | Kernel = "exponential",
    anisotropic: bool = False,
    neighbors: int = 15,
    ordering: str = "maximin",
    neighbor_rule: str = "nearest",
    reference: Any = None,
    family: str = "gaussian",
    trials: str | int | None = None,
    offset: str | float | None = None,
    error_sd: str | float | None = None,
    time: str | None = None,
    dynamics: str = "autoregressive",
    priors: Priors | None = None,
    standardize: bool = True,
    sampler: str = "block",
    draws: int = 500,
    chains: int = 2,
    threads: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a Bayesian regression whose intercept, and any other ``varying`` terms, change from place to place.

    ``formula`` is like ``"sqrt(biomass) ~ ndvi"``, or a list for several outcomes. ``data`` is a GeoDataFrame, a
    DataFrame or a file, read as by `read_points`. ``rasters`` gives covariates by name, as paths, DataArrays or
    `Raster`. There is nothing to tune, and the same ``seed`` gives the same draws on any number of ``threads``.
    The reference page of the manual describes every argument.
    """
    seed = secrets.randbits(32) if seed is None else seed
    draws, chains, threads = whole(draws, "draws", 8, 10**7), whole(chains, "chains", 1, 64), thread_count(threads)
    settings = Settings(
        family, anisotropic, neighbors, ordering, neighbor_rule, standardize, sampler, time, dynamics, seed
    )
    settings, kernel, formulas, notes = check_settings(settings), as_kernel(kernel), parse_formulas(formula), Notes()
    priors = Priors() if priors is None else priors
    if not isinstance(priors, Priors):
        raise InputError("priors= must be a gn.Priors, as gn.Priors(tau2=gn.InverseGamma(2, 0.1)).")

    # BLAS's own threads would compete with the chains, and make the last digits depend on the machine's settings.
    with threadpool_limits(1, "blas"), ExitStack() as stack:
        table = load_points(data, Reading(crs, x, y, layer, encoding, decimal), notes)
        settings = replace(settings, time=None if time is None else match_name(time, table.columns, "column"))
        extras = parse_extras(list(table.columns), trials=trials, offset=offset, error_sd=error_sd)
        design, specs, points, rows, _ = read_dataset(
            formulas, extras, table, raster_specs(rasters), varying, settings.time, FAMILIES[family], notes
        )
        refuse_combinations(settings, design, kernel, reference is not None)
        size = len(unique_rows(points)[0]) + getattr(reference, "n", 0) * isinstance(reference, ReferenceGrid)
        threads = min(threads, require_room(settings, design, len(points), size, draws, chains))

        projection = choose_projection(points, table.crs, project_to, notes)
        points = projection.forward(points, table.crs)
        reference = _reference_points(reference, points, Reading(usual_crs=crs_text(table.crs)), projection)
        layout = lay_out(points, reference, settings, table.crs is None, bool(design.varying), notes)
        order = np.lexsort([*rows.fixed.T, rows.response, rows.period, rows.outcome, layout.site])
        rows = rows._replace(site=layout.site).take(order)

        sample, to_user = plan_sampling(settings, design, kernel, layout, rows, priors)
        threads = threads if len(points) + len(layout.graph) >= 2 * _THREADED_ROWS else 1
        bar = stack.enter_context(progress_bar(progress, "warming up"))
        pool = stack.enter_context(Pool(threads))
        result = sample(
            Job(draws, chains, seed, pool, bar, stack.enter_context(Pool(threads)) if threads > chains else None)
        )

    graph = layout.graph
    sites, in_reference = graph.coordinates, graph.rank < graph.reference_size
    if not design.varying:  # the sampler needed no sites, but maps and plots do
        sites, site = unique_rows(points[order])
        rows, in_reference = rows._replace(site=site), np.ones(len(sites), bool)
        result = replace(result, fields=np.empty((0, len(sites), len(result.kept)), np.float32))
    model = Model(
        settings=settings,
        design=design,
        kernel=kernel,
        priors=priors,
        data_crs=table.crs,
        data_columns=table.attrs.get("columns", []),
        projection=projection,
        rasters=specs,
        sites=sites,
        in_reference=in_reference,
        rows=rows,
        to_user=to_user,
        draws=result,
        notes=notes,
        spacing=layout.spacing,
        extent=layout.extent,
    )
    notes.extend([*result.notes, *limits_of_the_data(model)])
    doubt_means(model, notes)
    fitted = Fit(model)
    fitted._warn_unless_converged()
    return fitted


def _reference_points(reference: Any, points: Array, reading: Reading, projection: Projection) -> Array | None:
    if reference is None or isinstance(reference, ReferenceGrid):
        return None if reference is None else lattice(reference, points)
    table = load_points(reference, reading, Notes())
    found = projection.forward(coordinates(table), table.crs)
    if len(found) < 2 or not np.isfinite(found).all():
        raise InputError("The reference set needs at least 2 points, each with a location. Check it.")
    return found
