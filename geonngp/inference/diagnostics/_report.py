"""What the report says of a posterior."""

from html import escape

import numpy as np

from geonngp.evaluate.report._findings import Finding
from geonngp.evaluate.report._page import Sections, figure_html
from geonngp.inference._posterior import Posterior
from geonngp.inference._processes import Processes
from geonngp.inference.diagnostics._description import summary_text
from geonngp.inference.diagnostics._figures import plot_effects, plot_priors, plot_traces, plot_variogram
from geonngp.inference.diagnostics._variogram import variogram

_CLEAR_FRACTION = 0.05  # of the sites: twice what chance gives on one side of a 95% interval
_SITES, _EFFECTS, _BINS = 3000, 6, 15
_CHAINS = (
    "q2.5 and q97.5 bound each parameter's 95% interval. r_hat is near 1 if the chains agree, and ess is the number "
    "of independent draws that they are worth."
)
_PRIORS = "Where the posterior looks like the prior, the data say little. Heights are rescaled."
_TRACES = "Each colour is a chain. They should overlap, and show no drift."
_VARIOGRAM = "Points outside the band suggest another kernel, or a missing covariate."


def report_sections(predictor: Processes, plots: bool) -> Sections:
    posterior, (converged, reason) = predictor.first.posterior, predictor.convergence
    alone = "" in predictor.named
    answer = "Yes." if converged else "No: do not rely on the intervals."
    model = [
        f"<p>{'<br>'.join(map(escape, predictor.description()))}</p>",
        summary_text(predictor.summary, posterior, as_html=True),
        f"<p><small>{_CHAINS}</small></p>",
        figure_html(plot_priors(predictor.posterior, predictor.prior, predictor.summary), _PRIORS),
        figure_html(plot_traces(predictor.posterior, predictor.summary), _TRACES),
    ]
    return Sections(
        [Finding("Did the chains converge?", answer, reason, converged), *([_variation(posterior)] if alone else [])],
        _effects(predictor, plots),
        figure_html(plot_variogram(posterior, variogram(predictor.first.surfaces(fill=False), _BINS)), _VARIOGRAM)
        if alone
        else "",
        "\n".join(model),
    )


def _effects(predictor: Processes, plots: bool) -> str:
    """Draw the effects. A group may be one plot or one village, so without ``plots`` no group's own is shown."""
    ranks = predictor.effects.importance()
    if ranks.empty:
        return ""
    lines = "".join(f"<p>{escape(line)}</p>" for line in predictor.mean_effect_lines())
    caption = "How the trend changes with each covariate, on the model's scale, with its 95% interval."
    groups = {name for formula in predictor.first.data.design.formulas for name in formula.optional if not plots}
    figure = plot_effects(predictor.effects, [name for name in ranks.index.unique() if name not in groups][:_EFFECTS])
    return f"<h2>Effects</h2>{lines}{figure_html(figure, caption)}{ranks.to_html(float_format='{:.3g}'.format)}"


def _variation(posterior: Posterior) -> Finding:
    """Find the effects that clearly differ, at some sites, from their own average over the sites."""
    question = "Which effects vary in space?"
    answer = posterior.structure.only_level if posterior.model.varying else ("None.", "The model is non-spatial.")
    if answer is not None:
        return Finding(question, *answer, None)
    sites, varying, details = np.unique(posterior.rows.site), [], []
    fields = posterior.draws.fields[:, sites[:: len(sites) // _SITES + 1]]
    for term, surface, overall in posterior.structure.local_effects(posterior.kept, fields):
        term = term.replace("Intercept", "the level")
        above = (surface > surface.mean(axis=0)).mean(axis=1)
        fraction = float((np.abs(above - 0.5) > 0.475).mean())
        low, high = np.quantile(np.median(surface + overall, axis=1), [0.05, 0.95])
        if fraction > _CLEAR_FRACTION:
            varying += [term]
        details.append(
            f"For {term}, the local value is mostly {low:.3g} to {high:.3g}, and clearly differs from its average at "
            f"{fraction:.0%} of the sites."
        )
    return Finding(
        question, f"These do: {', '.join(varying)}." if varying else "None clearly.", " ".join(details), None
    )
