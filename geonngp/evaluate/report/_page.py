"""The report: one HTML page that needs no other file and no network. All text passes through `escape`."""

import base64
import warnings
from collections.abc import Callable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from geonngp._errors import InputError, listing
from geonngp._files import PathLike, check_output, staged_file
from geonngp._version import __version__
from geonngp.evaluate._evaluation import Evaluation
from geonngp.evaluate._scores import are_probabilities, confusion
from geonngp.evaluate._validation import Validation
from geonngp.evaluate.report._figures import plot_coverage, plot_observed, plot_residuals, png
from geonngp.evaluate.report._findings import (
    Finding,
    interval_findings,
    map_findings,
    warning_findings,
    without_rows,
)
from geonngp.evaluate.report._map_figures import figure_resolution, plot_layers
from geonngp.evaluate.report._tables import Writer, accuracy_html, areas_html, confusion_html, distances_html, writer_of
from geonngp.evaluate.report._viewer import POLICY, STYLE, viewer
from geonngp.io._regions import Region, rough_hull_of
from geonngp.model.data._covariates import Places
from geonngp.nngp._search import unique_rows
from geonngp.predict._areas import AreaRequest, Areas
from geonngp.predict._extent import choose_region, raster_grids, study_area
from geonngp.predict._inputs import Inputs, NoRaster
from geonngp.predict._maps import Mapper
from geonngp.predict._predictor import Predictor
from geonngp.predict._query import DISTANCE, NOVELTY, choose_layers
from geonngp.predict._slices import choose_slices, usual_slice

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d232a; max-width: 66rem; margin: 2rem auto; padding: 0 1rem }
p, li { overflow-wrap: anywhere }
h1 { font-size: 1.6rem; overflow-wrap: anywhere } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae0 }
.finding { border-left: 5px solid #8a8a8a; background: #f4f6f8; padding: .5rem 1rem; margin: .6rem 0 }
.good { border-color: #2e8540 } .bad { border-color: #c0392b; background: #fdf1ef }
.finding p, .finding ul { margin: .2rem 0 } small, figcaption { color: #56606b; font-size: .9rem }
figure { display: inline-table; margin: .6rem 0; vertical-align: top } img { max-width: 100% }
figcaption { display: table-caption; caption-side: bottom }
.table, table.dataframe { overflow: auto; max-width: 100% } table.dataframe { display: block }
table { border-collapse: collapse; font-size: .9rem; border: 0; font-variant-numeric: tabular-nums }
td, th { padding: .25rem .6rem; text-align: right; border: 0; border-bottom: 1px solid #e3e7eb; vertical-align: top }
td { white-space: nowrap } th { vertical-align: bottom } .words { text-align: left; white-space: normal }
@page { margin: 16mm }
@media print {
  body { font-size: 10pt; margin: 0; max-width: none } table { font-size: 8pt } small, figcaption { font-size: 8.5pt }
  .table, table.dataframe { overflow: visible } h2, h3 { break-after: avoid } .appendix { break-before: page }
  figure, tr, .finding { break-inside: avoid } img { max-height: 210mm } .finding { print-color-adjust: exact }
}
"""
_LAYERS = "The median is the best single value, and ci_width the width of the interval that holds {}."
_COEFFICIENTS = " Layers with coef_ show the level, and each effect, from place to place."
_CLASS_LAYERS = "The class is the likeliest one. Each prob_ layer is a class's chance, and entropy is the doubt."
_VALIDATED = (
    "Plots were left out of the fit and predicted, at the distances from other plots that the map has. Plain "
    "regression has the same covariates, and knows nothing of nearby plots."
)
_STILL_LAYERS = 6  # that are printed
_OF_THE_PLOTS = 0.9  # areas that hold so many of them are the study area
_EXPECTED = "the true chance or rate with {} certainty. Single plots vary more"
_RESIDUALS = "Patches of one colour are spatial pattern that the model has missed."
_INTERVALS = "Below the band, intervals are too narrow; above it, too wide."
_PRESENCES = "The reliability curve. Where a bar misses the diagonal, those probabilities are too high or too low."


class Sections(NamedTuple):
    """What a kind of predictor adds to the page. All but the findings are HTML."""

    findings: Sequence[Finding] = ()
    after_maps: str = ""
    after_checks: str = ""
    last: str = ""


class Brief(NamedTuple):
    """The arguments of `Fit.report` that say what the page shows."""

    title: str | None
    units: str | None
    level: float
    exceed: Any
    areas: AreaRequest
    test: Any
    mask: Any
    plots: bool


def write_report(
    evaluation: Evaluation, explain: Callable[[], Sections], path: PathLike, brief: Brief, overwrite: bool
) -> Path:
    """Write the page. Unless the brief asks for the plots, it holds no plot's place or value."""
    predictor, data, rasters = evaluation.predictor, evaluation.data, brief.areas.rasters
    evaluation.query(choose_layers(predictor, exceed=brief.exceed), brief.level)
    path, write = check_output(path, overwrite), writer_of(predictor, None if brief.units is None else str(brief.units))
    areas = _areas(evaluation, brief)
    checks, own, region = (
        evaluation.checks(brief.test, rasters, brief.level),
        explain(),
        _study_area(predictor, brief, areas),
    )
    validation, told = _validation(evaluation, region, rasters), str if brief.plots else without_rows
    findings = [
        *warning_findings(list(map(told, data.notes.warned))),
        *own.findings[:1],
        *interval_findings(predictor, checks, brief.test is not None, brief.level),
        *map_findings(validation),
        *own.findings[1:],
    ]
    heading = escape(f"Map of {' and '.join(data.design.outcomes)}" if brief.title is None else str(brief.title))
    subject = f"{', '.join(data.design.outcomes)}{f' in {brief.units}' * bool(brief.units)}"
    notes = "".join(f"<li>{escape(told(note))}</li>" for note in data.notes) or "<li>Nothing.</li>"
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width">',
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        f"style-src 'unsafe-inline'; {POLICY}\">",
        f"<title>{heading}</title><style>{_STYLE}{STYLE}</style></head><body><h1>{heading}</h1>",
        f"<p>{escape(subject)}, from {len(unique_rows(data.observed_places)[0]):,} plots.</p><h2>Verdict</h2>",
        *map(_finding, findings),
        f'<div class="finding"><p><b>What was dropped or assumed?</b></p><small><ul>{notes}</ul></small></div>',
        "<h2>Maps</h2>",
        _maps(evaluation, brief, region),
        "" if areas is None else areas_html(predictor, areas, write, brief.plots),
        *_accuracy(predictor, brief, checks, validation, write),
        '<div class="appendix"></div>',
        own.after_maps,
        f"<h2>The model</h2><p>{escape('; '.join(data.design.text))}</p>",
        own.last,
        own.after_checks,
        f"<p><small>Made with geonngp {__version__}.</small></p></body></html>",
    ]
    with staged_file(path, overwrite) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8")
    return path


def _areas(evaluation: Evaluation, brief: Brief) -> gpd.GeoDataFrame | None:
    """Summarise the polygons, unless that has been done."""
    given, data = brief.areas.polygons, evaluation.data
    if given is None and (brief.areas.unit, brief.areas.weights) != (None, None):
        raise InputError("area_unit= and weights= serve the table of areas=. Give that too, or leave them out.")
    if given is None or (isinstance(given, gpd.GeoDataFrame) and {"level", "area_unit"} <= set(given.attrs)):
        return given
    slices = choose_slices(data, **usual_slice(data))
    return Areas(evaluation.predictor, evaluation.query({}, brief.level), brief.areas, slices).summarise(
        data.generator(None, 4)
    )


def _study_area(predictor: Predictor, brief: Brief, areas: gpd.GeoDataFrame | None) -> Region:
    """Take the mask; or else the areas, if the plots lie in them; or else the area of the rasters."""
    data = predictor.data
    if isinstance(brief.mask, str) and brief.mask == "hull" and not brief.plots:
        return rough_hull_of(data.observed_places, data.projection)
    if region := choose_region(data, brief.mask):
        return region
    if (region := choose_region(data, areas)) and region.holds(data.observed_places).mean() >= _OF_THE_PLOTS:
        return region
    try:
        return study_area(
            data, raster_grids(Inputs(predictor, brief.areas.rasters, set(), Places(np.empty((0, 2)), None)))
        )
    except InputError:  # the maps will say what is wrong
        return study_area(data, [])


def _accuracy(
    predictor: Predictor, brief: Brief, checks: pd.DataFrame, validation: Validation | str, write: Writer
) -> Iterator[str]:
    data, tested = predictor.data, brief.test is not None
    yield "<h2>Accuracy</h2>"
    if isinstance(validation, Validation):
        yield f"<p>{_VALIDATED}</p>{accuracy_html(predictor, validation.checks, write)}"
        yield distances_html(predictor, validation, write)
    yield f"<h3>{f'At the {len(checks):,} test observations' if tested else 'Among the plots, each left out'}</h3>"
    if tested or isinstance(validation, str):
        yield accuracy_html(predictor, checks, write)
    if data.design.labels:
        yield confusion_html(confusion(data.design, checks))
    else:
        yield figure_html(plot_observed(data, checks, brief.plots), "The group means should follow the diagonal.")
    yield figure_html(
        plot_coverage(predictor, checks), _PRESENCES if are_probabilities(predictor, checks) else _INTERVALS
    )
    yield figure_html(plot_residuals(data, checks), _RESIDUALS) if brief.plots else ""


def _validation(evaluation: Evaluation, mask: Any, rasters: Any) -> Validation | str:
    """Validate the map, or say why that cannot be done."""
    try:
        return (
            evaluation.validate(mask, rasters=rasters)
            if evaluation.data.design.varying
            else "It has no surface, so it is plain regression."
        )
    except InputError as error:
        return str(error)


def _finding(finding: Finding) -> str:
    mark = {True: " good", False: " bad", None: ""}[finding.good]
    question, answer, detail = map(escape, finding[:3])
    return f'<div class="finding{mark}"><p><b>{question}</b> {answer}</p><p><small>{detail}</small></p></div>'


def figure_html(figure: Figure, caption: str) -> str:
    if not figure.axes:
        return ""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        source = f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"
    return f'<figure><img src="{source}" alt="{escape(caption)}"><figcaption>{escape(caption)}</figcaption></figure>'


def _maps(evaluation: Evaluation, brief: Brief, mask: Region) -> str:
    """Show every default layer, or the coefficients if a covariate has no raster.

    The layers of distance and novelty are zero at the plots, and so are shown only with those.
    """
    predictor, data, reason = evaluation.predictor, evaluation.data, ""
    catalog, rasters, plots = (
        choose_layers(predictor, exceed=brief.exceed, brief=True),
        brief.areas.rasters,
        brief.plots,
    )
    coefficients = [name for name, layer in catalog.items() if not layer.needs_covariates]
    coefficients.sort(key=lambda name: catalog[name].kind != "signed")
    zeros = (
        any(layer.kind == "probability" for layer in catalog.values()) and not data.design.labels
    )  # then the median is often zero
    whole, distance = [*catalog, *["mean"] * zeros], [DISTANCE] * plots
    attempts = [[*whole, DISTANCE, NOVELTY]] * plots + [whole + distance, coefficients + distance]
    for layers in filter(None, attempts):
        try:
            slices = choose_slices(data, **usual_slice(data))
            chosen = choose_layers(predictor, ["mean"] * zeros + [DISTANCE, NOVELTY]) | catalog
            query = evaluation.query({name: chosen[name] for name in layers}, brief.level)
            mapper = Mapper(predictor, query, rasters, slices, mask=mask, resolution=figure_resolution(data, mask))
            maps = mapper.dataset(None, None, None, None, None)
        except NoRaster as error:
            reason = (
                f"<p>There is no raster of {escape(listing(error.names))}, so the outcome itself is not mapped.</p>"
            )
            continue
        except InputError as error:
            reason = "" if NOVELTY in layers else f"<p>{escape(str(error))}</p>"
            continue
        for layer in maps.data_vars.values() if brief.units else ():
            for name in data.design.outcomes:
                layer.attrs["long_name"] = layer.attrs["long_name"].replace(f"in units of {name}", f"in {brief.units}")
        first = sorted(layers, key=lambda name: (chosen[name].quantity is not None, chosen[name].kind == "probability"))
        shown = [name for name in first if chosen[name].quantity is None][:_STILL_LAYERS] or first[:2]
        still, level = figure_html(plot_layers(predictor, maps[shown], plots), ""), f"{100 * brief.level:g}%"
        held = f"{level} of new plots" if maps.attrs["target"] == "observation" else _EXPECTED.format(level)
        words = (_CLASS_LAYERS if data.design.labels else _LAYERS.format(held)) + _COEFFICIENTS * bool(coefficients)
        both = f'<div>{viewer(predictor, maps, plots)}<div class="still">{still}</div></div>'
        return f"{reason}{both}<p><small>{words}</small></p>"
    return reason
