"""The report's tables: the areas, the accuracy, and the errors by distance. All text is escaped."""

from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp.evaluate._validation import WHOLE, Validation, losses_of
from geonngp.io.tables._cells import is_text
from geonngp.predict._areas import SLIVER
from geonngp.predict._predictor import Predictor

_FEW_PLOTS = 3  # the mean of fewer would tell a plot's own value
_AREA_UNITS = {"m2": "m²", "km2": "km²"}
_MEANINGS = {
    "R²": "The share of the variation among plots that is predicted. 1 is perfect, and 0 is no better than their mean.",
    "Bias": "By how much predictions are too high on average. Below 0 they are too low.",
    "RMSE": "The typical error of the prediction for a single plot. Lower is better.",
    "Accuracy": "The share of plots whose class is the likeliest one.",
    "Brier score": "The error of the chances, from 0 for sure and right, to 2 for sure and wrong.",
}


class Writer(NamedTuple):
    """It writes the outcome's values: chances as percentages, and others with three digits."""

    percent: bool
    units: str

    def __call__(self, value: float) -> str:
        return figure(100 * value, "%") if self.percent else figure(value)

    def headed(self, name: str) -> str:
        return f"{name} ({self.units})" if self.units and not self.percent else name


def figure(value: float, unit: str = "") -> str:
    if not np.isfinite(value):
        return "–"
    rounded = float(f"{value:.3g}")
    text = f"{rounded:,.0f}" if 100 <= abs(rounded) < 1e15 else f"{rounded:#.3g}" if rounded else "0"
    return text.replace("-", "−", text.startswith("-")) + unit


def writer_of(predictor: Predictor, units: str | None) -> Writer:
    return Writer(predictor.outcomes[0].kind in ("proportion", "classes"), units or "")


def table_html(columns: dict[str, Sequence[Any]], words: Sequence[str] = ()) -> str:
    """Write columns of text. The first, and those of ``words``, are set to the left."""
    kinds = [' class="words"' * (not k or name in words) for k, name in enumerate(columns)]

    def row(cells: Any, tag: str) -> str:
        return (
            "<tr>" + "".join(f"<{tag}{kind}>{escape(str(cell))}</{tag}>" for kind, cell in zip(kinds, cells)) + "</tr>"
        )

    body = "".join(row(cells, "td") for cells in zip(*columns.values()))
    return f'<div class="table"><table><thead>{row(columns, "th")}</thead><tbody>{body}</tbody></table></div>'


def _names(summary: gpd.GeoDataFrame) -> list[str]:
    """Name each row by the polygons' first column of text, or else by its number."""
    own = summary.iloc[:, : list(summary.columns).index("area")].drop(columns=["class", "change"], errors="ignore")
    texts = [name for name in own if is_text(own[name])]
    named = [name for name in texts if "name" in str(name).casefold()] or texts
    return list(own[named[0]].fillna("")) if named else [f"Area {k + 1}" for k in pd.factorize(summary.index)[0]]


def areas_html(predictor: Predictor, summary: gpd.GeoDataFrame, write: Writer, plots: bool) -> str:
    design, level = predictor.data.design, f"{100 * summary.attrs['level']:g}% interval"
    unit, parts = _AREA_UNITS.get(summary.attrs["area_unit"], summary.attrs["area_unit"]), []
    axes = [
        name
        for name in ("change", predictor.data.time, design.along and design.along.column, design.labels and "class")
        if name and name in summary
    ]
    weighted, mean = "weight" in summary, "share" if design.labels else "mean"
    totals = {"total": "Total", "class_area": f"Area of the class ({unit})", "class_weight": "Weight in the class"}
    for name in design.outcomes:
        own = summary.rename(
            columns=lambda key, name=name: str(key).removeprefix(f"{name}_" * (len(design.outcomes) > 1))
        )
        columns: dict[str, Sequence[Any]] = {"Name": _names(summary)} | {
            str(key).capitalize(): list(own[key]) for key in axes
        }
        sizes, heading = (own["weight"], "Weight") if weighted else (own["area"], f"Area ({unit})")
        if heading == "Area (m²)" and sizes.min() >= 1e6:
            sizes, heading = sizes / 1e6, "Area (km²)"
        columns[heading] = list(map(figure, sizes))
        shown: list[tuple[str, str, Any]] = [
            (mean, write.headed(mean.capitalize()), write),
            *((key, totals[key], figure) for key in totals if key in own),
        ]
        for k, (key, heading, text) in enumerate(shown):
            columns[heading] = list(map(text, own[key]))
            limits = zip(own[f"{key}_lower"], own[f"{key}_upper"])
            columns[level + " " * k] = [
                f"{text(low)} to {text(high)}" if np.isfinite(low) else "–" for low, high in limits
            ]
        if "prob_increase" in own:
            columns["Chance of an increase"] = [f"{each:.0%}" for each in own["prob_increase"]]
        direct = zip(own["design_mean"].where(plots | (own["plots"] >= _FEW_PLOTS)), own["design_se"])
        columns["Plots"] = list(own["plots"])
        columns["Plots alone"] = [
            f"{write(value)} ± {write(error)}" if np.isfinite(value + error) else write(value)
            for value, error in direct
        ]
        parts += [f"<h3>{escape(name)}</h3>" * (len(design.outcomes) > 1), table_html(columns, ["Class"])]
    mapped = summary.filter(regex="mapped_(area|weight)$").min(axis=1) / summary["weight" if weighted else "area"]
    notes = [
        f"The true value of an area lies in its interval with {100 * summary.attrs['level']:g}% certainty.",
        "Means are weighted, and a total is the weighted sum." * weighted,
        "Plots alone is the mean of the plots inside, with its standard error, as if they had been placed at random.",
        f"It is left out where there are under {_FEW_PLOTS}." * (not plots),
        "Some areas are mapped only in part: their figures are of that part." * bool((mapped < 1 - SLIVER).any()),
    ]
    return f"<h2>Areas</h2>{''.join(parts)}<p><small>{' '.join(filter(None, notes))}</small></p>"


