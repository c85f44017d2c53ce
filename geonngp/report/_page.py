"""The report: one HTML page that needs no other file and no network. All text passes through `escape`."""

import base64
import warnings
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from geonngp._errors import InputError, listing
from geonngp._files import PathLike, check_output, staged_file
from geonngp._version import __version__
from geonngp.assessment._assessment import Assessment
from geonngp.assessment._held_out import are_presences, scores_of
from geonngp.assessment._mean_effects import mean_effect_lines
from geonngp.assessment._verdict import description
from geonngp.assessment.validation._by_distance import Validation
from geonngp.gis._regions import rough_hull_of
from geonngp.prediction._inputs import NoRaster
from geonngp.prediction._maps import Mapper
from geonngp.prediction._query import DISTANCE, NOVELTY, build_query
from geonngp.prediction._slices import choose_slices
from geonngp.report._accuracy_figures import plot_coverage, plot_observed, plot_residuals, plot_variogram
from geonngp.report._chain_figures import plot_priors, plot_traces
from geonngp.report._effect_figures import plot_effects
from geonngp.report._figures import png
from geonngp.report._findings import (
    Finding,
    chains_finding,
    doubt_findings,
    interval_findings,
    map_findings,
    variation_findings,
    without_rows,
)
from geonngp.report._map_figures import figure_options, plot_layers
from geonngp.report._viewer import POLICY, STYLE, viewer

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d232a; max-width: 66rem; margin: 2rem auto; padding: 0 1rem }
p, li { overflow-wrap: anywhere }
h1 { font-size: 1.6rem; overflow-wrap: anywhere } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae0 }
.finding { border-left: 5px solid #8a8a8a; background: #f4f6f8; padding: .5rem 1rem; margin: .6rem 0 }
.good { border-color: #2e8540 } .bad { border-color: #c0392b; background: #fdf1ef }
.finding p, .finding ul { margin: .2rem 0 } small, figcaption { color: #56606b; font-size: .9rem }
figure { display: inline-table; margin: .6rem 0; vertical-align: top } img { max-width: 100% }
figcaption { display: table-caption; caption-side: bottom }
table { border-collapse: collapse; font-size: .9rem; border: 0; display: block; overflow: auto; max-height: 40rem }
td, th { padding: .2rem .7rem; text-align: right; border: 0; border-bottom: 1px solid #e3e7eb }
"""
_LAYERS = (
    "The median is the best single value, and ci_width the width of the interval that holds {}. "
    "Layers with coef_ show the level, and each effect, from place to place."
)
_WORDS = (
    "In the outcome's own units, rmse and mae are the typical error. crps is an error that also counts the intervals. "
    "Lower is better for these. coverage is the share of plots inside their 95% interval."
)
_CHAINS = (
    "q2.5 and q97.5 bound each parameter's 95% interval. r_hat is near 1 if the chains agree, and ess is the number "
    "of independent draws that they are worth."
)
_EXPECTED = "the true chance or rate with 95% certainty. Single plots vary more"
_EFFECTS = 6
_RESIDUALS = "Patches of one colour are spatial pattern that the model has missed."
_INTERVALS = "Below the band, intervals are too narrow; above it, too wide."
_PRESENCES = "The reliability curve. Where a bar misses the diagonal, those probabilities are too high or too low."


def write_report(
    assessed: Assessment, path: PathLike, test: Any, rasters: Any, mask: Any, plots: bool, overwrite: bool
) -> Path:
    """Unless ``plots``, the page holds no plot's place or value."""
    assessed.require_usable()
    path, model, checks = check_output(path, overwrite), assessed.model, assessed.checks(test, rasters)
    validation, told = _validation(assessed, mask, rasters), str if plots else without_rows
    findings = [
        *doubt_findings(list(map(told, model.notes.doubts))),
        chains_finding(assessed),
        *interval_findings(assessed, checks, test is not None),
        *map_findings(validation),
        *variation_findings(assessed),
    ]
    scores = scores_of(model, checks, 0.95)
    table = pd.DataFrame.from_dict(
        scores if len(model.design.formulas) > 1 else {model.design.outcomes[0]: scores}, "index"
    )
    heading = escape(f"Map of {' and '.join(model.design.outcomes)}")
    formulas = escape("; ".join(formula.text for formula in model.design.formulas))
    notes = "".join(f"<li>{escape(told(note))}</li>" for note in model.notes) or "<li>Nothing.</li>"
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" '
        'content="width=device-width">',
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        f"style-src 'unsafe-inline'; {POLICY}\">",
        f"<title>{heading}</title><style>{_STYLE}{STYLE}</style></head><body><h1>{heading}</h1>",
        f"<p><small>{formulas}</small></p><h2>Verdict</h2>",
        *map(_finding, findings),
        f'<div class="finding"><p><b>What was dropped or assumed?</b></p><ul>{notes}</ul></div>',
        "<h2>Maps</h2>",
        _maps(assessed, rasters, mask, plots),
        _effects(assessed, plots),
        f"<h2>Predictions {'with each site left out' if test is None else 'of the held-out points'}</h2>",
        table.to_html(float_format="{:.4g}".format),
        f"<p><small>{_WORDS}</small></p>" if not are_presences(model, checks) else "",
        _figure(plot_observed(model, checks, plots), "The group means should follow the diagonal."),
        _figure(plot_coverage(model, checks), _PRESENCES if are_presences(model, checks) else _INTERVALS),
        _figure(plot_residuals(model, checks), _RESIDUALS) if plots else "",
        _figure(plot_variogram(assessed), "Points outside the band suggest another kernel, or a missing covariate."),
        _distances(validation),
        f"<h2>The model</h2><p>{'<br>'.join(map(escape, description(model)))}</p>",
        assessed.table(as_html=True),
        f"<p><small>{_CHAINS}</small></p>",
        _figure(
            plot_priors(assessed),
            "Where the posterior looks like the prior, the data say little. Heights are rescaled.",
        ),
        _figure(plot_traces(assessed), "Each colour is a chain. They should overlap, and show no drift."),
        f"<p><small>Made with geonngp {__version__}.</small></p></body></html>",
    ]
    with staged_file(path, overwrite) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8")
    return path


def _validation(assessed: Assessment, mask: Any, rasters: Any) -> Validation | str:
    """Or why there is none."""
    try:
        return (
            assessed.validate(mask, rasters=rasters)
            if assessed.model.design.varying
            else "It has no surface, so it is plain regression."
        )
    except InputError as error:
        return str(error)


def _distances(validation: Validation | str) -> str:
    if isinstance(validation, str):
        return ""
    table = validation.table.drop(columns=["from", "to"]).to_html(float_format="{:.3g}".format)
    return (
        "<h2>Errors by distance from the nearest plot</h2><p>Lower is better. Plain regression has the same terms, "
        f"and no surface.</p>{table}"
    )


def _finding(finding: Finding) -> str:
    mark = {True: " good", False: " bad", None: ""}[finding.good]
    question, answer, detail = map(escape, finding[:3])
    return f'<div class="finding{mark}"><p><b>{question}</b> {answer}</p><p><small>{detail}</small></p></div>'


def _figure(figure: Figure, caption: str) -> str:
    if not figure.axes:
        return ""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        source = f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"
    return f'<figure><img src="{source}" alt="{escape(caption)}"><figcaption>{escape(caption)}</figcaption></figure>'


def _effects(assessed: Assessment, plots: bool) -> str:
    """A group may be one plot or one village, so without ``plots`` no group's own effect is shown."""
    ranks = assessed.effects.importance()
    if ranks.empty:
        return ""
    lines = "".join(f"<p>{escape(line)}</p>" for line in mean_effect_lines(assessed.model))
    caption = "How the trend changes with each covariate, on the model's scale, with its 95% interval."
    groups = {name for formula in assessed.model.design.formulas for name in formula.optional if not plots}
    figure = plot_effects(assessed.effects, [name for name in ranks.index.unique() if name not in groups][:_EFFECTS])
    return f"<h2>Effects</h2>{lines}{_figure(figure, caption)}{ranks.to_html(float_format='{:.3g}'.format)}"


def _maps(assessed: Assessment, rasters: Any, mask: Any, plots: bool) -> str:
    """Show every default layer, or the coefficients if a covariate has no raster.

    The layers of distance and novelty are zero at the plots, and so are shown only with those.
    """
    model, catalog, reason = assessed.model, build_query(assessed.model, brief=True).layers, ""
    caption = "The median, and the width of its 95% interval. With scripts on, this map has more layers."
    if mask is None or (isinstance(mask, str) and mask == "hull"):
        mask = "hull" if plots else rough_hull_of(model.observed_places, model.projection)
    coefficients = [name for name, layer in catalog.items() if layer.surface is not None]
    coefficients.sort(key=lambda name: catalog[name].level)
    whole, distance = [*catalog, *(["mean"] if model.structure.part_names else [])], [DISTANCE] * plots
    attempts = [[*whole, DISTANCE, NOVELTY]] * plots + [whole + distance, coefficients + distance]
    for layers in filter(None, attempts):
        try:
            options = figure_options(model, layers, {"mask": mask})
            slices = choose_slices(model, options.pop("times"), options.pop("at", None))
            mapper = Mapper(assessed.surfaces(), assessed.query(options.pop("layers")), rasters, slices, **options)
            maps = mapper.dataset(None, None, None, None, None)
        except NoRaster as error:
            reason = (
                f"<p>There is no raster of {escape(listing(error.names))}, so the outcome itself is not mapped.</p>"
            )
            continue
        except InputError as error:
            reason = "" if NOVELTY in layers else f"<p>{escape(str(error))}</p>"
            continue
        still = _figure(plot_layers(model, maps[list(maps.data_vars)[:2]], plots), caption)
        held = "95% of new plots" if maps.attrs["target"] == "observation" else _EXPECTED
        words = f"<p><small>{_LAYERS.format(held)}</small></p>"
        return f"{reason}{viewer(model, maps, plots)}<noscript>{still}</noscript>{words}"
    return reason
