"""Figures of predictions against observations. They are made without pyplot, and leave no global state."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from geonngp.evaluate._scores import are_probabilities, reliability
from geonngp.model.data._training import TrainingData
from geonngp.predict._predictor import Predictor

BLUE, ORANGE, GREY = "#2b6ca3", "#d9772b", "#8a8a8a"
_GROUPS = 12


class NotebookFigure(Figure):
    """A figure that shows itself in a notebook, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def panels(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    columns = max(min(count, columns), 1)
    rows = max(-(-count // columns), 1)
    figure = NotebookFigure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def title(axes: Any, text: str) -> None:
    """Set a title in which users' names are never read as mathematics."""
    axes.set_title(text, fontsize=10, parse_math=False)


def as_map(axes: Any) -> None:
    axes.set_aspect("equal")
    axes.set_axis_off()


def per_panel(
    table: pd.DataFrame, titles: pd.Series, width: float = 4.8
) -> tuple[Figure, Iterator[tuple[Any, pd.DataFrame]]]:
    """Make a panel for each title, and pair it with its rows."""
    groups = list(table.groupby(titles.to_numpy(), sort=False))
    figure, axes = panels(len(groups), 2, width, 3.9)
    for each, (text, _) in zip(axes, groups):
        title(each, str(text))
    return figure, zip(axes, (own for _, own in groups))


def per_outcome(
    data: TrainingData, checks: pd.DataFrame, width: float = 4.8
) -> tuple[Figure, Iterator[tuple[Any, pd.DataFrame]]]:
    checks = checks.sort_values("outcome", kind="stable")
    return per_panel(checks, checks["outcome"].map(data.design.outcomes.__getitem__), width)


def _dots(count: int) -> dict[str, Any]:
    return {"s": float(np.clip(8000 / count, 3, 28)), "linewidths": 0, "rasterized": True}


def plot_observed(data: TrainingData, checks: pd.DataFrame, plots: bool = True) -> Figure:
    figure, parts = per_outcome(data, checks)
    for axes, own in parts:
        own = own.assign(mean=own["mean"] / own["trials"], observed=own["observed"] / own["trials"])
        if plots:
            axes.scatter(own["mean"], own["observed"], color=BLUE, alpha=0.35, **_dots(len(own)))
        groups = own.groupby(own["mean"].rank(method="first") * np.clip(len(own) // 10, 1, _GROUPS) // (len(own) + 1))
        axes.plot(
            groups["mean"].mean(), groups["observed"].mean(), "o-", color=ORANGE, markersize=4, label="group means"
        )
        axes.axline((own["mean"].mean(),) * 2, slope=1, color="black", linewidth=0.8)
        axes.set(xlabel="predicted", ylabel="observed")
        axes.legend(frameon=False)
    return figure


def plot_coverage(predictor: Predictor, checks: pd.DataFrame) -> Figure:
    figure, parts = per_outcome(predictor.data, checks)
    levels = np.linspace(0, 1, 41)
    for axes, own in parts:
        if are_probabilities(predictor, own):
            _draw_reliability(axes, reliability(own), "right" if predictor.data.design.labels else "present")
            continue
        noise = 2 * np.sqrt(levels * (1 - levels) / len(own))
        axes.fill_between(levels, levels - noise, levels + noise, color=GREY, alpha=0.35, label="expected by chance")
        axes.plot(levels, (np.abs(2 * own["pit"].to_numpy() - 1) <= levels[:, None]).mean(axis=1), color=BLUE)
        axes.set(xlabel="level of the interval", ylabel="share of observations inside", xlim=(0, 1), ylim=(0, 1))
        axes.legend(frameon=False, loc="upper left")
    return figure


def _draw_reliability(axes: Any, groups: pd.DataFrame, what: str) -> None:
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    axes.errorbar(groups["predicted"], groups["observed"], 2 * groups["error"], fmt="o-", color=BLUE, markersize=4)
    axes.set(xlabel="predicted probability", ylabel=f"share {what}", xlim=(0, None), ylim=(0, None))


def plot_residuals(data: TrainingData, checks: pd.DataFrame) -> Figure:
    figure, parts = per_outcome(data, checks, 6.4)
    for axes, own in parts:
        errors = ndtri(own["pit"].clip(1e-6, 1 - 1e-6))
        dots = axes.scatter(own["x"], own["y"], c=errors, cmap="coolwarm", vmin=-3, vmax=3, **_dots(len(own) // 3 + 1))
        figure.colorbar(dots, ax=axes, shrink=0.8, label="observed − predicted, in standard deviations")
        as_map(axes)
    return figure
