"""Which columns of X the names in varying= mean."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from geonngp._errors import InputError, match_name
from geonngp.design._formula import INTERCEPT, Formula

MAX_VARYING = 8


def varying_columns(formulas: Sequence[Formula], varying: Any) -> list[int]:
    """A term's name means that term of every outcome that has it, and a column's name all the terms made from it."""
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
