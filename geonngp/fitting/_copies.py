"""Rows that were entered twice.

If every repeated measurement agrees to the last digit, the likelihood grows without bound as the nugget goes to zero,
and there is no posterior. Where some repeats differ, ties are chance and do no harm.
"""

import numpy as np

from geonngp._errors import Notes
from geonngp._types import Array
from geonngp.design._checks import RowNamer
from geonngp.design._dataset import Dataset
from geonngp.fitting._sites import with_along
from geonngp.model.observations import Family
from geonngp.model.observations._counts import Counts
from geonngp.process._search import unique_rows


def without_copies(data: Dataset, site: Array, family: type[Family], namer: RowNamer, notes: Notes) -> Dataset:
    """Keep one of each set of identical rows, for each outcome whose repeated rows are all identical."""
    rows, copies = data.rows, np.zeros(len(data.points), bool)
    if issubclass(family, Counts) or not data.design.varying or site.max() + 1 == len(site):
        return data
    exact = (rows.censoring == 0) & (rows.error_variance == 0) & (family.additive | (rows.response != 0))
    settings = np.column_stack([with_along(site, data.along), rows.period, rows.offset, rows.groups, rows.fixed])
    for outcome in np.unique(rows.outcome[exact]):
        own = np.flatnonzero(exact & (rows.outcome == outcome))
        _, first, number = unique_rows(settings[own])
        if (rows.response[own] == rows.response[own[first]][number]).all():
            copies[np.delete(own, first)] = True
    if not copies.any():
        return data
    notes.note(f"{copies.sum():,} rows, first {namer(copies)}, are exact copies of others, and were left out.")
    kept = ~copies
    return data._replace(
        points=data.points[kept],
        rows=rows.take(kept),
        positions=data.positions[kept],
        values={name: each[kept] for name, each in data.values.items()},
        along=None if data.along is None else data.along[kept],
    )
