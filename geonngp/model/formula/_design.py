"""How places become rows of the design matrices X and Z."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geonngp._errors import InputError, match_name
from geonngp._types import Array
from geonngp.model._observations import Observations
from geonngp.model.data._along import Along
from geonngp.model.data._periods import Periods
from geonngp.model.formula._expression import Expression
from geonngp.model.formula._formula import INTERCEPT, Formula
from geonngp.model.formula._spread import Spread
from geonngp.model.formula._terms import listed_groups
from geonngp.model.parameters._trend import Penalty, unpenalised

_EVEN = 41
MAX_VARYING = 8


@dataclass(frozen=True)
class Design:
    """With several outcomes, X has each one's terms in turn."""

    formulas: list[Formula]
    extras: dict[str, Expression]  # trials, offset and error_sd, where given
    varying: list[int]  # columns of X
    classes: list[str]
    spans: dict[str, list[float]]  # each numeric covariate's least and greatest fitted value
    periods: Periods | None
    censored: str | None = None  # the column that marks upper bounds
    shrink: bool = False
    spread: Spread | None = None
    sample: dict[str, list[Any]] = field(default_factory=dict)  # the covariates of some fitted rows, for effects
    along: Along | None = None
    labels: list[str] = field(default_factory=list)  # of the response's classes, if it has any
    ordered: bool = False  # those classes
    whole: float | None = None  # to which the outcomes add up, if they are parts
    term_sds: list[float] = field(default_factory=list)  # among all the plots, if only some of them are fitted

    @property
    def text(self) -> list[str]:
        """Return the formulas as a user writes them."""
        if self.whole is None:
            return [formula.text for formula in self.formulas]
        parts = ", ".join(name if name.isidentifier() else f"`{name}`" for name in self.outcomes)
        return [self.formulas[0].with_left(f"composition({parts})")]

    @property
    def outcomes(self) -> list[str]:
        return [formula.outcome for formula in self.formulas]

    @property
    def terms(self) -> list[str]:
        several = len(self.formulas) > 1
        return [f"{f.outcome}:{name}" if several else name for f in self.formulas for name in f.names]

    @property
    def varying_terms(self) -> list[str]:
        return [self.terms[column] for column in self.varying]

    @property
    def owners(self) -> Array:
        """Return the outcome of each column of X."""
        return np.repeat(np.arange(len(self.formulas)), [len(formula.names) for formula in self.formulas])

    @property
    def covariates(self) -> list[str]:
        names = [name for formula in self.formulas for name in formula.covariates]
        if self.spread:
            names += self.spread.covariates
        return list(dict.fromkeys(names + [name for each in self.extras.values() for name in each.inputs]))

    @cached_property
    def typical(self) -> dict[str, Array]:
        """Return the covariates of some fitted rows.

        Format 1 kept none, so there each is spread evenly over what it took.
        """
        sample, rng = self.sample, np.random.default_rng(0)
        if not sample:
            even = {name: np.linspace(min(span), max(span), _EVEN) for name, span in self.spans.items()}
            even |= {name: np.resize(levels, _EVEN) for name, levels in self.class_levels.items()}
            sample = {name: rng.permutation(values).tolist() for name, values in even.items()}
        return {name: np.array(each, object if isinstance(each[0], str) else float) for name, each in sample.items()}

    @property
    def class_levels(self) -> dict[str, list[str]]:
        return {name: levels for formula in self.formulas for name, levels in formula.class_levels.items()}

    @cached_property
    def class_terms(self) -> list[tuple[int, str, list[str]]]:
        """Return the outcome, name and levels of each covariate of classes.

        Groups have their own prior for a new one.
        """
        return [
            (k, name, formula.class_levels[name])
            for k, formula in enumerate(self.formulas)
            for name in formula.class_levels
            if name not in formula.optional
        ]

    @cached_property
    def class_contrasts(self) -> list[Array]:
        """Return how each class's terms differ from their mean at typical plots, as (classes, its outcome's terms)."""
        return [self._contrasts(*each) for each in self.class_terms]

    def _contrasts(self, outcome: int, name: str, levels: list[str]) -> Array:
        formula, count = self.formulas[outcome], len(self.typical[name])
        tiled = {key: np.tile(each, len(levels)) for key, each in self.typical.items()}
        tiled[name] = np.concatenate([formula.in_class(self.typical, name, level)[name] for level in levels])
        rows = np.nanmean(formula.design(tiled, count * len(levels)).reshape(len(levels), count, -1), axis=1)
        return rows - rows.mean(axis=0)

    def plain(self, rows: Observations) -> Observations:
        """Return the rows with their penalised columns zero."""
        return unpenalised(rows, find_penalties(self.formulas[0], rows.fixed, self.shrink))

    def widened(self, outcome: int, matrix: Array) -> Array:
        """Return one outcome's design matrix as rows of X."""
        if len(self.formulas) == 1:
            return matrix
        wide = np.zeros((len(matrix), len(self.owners)))
        wide[:, self.owners == outcome] = matrix
        return wide


def find_penalties(formula: Formula, fixed: Array, shrink: bool, sds: Array | None = None) -> list[Penalty]:
    """Return the penalties on a formula's own columns."""
    special, penalties = list(formula.special_columns()), []
    for (term, columns), state in zip(special, formula.learnt):
        if term.first_penalised is not None:
            own = columns[term.first_penalised :]
            penalties.append(Penalty(term.label, own, np.ones(len(own)), 1.0, hidden=True, levels=listed_groups(state)))
    slopes = [k for k, name in enumerate(formula.names[: len(formula.state["columns"])]) if name != INTERCEPT]
    slopes += [k for term, columns in special if term.shrinkable for k in columns]
    if shrink and slopes:  # per standard deviation, and together about as large as one surface
        variances = fixed[:, slopes].var(axis=0) if sds is None else sds[slopes] ** 2
        penalties.append(Penalty("slopes", np.array(slopes), variances, len(slopes) ** -0.5, hidden=False))
    return penalties


def varying_columns(formulas: Sequence[Formula], varying: Any) -> list[int]:
    """Find the columns of X that vary.

    A term's name means that term of every outcome that has it, and a column's name all the terms made from it.
    """
    wanted = [varying] if isinstance(varying, str) else varying
    if not pd.api.types.is_list_like(wanted) or not all(isinstance(name, str) for name in wanted):
        raise InputError("varying= must list terms by name, as ['Intercept', 'ndvi'], or be [] for none.")
    meanings: dict[str, list[int]] = {}
    start = 0
    for formula in formulas:
        bound = {k for term, own in formula.special_columns() if term.first_penalised is not None for k in own}
        groups = {column: formula.terms_of(column) for column in formula.covariates}
        groups |= {name: [name] for k, name in enumerate(formula.names) if k not in bound}
        for name, terms in groups.items():
            for key in [name, f"{formula.outcome}:{name}"][: len(formulas)] if terms else []:
                meanings.setdefault(key, []).extend(start + formula.names.index(term) for term in terms)
        start += len(formula.names)
    names = [INTERCEPT if name in ("1", "(Intercept)") else name.replace("`", "") for name in wanted]
    remedy = "Only terms of the formula can vary, and no s() or group."
    columns = sorted({column for name in names for column in meanings[match_name(name, meanings, "term", remedy)]})
    if len(columns) > MAX_VARYING:
        raise InputError(
            f"{len(columns)} terms would vary in space, and the limit is {MAX_VARYING}. Name fewer in varying=."
        )
    return columns
