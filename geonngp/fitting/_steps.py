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
from geonngp.design._dataset import Dataset, read_dataset
from geonngp.design._formula import parse_formulas
from geonngp.design._outcome import Wishes
from geonngp.design.terms._term import TREES
from geonngp.fitting._copies import without_copies
from geonngp.fitting._fitted import Model, specify
from geonngp.fitting._innovations import with_local_spread
from geonngp.fitting._probes import take_probes
from geonngp.fitting._recipe import Recipe
from geonngp.fitting._room import require_room
from geonngp.fitting._set_aside import note_set_aside
from geonngp.fitting._settings import Settings, refuse_combinations
from geonngp.fitting._sites import ReferenceGrid, lattice, lay_out, merge_locations, with_along
from geonngp.fitting._trend_first import sample_trend_first
from geonngp.fitting.convergence._verdict import suffices
from geonngp.gis._crs import crs_text
from geonngp.gis._points import Reading, coordinates, load_points
from geonngp.gis._projection import Projection, choose_projection
from geonngp.model._blocks import pace_of
from geonngp.model.observations import FAMILIES
from geonngp.model.structures._joined import Joined
from geonngp.model.structures._static import Static
from geonngp.model.structures._structure import Structure
from geonngp.process._graph import Graph
from geonngp.process._search import unique_rows
from geonngp.sampling._runner import Draws, Job
from geonngp.sampling._start import find_mode
from geonngp.sampling.samplers import block_target

_PACE_SITES = 6000  # the first of the ordering, which are enough for a ratio of ranges
_THREADED_ROWS = 1500  # below this a sweep is mostly Python, and threads only get in each other's way


class Effort(NamedTuple):
    draws: int
    chains: int
    threads: int
    progress: bool | None
    fixed_length: bool  # or else the run is extended until it converges


class Arranged(NamedTuple):
    """A model that is ready to be sampled."""

    structure: Structure
    graph: Graph
    order: Array  # of the dataset's rows, in the structure


def fit_model(table: gpd.GeoDataFrame, recipe: Recipe, effort: Effort, notes: Notes) -> Model:
    settings, reference, data = recipe.settings, recipe.reference, read_recipe(table, recipe, notes)
    design, projection = data.design, choose_projection(data.points, table.crs, recipe.project_to, notes)
    site = merge_locations(projection.forward(data.points, table.crs), table.crs is None)[1]
    data = without_copies(data, site, FAMILIES[settings.family], RowNamer(table.index, data.positions), notes)
    refuse_combinations(
        settings, design, recipe.kernel, reference is not None, bool(data.rows.censoring.any()), projection.sphere
    )
    size = len(unique_rows(with_along(data.points, data.along))[0]) + (
        reference.n if isinstance(reference, ReferenceGrid) else 0
    )
    room = require_room(settings, design, len(data.points), size, effort.draws, effort.chains)
    points = projection.forward(data.points, table.crs)
    reference = _reference_points(reference, points, Reading(usual_crs=crs_text(table.crs)), projection)
    data = with_local_spread(data, points, settings.seed, notes)
    structure, graph, order = arrange(data, points, recipe, table.crs is None, notes, reference)
    effort = effort._replace(threads=min(effort.threads, room))
    if design.along:
        structure, graph, order = arrange(
            data, points, recipe, table.crs is None, notes, pace=_pace(structure, graph, settings, effort)
        )
    sample = partial(_sample, settings, effort)
    if settings.trend == "first" and isinstance(structure, Static):
        draws = sample_trend_first(sample, structure, graph)
    else:
        draws = sample(structure, graph)

    sites, in_reference = graph.coordinates, graph.rank < graph.reference_size
    if not design.varying:  # the sampler needed no sites, but maps and plots do
        sites, _, site = unique_rows(points[order])
        structure = settings.structure(replace(structure.spec, rows=structure.spec.rows._replace(site=site)))
        in_reference = np.ones(len(sites), bool)
        draws = replace(draws, fields=np.empty((0, len(sites), len(draws.kept)), np.float32))
    notes.extend([*draws.notes, *structure.limits(draws.parameters, sites[:, : projection.axes])])
    model = Model(
        settings=settings,
        design=design,
        structure=structure,
        data_crs=table.crs,
        data_columns=table.attrs.get("columns", []),
        projection=projection,
        rasters=data.rasters,
        sites=sites,
        in_reference=in_reference,
        draws=draws,
        notes=notes,
        covariates={name: data.values[name][order] for name in design.covariates},
        fixed_length=effort.fixed_length,
    )
    note_set_aside(model, RowNamer(table.index, data.positions[order]))
    return replace(model, probes=take_probes(model))


