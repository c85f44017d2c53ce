"""Plots of the parameters: traces, and priors beside posteriors."""

import re

import numpy as np
from matplotlib.figure import Figure

from geonngp._types import Array
from geonngp.assessment._assessment import Assessment
from geonngp.fitting._posterior import posterior_dataset, prior_dataset, rows_of
from geonngp.report._figures import BLUE, GREY, panels, title

_MOST_PANELS = 18
_POSITIVE = re.compile(r"(presence:|amount:)?(tau2|sigma2|range|phi|dispersion|drift|nu|df|odds_|a\[)")
_DECAY = re.compile(r"(?:presence:|amount:)?phi\[")


def _on_log_scale(name: str, draws: Array) -> bool:
    return bool(_POSITIVE.match(name)) and 0 < 20 * draws.min() < draws.max()


def plot_traces(assessed: Assessment) -> Figure:
    """With many parameters, those that mix worst."""
    sizes = assessed.summary["ess_bulk"].dropna()
    shown = set(sizes[~sizes.index.str.match(_DECAY.pattern)].nsmallest(_MOST_PANELS).index)
    rows = [(name, draws) for name, draws in rows_of(posterior_dataset(assessed.model)) if name in shown]
    figure, axes = panels(len(rows), 3, 3.4, 1.7)
    for each, (name, draws) in zip(axes, rows):
        each.plot(draws.T, linewidth=0.5, alpha=0.8)
        each.set_yscale("log" if _on_log_scale(name, draws) else "linear")
        title(each, name)
    return figure


def plot_priors(assessed: Assessment) -> Figure:
    """The conjugate sampler has none to show: it sets its parameters by cross-validation."""
    free, dataset = assessed.summary["ess_bulk"].notna(), prior_dataset(assessed.model.structure)
    priors = {name: draws.ravel() for name, draws in rows_of(dataset)} if dataset else {}
    rows = [
        (name, draws.ravel())
        for name, draws in rows_of(posterior_dataset(assessed.model))
        if name in priors and free[name]
    ]
    rows = [row for row in rows if not _DECAY.match(row[0])]
    rows = rows[:: -(-len(rows) // _MOST_PANELS) or 1]
    figure, axes = panels(len(rows), 3, 3.4, 2.0)
    for each, (name, draws) in zip(axes, rows):
        logged = _POSITIVE.match(name)
        prior, draws = (np.log10(values) if logged else values for values in (priors[name], draws))
        (low, high), (first, last) = np.quantile(prior, [0.03, 0.99]), np.quantile(draws, [0.003, 0.997])
        limits = min(low, first), max(high, last)
        for values, bins, color, label in ((prior, 25, GREY, "prior"), (draws, 60, BLUE, "posterior")):
            counts, edges = np.histogram(values, bins, limits)
            each.stairs(
                counts / max(counts.max(), 1),
                10**edges if logged else edges,
                fill=True,
                color=color,
                alpha=0.55,
                label=label,
            )
        each.set(xscale="log" if logged else "linear", yticks=[])
        each.spines["left"].set_visible(False)
        title(each, name)
    if axes:
        axes[0].legend(frameon=False, fontsize=8)
    return figure
