"""The report: one HTML page that needs no other file and no network. All text passes through `escape`."""

import base64
import warnings
from collections.abc import Callable, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from geonngp._errors import InputError, listing
from geonngp._files import PathLike, check_output, staged_file
from geonngp._version import __version__
from geonngp.evaluate._evaluation import Evaluation
from geonngp.evaluate._scores import are_presences, scores_of
from geonngp.evaluate._validation import Validation
from geonngp.evaluate.report._figures import plot_coverage, plot_observed, plot_residuals, png
from geonngp.evaluate.report._findings import (
    Finding,
    interval_findings,
    map_findings,
    warning_findings,
    without_rows,
)
from geonngp.evaluate.report._map_figures import figure_options, plot_layers
from geonngp.evaluate.report._viewer import POLICY, STYLE, viewer
from geonngp.io._regions import rough_hull_of
from geonngp.predict._extent import choose_slices
from geonngp.predict._inputs import NoRaster
from geonngp.predict._maps import Mapper
from geonngp.predict._predictor import Estimand
from geonngp.predict._query import DISTANCE, NOVELTY, choose_layers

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
_EXPECTED = "the true chance or rate with 95% certainty. Single plots vary more"
_RESIDUALS = "Patches of one colour are spatial pattern that the model has missed."
_INTERVALS = "Below the band, intervals are too narrow; above it, too wide."
_PRESENCES = "The reliability curve. Where a bar misses the diagonal, those probabilities are too high or too low."


class Sections(NamedTuple):
    """What a kind of predictor adds to the page. All but the findings are HTML."""

    findings: Sequence[Finding] = ()
    after_maps: str = ""
    after_checks: str = ""
    last: str = ""


def write_report(
    evaluation: Evaluation,
    explain: Callable[[], Sections],
    path: PathLike,
    test: Any,
    rasters: Any,
    mask: Any,
    plots: bool,
    overwrite: bool,
) -> Path:
    """Write the page. Unless ``plots``, it holds no plot's place or value."""
    predictor, data = evaluation.predictor, evaluation.data
    predictor.prepare({}, Estimand())
    path, checks, own = check_output(path, overwrite), evaluation.checks(test, rasters), explain()
    validation, told = _validation(evaluation, mask, rasters), str if plots else without_rows
    findings = [
        *warning_findings(list(map(told, data.notes.warned))),
        *own.findings[:1],
        *interval_findings(predictor, checks, test is not None),
        *map_findings(validation),
        *own.findings[1:],
    ]
    scores, presences = scores_of(predictor, checks, 0.95), are_presences(predictor, checks)
    table = pd.DataFrame.from_dict(
        scores if len(data.design.formulas) > 1 else {data.design.outcomes[0]: scores}, "index"
    )
    heading = escape(f"Map of {' and '.join(data.design.outcomes)}")
    formulas = escape("; ".join(formula.text for formula in data.design.formulas))
    notes = "".join(f"<li>{escape(told(note))}</li>" for note in data.notes) or "<li>Nothing.</li>"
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
        _maps(evaluation, rasters, mask, plots),
        own.after_maps,
        f"<h2>Predictions {'with each site left out' if test is None else 'of the held-out points'}</h2>",
        table.to_html(float_format="{:.4g}".format),
        f"<p><small>{_WORDS}</small></p>" if not presences else "",
        figure_html(plot_observed(data, checks, plots), "The group means should follow the diagonal."),
        figure_html(plot_coverage(predictor, checks), _PRESENCES if presences else _INTERVALS),
        figure_html(plot_residuals(data, checks), _RESIDUALS) if plots else "",
        own.after_checks,
        _distances(validation),
        own.last,
        f"<p><small>Made with geonngp {__version__}.</small></p></body></html>",
    ]
    with staged_file(path, overwrite) as temporary:
        temporary.write_text("\n".join(parts), encoding="utf-8")
    return path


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


def figure_html(figure: Figure, caption: str) -> str:
    if not figure.axes:
        return ""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        source = f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"
    return f'<figure><img src="{source}" alt="{escape(caption)}"><figcaption>{escape(caption)}</figcaption></figure>'


def _maps(evaluation: Evaluation, rasters: Any, mask: Any, plots: bool) -> str:
    """Show every default layer, or the coefficients if a covariate has no raster.

    The layers of distance and novelty are zero at the plots, and so are shown only with those.
    """
    predictor, data, reason = evaluation.predictor, evaluation.data, ""
    catalog = choose_layers(predictor, brief=True)
    caption = "The median, and the width of its 95% interval. With scripts on, this map has more layers."
    if mask is None or (isinstance(mask, str) and mask == "hull"):
        mask = "hull" if plots else rough_hull_of(data.observed_places, data.projection)
    coefficients = [name for name, layer in catalog.items() if not layer.needs_covariates]
    coefficients.sort(key=lambda name: catalog[name].kind != "signed")
    zeros = any(layer.kind == "probability" for layer in catalog.values())  # then the median is often zero
    whole, distance = [*catalog, *["mean"] * zeros], [DISTANCE] * plots
    attempts = [[*whole, DISTANCE, NOVELTY]] * plots + [whole + distance, coefficients + distance]
    for layers in filter(None, attempts):
        try:
            options = figure_options(predictor, layers, {"mask": mask})
            slices = choose_slices(data, options.pop("times"), options.pop("at", None))
            query = evaluation.query(choose_layers(predictor, options.pop("layers")))
            mapper = Mapper(predictor, query, rasters, slices, **options)
            maps = mapper.dataset(None, None, None, None, None)
        except NoRaster as error:
            reason = (
                f"<p>There is no raster of {escape(listing(error.names))}, so the outcome itself is not mapped.</p>"
            )
            continue
        except InputError as error:
            reason = "" if NOVELTY in layers else f"<p>{escape(str(error))}</p>"
            continue
        still = figure_html(plot_layers(predictor, maps[list(maps.data_vars)[:2]], plots), caption)
        held = "95% of new plots" if maps.attrs["target"] == "observation" else _EXPECTED
        words = f"<p><small>{_LAYERS.format(held)}</small></p>"
        return f"{reason}{viewer(predictor, maps, plots)}<noscript>{still}</noscript>{words}"
    return reason
