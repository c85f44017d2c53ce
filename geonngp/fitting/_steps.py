"""From a table to a fitted model, step by step."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, Notes
from geonngp._resources import Pool, progress_bar
from geonngp._types import Array
from geonngp.design._checks import RowNamer
from geonngp.design._dataset import Wishes, read_dataset
from geonngp.fitting._fitted import Model, specify
from geonngp.fitting._innovations import learn_local_spread
from geonngp.fitting._room import require_room
from geonngp.fitting._set_aside import note_set_aside
from geonngp.fitting._settings import Settings, refuse_combinations
from geonngp.fitting._sites import ReferenceGrid, lattice, lay_out, unique_rows
from geonngp.fitting._trend_first import sample_trend_first
from geonngp.gis._crs import crs_text
from geonngp.gis._points import Reading, coordinates, load_points
from geonngp.gis._projection import Projection, choose_projection
from geonngp.model._priors import Priors
from geonngp.model.observations import FAMILIES
from geonngp.model.structures._static import Static
from geonngp.model.structures._structure import Structure
from geonngp.process._graph import Graph
from geonngp.process._kernels import Kernel
from geonngp.sampling._runner import Draws, Job

_THREADED_ROWS = 1500  # below this a sweep is mostly Python, and threads only get in each other's way


class Sources(NamedTuple):
    """The arguments of `fit` that say what is fitted, as they were given."""

    formula: Any
    rasters: Any
    varying: Any
    extras: dict[str, Any]
    censored: Any
    spread: Any
    project_to: Any
    reference: Any


class Effort(NamedTuple):
    draws: int
    chains: int
    threads: int
    progress: bool | None


def fit_model(
    table: gpd.GeoDataFrame,
    sources: Sources,
    settings: Settings,
    kernel: Kernel,
    priors: Priors,
    effort: Effort,
    notes: Notes,
) -> Model:
    kind = FAMILIES[settings.family]
    wishes = Wishes(
        sources.extras,
        kind,
        sources.rasters,
        sources.varying,
        settings.time,
        sources.censored,
        settings.shrink,
        sources.spread,
        settings.seed,
    )
    design, rasters, points, rows, positions, values = read_dataset(table, sources.formula, wishes, notes)
    reference = sources.reference
    refuse_combinations(settings, design, kernel, reference is not None, bool(rows.censoring.any()))
    size = len(unique_rows(points)[0]) + (reference.n if isinstance(reference, ReferenceGrid) else 0)
    room = require_room(settings, design, len(points), size, effort.draws, effort.chains)

    projection = choose_projection(points, table.crs, sources.project_to, notes)
    points = projection.forward(points, table.crs)
    reference = _reference_points(reference, points, Reading(usual_crs=crs_text(table.crs)), projection)
    graph, site, spacing, extent = lay_out(points, reference, settings, table.crs is None, bool(design.varying), notes)
    if design.spread and not design.spread.formula:
        rows = rows._replace(spread=learn_local_spread(design, rows, values, points, settings.seed, notes))
    order = np.lexsort([rows.censoring, *rows.fixed.T, rows.response, rows.period, rows.outcome, site])
    structure = settings.structure(
        specify(settings, design, rows._replace(site=site).take(order), kernel, priors, spacing, extent)
    )

    threads = min(effort.threads, room) if len(points) + len(graph) >= 2 * _THREADED_ROWS else 1
    sample = partial(_sample, settings, effort._replace(threads=threads))
    if settings.trend == "first" and isinstance(structure, Static):
        draws = sample_trend_first(sample, structure, graph, lay_out(points, None, settings, True, False, notes).graph)
    else:
        draws = sample(structure, graph)
    sites, in_reference = graph.coordinates, graph.rank < graph.reference_size
    if not design.varying:  # the sampler needed no sites, but maps and plots do
        sites, site = unique_rows(points[order])
        structure = settings.structure(replace(structure.spec, rows=structure.spec.rows._replace(site=site)))
        in_reference = np.ones(len(sites), bool)
        draws = replace(draws, fields=np.empty((0, len(sites), len(draws.kept)), np.float32))
    notes.extend([*draws.notes, *structure.limits(draws.parameters, sites)])
    model = Model(
        settings=settings,
        design=design,
        structure=structure,
        data_crs=table.crs,
        data_columns=table.attrs.get("columns", []),
        projection=projection,
        rasters=rasters,
        sites=sites,
        in_reference=in_reference,
        draws=draws,
        notes=notes,
    )
    note_set_aside(model, RowNamer(table.index, positions[order]))
    return model


def _sample(settings: Settings, effort: Effort, structure: Structure, graph: Graph) -> Draws:
    with progress_bar(effort.progress, "warming up") as bar, Pool(effort.threads) as pool, ExitStack() as stack:
        helpers = stack.enter_context(Pool(effort.threads)) if effort.threads > effort.chains else None
        return settings.method.run(
            structure, graph, Job(effort.draws, effort.chains, settings.seed, pool, bar, helpers)
        )


def _reference_points(reference: Any, points: Array, reading: Reading, projection: Projection) -> Array | None:
    if reference is None or isinstance(reference, ReferenceGrid):
        return None if reference is None else lattice(reference, points)
    table = load_points(reference, reading, Notes())
    found = projection.forward(coordinates(table), table.crs)
    if len(found) < 2 or not np.isfinite(found).all():
        raise InputError("The reference set needs at least 2 points, each with a location. Check it.")
    return found
