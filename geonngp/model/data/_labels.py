"""A response of classes: whether a call has one, and which classes its column holds."""

import re
import unicodedata
from collections.abc import Collection, Sequence

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes, find_name, listing, match_name
from geonngp._types import Array
from geonngp.io.tables._cells import Cells, holds_classes, is_text
from geonngp.model._options import Options
from geonngp.model.data._covariates import Covariates, Places
from geonngp.model.families._classes import OF_CLASSES
from geonngp.model.formula._classes import class_labels, numbers_first
from geonngp.model.formula._formula import parse_formulas

MOST_CLASSES = 50
_FEW_PLOTS = 2
_LEADING_NUMBER = re.compile(r"\s*([<>]?)=?\s*(-?\d+(?:\.\d+)?)")


def class_family(table: gpd.GeoDataFrame, options: Options, given: Collection[str]) -> str | None:
    """Return the family of a response that holds classes, and else None."""
    formula, *others = formulas = parse_formulas(options.formula)
    columns = [find_name(each.response_column or "", table.columns) for each in formulas]
    stated = options.family in OF_CLASSES or any(each.response_is_classes for each in formulas)
    texts = [name for name in columns if name is not None and _has_labels(table[name])]
    if not stated and not texts:
        return None
    if others or formula.response_column is None or formula.transform != "identity":
        raise InputError(
            f"{listing(texts) or 'The response'} holds classes, which are mapped alone and as they are. Write one "
            "formula with a bare column on its left, as 'soil ~ elev'."
        )
    if options.family in OF_CLASSES:
        return options.family
    if "family" in given:
        raise InputError(
            f"{formula.response_column!r} holds classes, which family={options.family!r} does not take. Leave family= "
            f"out, or for one class write the response as {formula.response_column} == 'its name'."
        )
    return "ordinal" if texts and getattr(table[texts[0]].dtype, "ordered", False) else "categorical"


def _has_labels(column: pd.Series) -> bool:
    """Tell whether a column holds classes other than yes and no, which are presences."""
    return holds_classes(column) and Cells(column).truth() is None and not column.dropna().isin([0, 1]).all()


def _key(label: str) -> str:
    return "".join(unicodedata.normalize("NFKC", label).casefold().split())


def written_classes(table: pd.DataFrame, name: str, notes: Notes) -> "pd.Series[str]":
    """Return each row's class as it is written, or a missing value."""
    column = table[match_name(name, table.columns.drop("geometry"), "column", "Add the plots' classes.")]
    if isinstance(column.dtype, pd.CategoricalDtype) and not is_text(column.cat.categories.to_series()):
        column = column.astype(float)
    places = Places(np.empty((len(table), 2)), None, pd.DataFrame({name: column, "geometry": None}))
    codes, found = pd.factorize(Covariates({}, {name}, None, {}).values([name], places, notes)[name])
    return pd.Series(np.array([*(found if is_text(column) else class_labels(found)), None], object)[codes], name=name)


def class_numbers(written: "pd.Series[str]", labels: Sequence[str]) -> Array:
    """Return each row's place among the labels: -1 for another class, and NaN for none."""
    (codes, found), places = pd.factorize(written), {_key(label): k for k, label in enumerate(labels)}
    places = {label: k for k, label in enumerate(class_labels(labels))} | places
    numbers = [places.get(_key(each), places.get(label, -1)) for each, label in zip(found, class_labels(found))]
    return np.array([*numbers, np.nan])[codes]


def find_classes(column: pd.Series, written: "pd.Series[str]", ordered: bool, notes: Notes) -> list[str]:
    """List the classes in their order, each under its commonest spelling."""
    counts = written.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    spelling, name = dict[str, str](), column.name
    for each in counts.index:
        spelling.setdefault(_key(str(each)), str(each))
    if merged := [each for each in counts.index if each not in spelling.values()]:
        notes.note(f"In {name!r}, {listing(merged)} count as the classes that differ from them only in case or spaces.")
    sizes = counts.groupby(lambda each: spelling[_key(each)]).sum()
    if len(sizes) < 2:
        what = f"only the class {listing(sizes.index)}" if len(sizes) else "no class"
        raise InputError(f"{name!r} has {what} in the complete rows, so there is nothing to map. Check the column.")
    if (sizes == 1).sum() > sizes.sum() / 2:
        raise InputError(
            f"{name!r} looks like a column of IDs or of measurements: it has {len(sizes):,} different values in "
            f"{sizes.sum():,} rows. Name the column of classes."
        )
    if len(sizes) > MOST_CLASSES:
        raise InputError(f"{name!r} has {len(sizes):,} classes, and the limit is {MOST_CLASSES}. Merge some of them.")
    return _in_order(column, list(sizes.index), ordered)


def _in_order(column: pd.Series, labels: list[str], ordered: bool) -> list[str]:
    if isinstance(column.dtype, pd.CategoricalDtype) and (column.dtype.ordered or not ordered):
        found = class_numbers(column.cat.categories.astype(str).to_series(), labels)
        return [labels[k] for k in dict.fromkeys([*found[found >= 0].astype(int), *range(len(labels))])]
    if not ordered:
        return sorted(labels, key=numbers_first)
    starts = {
        label: (float(own[2]), "< >".index(own[1] or " ")) for label in labels if (own := _LEADING_NUMBER.match(label))
    }
    if len(set(starts.values())) < len(labels):
        raise InputError(
            f"The order of the classes of {column.name!r} is not known. Give numbers, names that start with one, as "
            "'1 low' and '2 high', or an ordered pandas Categorical. Or use family='categorical'."
        )
    return sorted(labels, key=starts.__getitem__)


def note_rare_classes(labels: list[str], numbers: Array, notes: Notes) -> None:
    if rare := [label for label, count in zip(labels, np.bincount(numbers)) if count <= _FEW_PLOTS]:
        notes.note(
            f"The classes {listing(rare, MOST_CLASSES)} have only one or two plots each. They are kept, but are poorly "
            "known: their chances and areas are rough."
        )