def _accuracy(checks: pd.DataFrame, prefix: str, write: Writer) -> dict[str, str]:
    def mean(values: pd.Series) -> float:
        return float(np.average(values, weights=checks["weight"] + 1e-12))

    if "brier" in checks:
        return {
            "Accuracy": write(mean(checks[f"{prefix}accuracy"])),
            "Brier score": figure(mean(checks[f"{prefix}brier"])),
        }
    errors, observed = checks[f"{prefix}error"], checks["observed"]
    squared, spread = mean(errors**2), mean((observed - mean(observed)) ** 2)
    explained = f"{1 - squared / spread:.2f}".replace("-", "−") if spread else "–"
    return {"R²": explained, "Bias": write(mean(errors)), "RMSE": write(np.sqrt(squared))}


def accuracy_html(predictor: Predictor, checks: pd.DataFrame, write: Writer) -> str:
    """Tabulate the losses of validation, or those that come from scores without regression's."""
    outcomes, parts = predictor.data.design.outcomes, []
    if "weight" not in checks:
        checks = losses_of(checks).assign(weight=1.0, outcome=checks["outcome"].to_numpy())
    for k, own in checks.groupby("outcome"):
        ours = _accuracy(own, "", write)
        columns = {
            "Figure": [write.headed(name) if name in ("Bias", "RMSE") else name for name in ours],
            "This map": [*ours.values()],
        }
        if any(str(name).startswith("regression_") for name in own):
            columns["Plain regression"] = list(_accuracy(own, "regression_", write).values())
        columns["Meaning"] = [_MEANINGS[name] for name in ours]
        parts += [f"<h3>{escape(outcomes[k])}</h3>" * (len(outcomes) > 1), table_html(dict(columns), ["Meaning"])]  # type: ignore[index]
    return "".join(parts)


def confusion_html(table: pd.DataFrame) -> str:
    columns: dict[str, Sequence[Any]] = {"Found \\ predicted": list(table.index)}
    return table_html(columns | {str(name): list(table[name]) for name in table})


def distances_html(predictor: Predictor, validation: Validation, write: Writer) -> str:
    table = validation.table.reset_index()
    table, (loss, name) = (
        table[table["distance"] != WHOLE],
        ("accuracy", "Accuracy") if "brier" in table else ("rmse", "RMSE"),
    )
    if loss == "rmse" and write.percent:  # the table's errors are in counts
        checks, names = validation.checks, {"error": "rmse", "regression_error": "regression_rmse"}
        band = np.searchsorted(table["to"], checks["distance"])
        table = table.assign(
            **{new: (checks[old] ** 2).groupby(band).mean().to_numpy() ** 0.5 for old, new in names.items()}
        )
    columns: dict[str, Sequence[Any]] = {"Outcome": list(table["outcome"])} if "outcome" in table else {}
    columns[f"Distance{' (m)' * bool(predictor.data.projection.crs)}"] = list(table["distance"])
    columns["Share of the map"] = [f"{each:.0%}" for each in table["map_share"]]
    columns |= {
        write.headed(name): [write(float(each)) for each in table[loss]],
        "Plain regression's": [write(float(each)) for each in table[f"regression_{loss}"]],
    }
    return f"<h3>By distance from the nearest plot</h3>{table_html(columns)}"
