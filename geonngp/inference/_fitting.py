"""From a table to a posterior, step by step.

If every repeated measurement agrees to the last digit, the likelihood grows without bound as the nugget goes to zero,
and there is no posterior. Where some repeats differ, ties are chance and do no harm.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np

from geonngp._errors import InputError, Notes
from geonngp._resources import Pool, memory_limit, progress_bar, require_memory, thread_count
from geonngp._types import Array
from geonngp.inference._local_spread import with_local_spread
from geonngp.inference._posterior import Posterior, specify
from geonngp.inference._sites import MAX_SITES, ReferenceGrid, lattice, lay_out
from geonngp.inference._trend_first import sample_trend_first
from geonngp.inference.diagnostics._convergence import suffices
from geonngp.inference.diagnostics._goodness_of_fit import note_set_aside
from geonngp.inference.mcmc._modes import find_mode
from geonngp.inference.mcmc._runner import KEPT_SURFACES, Draws, Job
from geonngp.inference.mcmc._samplers import SAMPLERS, block_target
from geonngp.io._crs import crs_text
from geonngp.io._points import Reading, coordinates, load_points
from geonngp.io._projection import Projection, choose_projection
from geonngp.model._compatibility import refuse_combinations
from geonngp.model._options import Options
from geonngp.model.data._checks import RowNamer
from geonngp.model.data._dataset import Dataset, read_dataset
from geonngp.model.data._locations import merge_locations, with_along
from geonngp.model.data._probes import take_probes
from geonngp.model.data._training import Measurements, TrainingData
from geonngp.model.families import Family
from geonngp.model.families._counts import Counts
from geonngp.model.formula._design import Design
from geonngp.model.formula._terms import listed_groups
from geonngp.model.parameters._blocks import axis_scale_of
from geonngp.model.structures._joined import Joined
from geonngp.model.structures._static import Static
from geonngp.model.structures._structure import Structure
from geonngp.nngp._graph import Graph
from geonngp.nngp._interpolation import cached_nodes
from geonngp.nngp._precision import padded
from geonngp.nngp._search import unique_rows
from geonngp.nngp.linalg._layout import slots_for

_DRAWS = 500  # of each chain, by default
_FILLS_IN = 300_000  # sites × varying terms, from which the collapsed sampler's exact factorisation is too large
_PILOT_SITES = 6000  # the first of the ordering, which are enough for a ratio of ranges
_THREADED_ROWS = 1500  # below this a sweep is mostly Python, and threads only get in each other's way


def without_copies(data: Dataset, site: Array, family: type[Family], namer: RowNamer, notes: Notes) -> Dataset:
    """Keep one of each set of identical rows, for each outcome whose repeated rows are all identical."""
    rows, copies = data.rows, np.zeros(len(data.points), bool)
    if issubclass(family, Counts) or site.max() + 1 == len(site):
        return data
    exact = (rows.censoring == 0) & (rows.error_variance == 0) & (family.additive | (rows.response != 0))
    options = np.column_stack([with_along(site, data.along), rows.period, rows.offset, rows.groups, rows.fixed])
    for outcome in np.unique(rows.outcome[exact]):
        own = np.flatnonzero(exact & (rows.outcome == outcome))
        _, first, number = unique_rows(options[own])
        if (rows.response[own] == rows.response[own[first]][number]).all():
            copies[np.delete(own, first)] = True
    if not copies.any():
        return data
    notes.note(f"{copies.sum():,} rows, first {namer(copies)}, are exact copies of others, and were left out.")
    return data.take(~copies)


def affordable_threads(options: Options, design: Design, rows: int, sites: int) -> int:
    """Refuse a fit that is too large, and return the most threads to use, since each holds a factorisation."""
    draws, chains = options.draws or _DRAWS, options.chains
    q = max(len(design.varying), 1) + options.scales - 1 + (design.along is not None)
    m = min(options.neighbors, sites)
    columns = padded(len(design.terms) + 1)
    sites = sites if design.varying else 1
    if sites > MAX_SITES or sites * (m + 1) >= 2**32:
        raise InputError(
            f"There are {sites:,} sites with {m} neighbours each, which is past the limit. Split the area."
        )
    if options.sampler == "collapsed" and sites * q > _FILLS_IN:
        raise InputError(
            f"sampler={options.sampler!r} takes up to {_FILLS_IN:,} sites × varying terms. Use the default."
        )
    periods, parameters = design.periods.count if design.periods else 1, q * (q + 5) // 2 + 1
    stage = 8 * (q * m + 5 * q * columns) + 4 * q * q * slots_for(m, q)
    graph = 4 * m + m * slots_for(m, 1) + 4 * parameters * q * columns
    surfaces = 4 * q * min(draws * chains, KEPT_SURFACES) * periods
    surfaces *= 2 * len(options.likelihood.part_names) or 1  # those of parts are copied once
    working = options.structure.working_bytes(stage, m, periods, chains)
    size = sites * (graph + surfaces + working) + 32 * rows * columns + draws * chains * (2000 + 40 * periods * columns)
    size += cached_nodes(sites, m, q)[1]
    size += 24 * draws * chains * sum(listed_groups(state) for state in design.formulas[0].learnt)
    require_memory(size, "This fit", "Use fewer neighbors, varying terms, chains, draws or periods, or split the area.")
    return max(chains, int((memory_limit() / 2 - size) / (sites * stage + 8 * rows * (q + 1))))


class Arranged(NamedTuple):
    """A model that is ready to be sampled."""

    structure: Structure
    graph: Graph
    order: Array  # of the dataset's rows, in the structure


def fit_posterior(table: gpd.GeoDataFrame, options: Options, notes: Notes) -> Posterior:
    data = read_dataset(table, options, notes)
    projection = choose_projection(data.points, table.crs, options.project_to, notes)
    return fit_dataset(data, table, projection, options, notes)[0]


def fit_dataset(
    data: Dataset, table: gpd.GeoDataFrame, projection: Projection, options: Options, notes: Notes
) -> tuple[Posterior, Array]:
    """Return the posterior, and the position in the table of each of its rows."""
    reference, design = options.reference, data.design
    site = merge_locations(projection.forward(data.points, table.crs), table.crs is None)[1]
    if design.varying:
        data = without_copies(data, site, options.likelihood, RowNamer(table.index, data.positions), notes)
    refuse_combinations(options, data, projection.sphere)
    size = len(unique_rows(with_along(data.points, data.along))[0]) + (
        reference.n if isinstance(reference, ReferenceGrid) else 0
    )
    affordable = affordable_threads(options, design, len(data.points), size)
    points = projection.forward(data.points, table.crs)
    reference = _reference_points(reference, points, Reading(usual_crs=crs_text(table.crs)), projection)
    data = with_local_spread(data, points, options.seed, notes)
    structure, graph, order = arrange(data, points, options, table.crs is None, notes, reference)
    options = replace(options, threads=min(thread_count(options.threads), affordable))
    if design.along:
        axis_scale = _axis_scale(structure, graph, options)
        structure, graph, order = arrange(data, points, options, table.crs is None, notes, axis_scale=axis_scale)
    if options.trend == "first" and isinstance(structure, Static):
        draws = sample_trend_first(partial(sample, options), structure, graph)
    else:
        draws = sample(options, structure, graph)

    sites, in_reference = graph.coordinates, graph.rank < graph.reference_size
    if not design.varying:  # the sampler needed no sites, but maps and plots do
        sites, _, site = unique_rows(points[order])
        structure = options.structure(replace(structure.model, rows=structure.model.rows._replace(site=site)))
        in_reference = np.ones(len(sites), bool)
        draws = replace(draws, fields=np.empty((0, len(sites), len(draws.kept)), np.float32))
    notes.extend([*draws.notes, *structure.limits(draws.parameters, sites[:, : projection.axes])])
    training = TrainingData(
        design=design,
        rows=Measurements.of(structure.model.rows, structure.model.families),
        sites=sites,
        spacing=structure.model.spacing,
        projection=projection,
        data_crs=table.crs,
        data_columns=table.attrs.get("columns", []),
        time=options.time,
        rasters=data.rasters,
        covariates={name: data.values[name][order] for name in design.covariates},
        notes=notes,
        seed=options.seed,
    )
    training, kept = replace(training, probes=take_probes(training)), Options.of_settings(options.settings)
    posterior = Posterior(training, kept, structure, in_reference, draws, fixed_length=options.draws is not None)
    note_set_aside(posterior, RowNamer(table.index, data.positions[order]))
    return posterior, data.positions[order]


def arrange(
    data: Dataset,
    points: Array,
    options: Options,
    planar: bool,
    notes: Notes,
    reference: Array | None = None,
    axis_scale: float | None = None,
) -> Arranged:
    """Build the graph and the model. Without an ``axis_scale``, a further axis counts as long as the area is wide."""
    design, rows = data.design, data.rows
    if design.along and axis_scale is None:
        axis_scale = float(np.ptp(points, axis=0).max() or 1.0) / (design.along.high - design.along.low)
    graph, site, spacing, extent = lay_out(
        with_along(points, data.along), reference, options, planar, bool(design.varying), notes, axis_scale
    )
    order = np.lexsort([*rows.groups.T, rows.censoring, *rows.fixed.T, rows.response, rows.period, rows.outcome, site])
    model = specify(options, design, rows._replace(site=site).take(order), spacing, extent)
    return Arranged(options.structure(model), graph, order)


def _axis_scale(structure: Structure, graph: Graph, options: Options) -> float:
    """Estimate the space-time anisotropy at the mode, since the neighbours depend on it."""
    assert isinstance(structure, Static | Joined)
    with progress_bar(options.progress, "warming up") as bar, Pool(_threads(options, structure, graph)) as pool:
        job, problems = Job(0, 0, options.seed, pool, bar), [part.problem(graph) for part in structure.parts]
        modes = [find_mode(block_target, each.prefix(_PILOT_SITES) or each, job) for each in problems]
    return axis_scale_of(modes, structure.model.kernel)


def _threads(options: Options, structure: Structure, graph: Graph) -> int:
    return thread_count(options.threads) if len(structure.model.rows.site) + len(graph) >= 2 * _THREADED_ROWS else 1


def sample(options: Options, structure: Structure, graph: Graph) -> Draws:
    """Run the chains: for the user's number of draws, or else until they converge."""
    threads, chains, until = _threads(options, structure, graph), options.chains, None if options.draws else suffices
    with progress_bar(options.progress, "warming up") as bar, Pool(threads) as pool, ExitStack() as stack:
        helpers = stack.enter_context(Pool(threads)) if threads > chains else None
        job = Job(options.draws or _DRAWS, chains, options.seed, pool, bar, helpers, until)
        return SAMPLERS[structure.samplers[options.sampler]](structure, graph, job)


def _reference_points(reference: Any, points: Array, reading: Reading, projection: Projection) -> Array | None:
    if reference is None or isinstance(reference, ReferenceGrid):
        return None if reference is None else lattice(reference, points)
    table = load_points(reference, reading, Notes())
    found = projection.forward(coordinates(table), table.crs)
    if len(found) < 2 or not np.isfinite(found).all():
        raise InputError("The reference set needs at least 2 points, each with a location. Check it.")
    return found
