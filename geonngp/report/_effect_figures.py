"""Each covariate's curve."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from geonngp.assessment._effects import Effects
from geonngp.report._figures import BLUE, GREY, panels, title

_MOST_COVARIATES, _MOST_LABELS = 9, 15


def plot_effects(effects: Effects, terms: Sequence[str] | None = None) -> Figure:
    """By default, of the most important."""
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
