"""One outcome's rows: dropping and counting what is missing, and checking the rest."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes
from geonngp._types import Array
from geonngp.design._checks import RowNamer, check_design, evaluate_extras, strictly
from geonngp.design._covariates import Covariates, Places
from geonngp.design._design import find_penalties
from geonngp.design._expression import Expression
from geonngp.design._formula import Formula
from geonngp.design._outliers import doubt_outliers
from geonngp.design._response import Limits, read_response, require_learnable
from geonngp.design.terms._term import TREES, Lesson
from geonngp.model._data import Observations, trend_residuals
from geonngp.model._trend import unpenalised
from geonngp.model.observations._counts import Counts
from geonngp.model.observations._family import Family

_FEW_DROPPED = 0.05  # of the rows: blank cells here and there are usual, and need no warning


class Wishes(NamedTuple):
    """The arguments of `fit` that shape the rows, beside the formulas."""

    extras: dict[str, Any]  # trials, offset and error_sd
    kind: type[Family]
    rasters: Any = None
    varying: Any = ()
    time: str | None = None
    censored: Any = None
    shrink: bool = False
    spread: Any = None
    seed: int | None = None  # without one, the terms that learn from the response are left out
    along: str | None = None
    trees: int = TREES
    projected: bool = False  # the user chose a projection, and so vouches for places that are far apart


def is_known(values: Array) -> Array:
    return pd.notna(values) if values.dtype == object else np.isfinite(values)


def outcome_rows(
    formula: Formula,
    extras: dict[str, Expression],
    values: dict[str, Array],
    limits: Limits,
    source: Covariates,
    places: Places,
    usable: dict[str, Array],
    wishes: Wishes,
    widths: list[Formula],
    notes: Notes,
    several: bool,
) -> tuple[Array, Observations]:
    """The positions of one outcome's rows, in an order that does not depend on the table's, and those rows."""
    assert places.table is not None
    names = list(dict.fromkeys(formula.inputs + formula.covariates + [n for e in extras.values() for n in e.inputs]))
    names, kind = list(dict.fromkeys(names + [name for each in widths for name in each.covariates])), wishes.kind
    causes = usable | {why: fine for name in names for why, fine in source.causes(name, values[name], places).items()}
    period = np.zeros(len(places.points)) if places.period is None else places.period
    measured = np.all([usable["with no location"], *(is_known(values[name]) for name in formula.inputs)], axis=0)
    which = f" for {formula.outcome}" if several else ""
    kept = _count_dropped(causes | {"with no period": np.isfinite(period)}, measured, which, notes)
    keys = [pd.factorize(values[name][kept], sort=True)[0] for name in names]
    keys += [] if places.along is None else [places.along[kept]]
    kept = kept[np.lexsort([limits.sides[kept], limits.flagged[kept], *keys, period[kept], *places.points[kept].T])]
    own = {name: values[name][kept] for name in names}
    namer = RowNamer(places.table.index, kept)

    given = evaluate_extras(extras, own, len(kept), namer) | {"period": period[kept].astype(int)}
    rows = read_response(formula, kind, own, limits.take(kept), namer, None, **given)
    rows = rows._replace(fixed=strictly(lambda: formula.learn(own, len(kept)), formula, namer))
    rows = rows._replace(groups=formula.groups(own, len(kept)))
    plain = unpenalised(rows, penalties := find_penalties(formula, rows.fixed, wishes.shrink))
    require_learnable(formula, plain, kind, namer, notes)
    check_design(formula, rows, [k for each in penalties for k in each.columns], kind, notes)
    family = kind(formula.way_back, plain)
    numeric = {name: own[name] for name in names if name not in formula.declared_classes}
    doubt_outliers(formula, numeric, family, plain, namer, notes)
    if wishes.seed is not None and any(term.needs_response for term in formula.special):
        place = np.unique(places.points[kept] @ [1, 1j], return_inverse=True)[1]
        lesson = Lesson(
            trend_residuals(plain, family.rough_eta(plain) - rows.offset),
            place,
            np.random.default_rng([wishes.seed, 11]),
            wishes.trees,
        )
        learnt = strictly(lambda: formula.learn_special(own, len(kept), lesson), formula, namer)
        rows = rows._replace(fixed=np.hstack([rows.fixed, learnt]))
        notes.note(
            "A forest enters as one column, from the trees that did not see each plot. Its own uncertainty is not in "
            "the intervals, so check their coverage with score() or the report."
        )
    if not issubclass(kind, Counts) and (unit := formula.unit_note()):
        notes.note(unit)
    return kept, rows


def _count_dropped(causes: dict[str, Array], measured: Array, which: str, notes: Notes) -> Array:
    """Return the rows that are kept. Of those that are ``measured``, with a place and a response, most must be."""
    kept, counts = np.ones(len(measured), bool), []
    for cause, fine in causes.items():
        if lost := (kept & ~fine).sum():
            counts.append(f"{lost:,} {cause}")
        kept &= fine
    message = f"{(~kept).sum():,} of {len(kept):,} rows were dropped{which}: {', '.join(counts)}."
    if kept.sum() < 3:
        raise InputError(
            f"{message if counts else ''} A fit needs at least 3 complete rows, and has {kept.sum()}.".strip()
        )
    if 2 * kept.sum() < measured.sum():
        raise InputError(
            f"{message} That is most of those with a response, so the map would rest on a part of the plots. Fill in "
            "or leave out that covariate. Or, to fit the rest all the same, remove those rows from the table."
        )
    expected = which and len(counts) == 1  # as co-kriging expects
    if (~kept).sum() > max(_FEW_DROPPED * len(kept), 2) and not expected:
        notes.doubt(f"{message} Check that this is meant.")
    elif counts:
        notes.note(message)
    return np.flatnonzero(kept)
