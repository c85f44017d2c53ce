"""The columns that are learnt from the response, as they would be without the rows that a fold holds out."""

from dataclasses import replace

import numpy as np

from geonngp._types import Array, Rng
from geonngp.design._design import Design
from geonngp.design._expression import Values
from geonngp.design.terms._term import Lesson
from geonngp.fitting._innovations import surprises
from geonngp.model._data import Observations, trend_residuals
from geonngp.model._specification import Specification
from geonngp.process._search import unique_rows

FOLD_TREES = 60  # a fifth of a fit's: their noise costs a forest about a percent of its gain


def relearn_forests(
    design: Design, spec: Specification, values: Values, points: Array, train: Array, rng: Rng
) -> Observations:
    """``values`` and ``points`` are those of the specification's rows."""
    rows, fixed = spec.rows, spec.rows.fixed.copy()
    for k, formula in enumerate(design.formulas):
        if formula.forest_count:
            own, columns = rows.outcome == k, np.flatnonzero(design.owners == k)[-formula.forest_count :]
            plain = spec.plain_rows.take(own & train)
            plain.fixed[:, columns] = 0
            target = trend_residuals(plain, spec.families[k].rough_eta(plain) - plain.offset)
            lesson = Lesson(target, unique_rows(points[own & train])[2], rng, FOLD_TREES)
            fixed[np.ix_(own, columns)] = formula.relearn(
                {name: each[own] for name, each in values.items()}, train[own], lesson
            )
    return rows._replace(fixed=fixed, varying=fixed[:, design.varying])


def relearn_spread(
    design: Design, rows: Observations, values: Values, points: Array, train: Array, rng: Rng
) -> Observations:
    if design.spread is None or design.spread.formula:
        return rows
    spread, found = replace(design.spread), np.empty(rows.spread.shape)
    lesson = surprises(design, rows.take(train), points[train], rng, FOLD_TREES)
    found[train] = spread.learn_local({name: each[train] for name, each in values.items()}, points[train], lesson)
    found[~train] = spread.design({name: each[~train] for name, each in values.items()}, points[~train])
    return rows._replace(spread=np.nan_to_num(found))