def read_recipe(table: gpd.GeoDataFrame, recipe: Recipe, notes: Notes, trees: int = TREES) -> Dataset:
    """With no ``trees``, the terms that learn from the response are left out."""
    settings = recipe.settings
    wishes = Wishes(
        extras=recipe.extras,
        kind=FAMILIES[settings.family],
        rasters=recipe.rasters,
        varying=recipe.varying,
        time=settings.time,
        censored=recipe.censored,
        shrink=settings.shrink,
        spread=recipe.spread,
        seed=settings.seed if trees else None,
        along=settings.along,
        trees=trees,
        projected=recipe.project_to is not None,
    )
    return read_dataset(table, parse_formulas(recipe.formula), wishes, notes)


def arrange(
    data: Dataset,
    points: Array,
    recipe: Recipe,
    planar: bool,
    notes: Notes,
    reference: Array | None = None,
    pace: float | None = None,
) -> Arranged:
    """Along an axis and without a ``pace``, its whole length counts as much as the width of the area."""
    design, rows, settings = data.design, data.rows, recipe.settings
    if design.along and pace is None:
        pace = float(np.ptp(points, axis=0).max() or 1.0) / (design.along.high - design.along.low)
    graph, site, spacing, extent = lay_out(
        with_along(points, data.along), reference, settings, planar, bool(design.varying), notes, pace
    )
    order = np.lexsort([*rows.groups.T, rows.censoring, *rows.fixed.T, rows.response, rows.period, rows.outcome, site])
    spec = specify(
        settings, design, rows._replace(site=site).take(order), recipe.kernel, recipe.priors, spacing, extent
    )
    return Arranged(settings.structure(spec), graph, order)


def _pace(structure: Structure, graph: Graph, settings: Settings, effort: Effort) -> float:
    """The neighbours depend on the ratio of the ranges, so that is found first, at the mode."""
    assert isinstance(structure, Static | Joined)
    with progress_bar(effort.progress, "warming up") as bar, Pool(_threads(effort, structure, graph)) as pool:
        job, problems = Job(0, 0, settings.seed, pool, bar), [part.problem(graph) for part in structure.parts]
        modes = [find_mode(block_target, each.prefix(_PACE_SITES) or each, job) for each in problems]
    return pace_of(modes, structure.spec.kernel)


def _threads(effort: Effort, structure: Structure, graph: Graph) -> int:
    return effort.threads if len(structure.spec.rows.site) + len(graph) >= 2 * _THREADED_ROWS else 1


def _sample(settings: Settings, effort: Effort, structure: Structure, graph: Graph) -> Draws:
    threads = _threads(effort, structure, graph)
    with progress_bar(effort.progress, "warming up") as bar, Pool(threads) as pool, ExitStack() as stack:
        helpers = stack.enter_context(Pool(threads)) if threads > effort.chains else None
        job = Job(
            effort.draws, effort.chains, settings.seed, pool, bar, helpers, None if effort.fixed_length else suffices
        )
        return settings.method.run(structure, graph, job)


def _reference_points(reference: Any, points: Array, reading: Reading, projection: Projection) -> Array | None:
    if reference is None or isinstance(reference, ReferenceGrid):
        return None if reference is None else lattice(reference, points)
    table = load_points(reference, reading, Notes())
    found = projection.forward(coordinates(table), table.crs)
    if len(found) < 2 or not np.isfinite(found).all():
        raise InputError("The reference set needs at least 2 points, each with a location. Check it.")
    return found
