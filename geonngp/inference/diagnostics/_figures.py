"""Figures of a posterior: traces, priors, effects and the variogram."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from geonngp._types import Array
from geonngp.evaluate.report._figures import BLUE, GREY, panels, per_panel, title
from geonngp.inference._posterior import Posterior, rows_of
from geonngp.inference.diagnostics._effects import Effects

_MOST_PANELS = 18
_POSITIVE = re.compile(r"(.*:)?(tau2|sigma2|range|phi|dispersion|drift|nu|df|odds_|gap_|a\[)")
_DECAY = re.compile(r"(?:.*:)?phi\[")
_MOST_COVARIATES, _MOST_LABELS = 9, 15


def _on_log_scale(name: str, draws: Array) -> bool:
    return bool(_POSITIVE.match(name)) and 0 < 20 * draws.min() < draws.max()


def plot_traces(posterior: xr.Dataset, summary: pd.DataFrame) -> Figure:
    """Draw the traces, or with many parameters, of those that mix worst."""
    sizes = summary["ess_bulk"].dropna()
    shown = set(sizes[~sizes.index.str.match(_DECAY.pattern)].nsmallest(_MOST_PANELS).index)
    rows = [(name, draws) for name, draws in rows_of(posterior) if name in shown]
    figure, axes = panels(len(rows), 3, 3.4, 1.7)
    for each, (name, draws) in zip(axes, rows):
        each.plot(draws.T, linewidth=0.5, alpha=0.8)
        each.set_yscale("log" if _on_log_scale(name, draws) else "linear")
        title(each, name)
    return figure


def plot_priors(posterior: xr.Dataset, prior: xr.Dataset | None, summary: pd.DataFrame) -> Figure:
    """Draw priors beside posteriors. The conjugate sampler has none: it sets its parameters by cross-validation."""
    free = summary["ess_bulk"].notna()
    priors = {name: draws.ravel() for name, draws in rows_of(prior)} if prior else {}
    rows = [(name, draws.ravel()) for name, draws in rows_of(posterior) if name in priors and free[name]]
    rows = [row for row in rows if not _DECAY.match(row[0])]
    rows = rows[:: -(-len(rows) // _MOST_PANELS) or 1]
    figure, axes = panels(len(rows), 3, 3.4, 2.0)
    for each, (name, draws) in zip(axes, rows):
        logged = _POSITIVE.match(name)
        before, draws = (np.log10(values) if logged else values for values in (priors[name], draws))
        (low, high), (first, last) = np.quantile(before, [0.03, 0.99]), np.quantile(draws, [0.003, 0.997])
        limits = min(low, first), max(high, last)
        for values, bins, color, label in ((before, 25, GREY, "prior"), (draws, 60, BLUE, "posterior")):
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


def plot_effects(effects: Effects, terms: Sequence[str] | None = None) -> Figure:
    """Draw the effects of covariates, by default of the most important."""
    names = effects.importance().index.unique()[:_MOST_COVARIATES] if terms is None else map(effects.find, terms)
    curves = list[tuple[str, pd.DataFrame]]()
    for name in names:
        curve = effects.curve(name)
        keys = [key for key in ("outcome", "part") if key in curve]
        curves += (
            [(f"{name} ({key[0]})", own) for key, own in curve.groupby(keys, sort=False)] if keys else [(name, curve)]
        )
    figure, axes = panels(len(curves), 3, 3.4, 2.6)
    for each, (name, own) in zip(axes, curves):
        each.axhline(0, color=GREY, linewidth=0.8)
        if own["value"].dtype == float and len(own) > 2:
            each.fill_between(own["value"], own["lower"], own["upper"], color=BLUE, alpha=0.25, linewidth=0)
            each.plot(own["value"], own["effect"], color=BLUE)
        else:
            own = own.sort_values("effect")
            each.vlines(range(len(own)), own["lower"], own["upper"], color=BLUE, alpha=0.5)
            each.plot(own["effect"].to_numpy(), "o", color=BLUE, markersize=3)
            labels = list(map(str, own["value"])) if len(own) <= _MOST_LABELS else []
            each.set_xticks(range(len(labels)), labels, rotation=45, ha="right", parse_math=False)
        title(each, name)
    return figure


def plot_variogram(posterior: Posterior, table: pd.DataFrame) -> Figure:
    labels = {each.outcome: each.response_text for each in posterior.data.design.formulas}
    names = table["step"] if "step" in table else table["outcome"].map(labels)
    figure, parts = per_panel(table, names)
    for axes, own in parts:
        axes.fill_between(
            own["distance"], own["lower"], own["upper"], color=GREY, alpha=0.35, label="the fit's 95% band"
        )
        axes.plot(own["distance"], own["model"], color=GREY)
        axes.plot(own["distance"], own["semivariance"], "o", color=BLUE, label="non-spatial residuals")
        axes.set(
            xscale="log",
            xlabel="distance" + (" (m)" if posterior.data.projection.crs is not None else ""),
            ylabel="semivariance",
            ylim=(0, None),
        )
        axes.legend(frameon=False, loc="lower right")
    return figure
