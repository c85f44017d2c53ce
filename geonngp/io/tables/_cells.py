"""What a cell of text means. One rule sorts every cell, whatever the file and whatever the column is used for.

A cell is missing, a number (perhaps with a unit), a detection limit, or a word. A column is one of numbers if at least
half of its cells are numbers or limits, and else one of classes.
"""

import numbers
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from geonngp._errors import InputError, Notes, listing
from geonngp._types import Array

_MISSING = ["", "na", "n/a", "#n/a", "n.a.", "nan", "null", "<na>", "<null>", "-", "--", "–", "—", ".", "?"]
# Among numbers these are missing too, but among words they may be classes.
_MISSING_NUMBERS = ["missing", "nodata", "no data", "#div/0!", "#value!", "#num!"]
_MISSING_OR_LOW = ["nd", "n.d.", "n.d", "n/d", "none"]  # "no data" or "not detected"; nothing known, or nothing there
BELOW_DETECTION = (
    r"<?\s*(?:b\.?d\.?l?\.?|bql|blq|m?dl|lo[dqr]|rl|n\.?n\.?|n[./]?d\.?|tr\.?|trace|no[nt][ -]?detect(?:ed)?|below .*)"
)
NUMBERED = r"[0-9]+[.,][0-9]*[1-9]0+"  # as a label, 1.10 is not 1.1
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "t": 1.0, "f": 0.0}
_SPACES = "[ \u00a0\u202f\u2009'’]"
_UNITS = r"%|‰|°\s?[cf]?|ppm|ppb|(?:[mckµuμ]?[mg]|ft|ha|lb|ml|t/ha)[23²³]?(?:/\w+)?|[$€£]"
_PARTS = (
    r"^(?P<limit>[<>]=?|[≤≥])?\s*(?P<currency>[$€£])?\s*(?P<number>[+-]?[0-9.,](?:[0-9.,'’ ]*[0-9])?)"
    r"\s*(?P<unit>[^\s0-9.,–-].*)?$"
)
_FEW_CLASSES = 12  # so many whole numbers with one unknown word, as in "3 north", are more likely classes


def _pattern(mark: str) -> str:
    group = "," if mark == "." else r"\."
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:{group}[0-9]{{3}})+|(?:{_SPACES}[0-9]{{3}})+)"
    return rf"[+-]?(?:(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)"


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def row_name(index: pd.Index, position: int) -> str:
    """Name a row for a message: counted from 1 below the header, and by its index label."""
    return f"row {position + 1} (index {index[position]})"


def row_names(index: pd.Index, rows: Array, most: int = 5) -> str:
    """Name the first few of the marked rows, and count the others."""
    named = ", ".join(row_name(index, int(row)) for row in np.flatnonzero(rows)[:most])
    return named + (f" and {rows.sum() - most:,} more" if rows.sum() > most else "")


def name_key(name: str) -> str:
    """Strip a name of case, punctuation and any unit: 'Longitude (deg)' is 'longitude'."""
    return re.sub(r"[\W_]", "", re.sub(r"\s*[(\[](?!column)[^()\[\]]*[)\]]$|_(dd|deg|m)$", "", name.casefold()))


def is_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        kind = column.dtype.pyarrow_dtype
        return pa.types.is_dictionary(kind) or pa.types.is_null(kind) or column.dtype.type is str
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype)


def clean_text(column: pd.Series) -> pd.Series:
    """Return trimmed text, with the usual words for a missing value made missing."""
    text = column.astype(object).astype("string[pyarrow]").str.strip(" \t\r\n\u00a0\u200b\ufeff")
    return text.mask(text.str.lower().isin(_MISSING))


class Cells:
    """One column of text, read under each decimal mark.

    Cells that hold real numbers, as in a sheet, stay as they are.
    """

    def __init__(self, column: pd.Series) -> None:
        self.name, self.text = column.name, clean_text(column)
        self._native = _native_numbers(column)
        folded = self.text.str.lower().str.replace("−", "-")
        self.maybe_low = _true(folded.isin(_MISSING_OR_LOW))
        self._folded = folded.mask(folded.isin(_MISSING_NUMBERS) | self.maybe_low)
        self._present = self._folded.notna().to_numpy()
        self._fits = self._fitting()
        self.limits = np.full(len(column), "", object)  # "<" or ">" where a cell gives one
        self.unit, self._units = "", np.zeros(len(column), bool)
        if not self.marks():
            self._strip_decorations()

    def _fitting(self) -> dict[str, Array]:
        return {
            mark: _true(self._folded.str.fullmatch(pattern)) | ~np.isnan(self._native)
            for mark, pattern in _PATTERNS.items()
        }

    @property
    def _numeric(self) -> Array:
        return self._fits["."] | self._fits[","]

    def _strip_decorations(self) -> None:
        """Take the signs of limits, and a unit that the whole column shares, off the numbers."""
        others = np.flatnonzero(self._present & ~self._numeric & _true(self._folded.str.match(r"[<>≤≥$€£+0-9.,-]")))
        if not len(others):
            return
        codes, distinct = pd.factorize(self._folded.iloc[others])
        parts = (
            pd.Series(distinct, dtype="string")
            .str.replace(_SPACES, " ", regex=True)
            .str.extract(_PARTS)
            .fillna("")
            .iloc[codes]
        )
        bare, signs = parts["number"].to_numpy(object), parts["limit"].to_numpy(object)
        units = parts["currency"] + parts["unit"]
        known, found = _true(units.str.fullmatch(_UNITS)), set(units.unique()) - {""}
        plain = self._folded[self._numeric]
        shared = len(found) == 1 and plain.str.fullmatch("[0.,]+").all()  # zero is the same in every unit
        if shared and (known.any() or len(distinct) > _FEW_CLASSES or parts["number"].str.contains("[.,]").any()):
            self.unit = found.pop()
        usable = (bare != "") & _true(units.isin(["", self.unit]))
        self._units[others] = known
        if not (self._numeric.any() or (usable & (signs == "")).any()) and len({sign[:1] for sign in signs}) > 1:
            return  # as in "<5" and ">=5", which are classes
        if self._folded.iloc[others].str.fullmatch(r"[0-9.,]+\s*(?:-|–|to)\s*[0-9.,]+.*").any():
            return  # likewise beside "5-10"
        self._folded = self._folded.copy()
        self._folded.iloc[others[usable]] = bare[usable]
        self.limits[others[usable]] = [{"≤": "<", "≥": ">"}.get(sign, sign[:1]) for sign in signs[usable]]
        self._fits = self._fitting()

    def marks(self) -> set[str]:
        """Return the decimal marks under which every cell is a number."""
        return {mark for mark, fits in self._fits.items() if fits.sum() == self._present.sum()}

    def are_plain(self) -> bool:
        """Tell whether the numbers alone lose nothing of what was written."""
        labels = self._folded.str.fullmatch("0[0-9]+|[0-9]{16,}").any() or self._are_numbered()
        return not (self.unit or self.limits.any() or self.maybe_low.any() or labels)

    def _are_numbered(self) -> bool:
        """Tell whether the cells count 1.1, 1.2, ... 1.10. Measurements with two decimals would also have 1.05."""
        if not self._folded.str.fullmatch(NUMBERED).any():
            return False
        distinct = self._folded.dropna().drop_duplicates()
        counting = distinct.str.fullmatch("[0-9]+[.,][1-9][0-9]*").all()
        return bool(counting and distinct.str.rstrip("0").duplicated().any())

    def are_classes(self) -> bool:
        below = _true(self._folded.str.fullmatch(BELOW_DETECTION)) & self._numeric.any()
        return bool((self._numeric | self._units | below).sum() < 0.5 * self._present.sum()) and self.truth() is None

    def ambiguous(self) -> Array:
        """Return the cells, such as 1,234, that the two marks read differently."""
        return self._fits["."] & self._fits[","] & _true(self._folded.str.contains("[.,]")) & np.isnan(self._native)

    def written_marks(self) -> set[str]:
        return set("".join(self._folded[self.ambiguous()].str.replace("[^.,]", "", regex=True).unique()))

    def text_for(self, mark: str) -> pd.Series:
        """Return the text, with real numbers written so that this decimal mark reads them as they are."""
        return self.text.mask(~np.isnan(self._native), self.text.str.replace(".", ",")) if mark == "," else self.text

    def values(self, mark: str) -> Array:
        text = self._folded.mask(~np.isnan(self._native))
        text = text.str.replace(_SPACES + ("|," if mark == "." else r"|\."), "", regex=True).str.replace(",", ".")
        return np.where(np.isnan(self._native), text.to_numpy(object, na_value="nan").astype(float), self._native)

    def truth(self) -> Array | None:
        if not self._present.any() or not self._folded.dropna().isin(list(_TRUTH)).all():
            return None
        return self._folded.map(_TRUTH).to_numpy(float, na_value=np.nan)

    def first(self, rows: Array) -> str:
        """Name the first of these cells, for a message."""
        row = int(rows.argmax())
        return f"{row_name(self.text.index, row)} has {self.text.iloc[row][:40]!r}"

    def fault(self, classes_allowed: bool) -> InputError:
        """Explain why a column is not all numbers."""
        stray = self._present & (~max(self._fits.values(), key=np.sum) | (self.limits != ""))
        row, remedy = int(stray.argmax()), "Correct or empty that cell"
        if self.limits[row] or _true(self._folded.str.fullmatch(BELOW_DETECTION))[row]:
            remedy = "That looks like a detection limit. Write it as <0.5 in a response, and elsewhere put a number"
        elif self._units[row]:
            remedy = "Write every number in one unit, without the unit"
        classes = f", or write C({self.name}) if these are classes" if classes_allowed else ""
        found = self.first(stray)
        if stray.sum() > 1:
            found += f", and in all {stray.sum():,} cells have {listing(self.text[stray].unique())}"
            remedy = remedy.replace("that cell", "those cells")
        return InputError(f"The column {self.name!r} should hold numbers, but {found}. {remedy}{classes}.")


def _true(flags: pd.Series) -> Array:
    return flags.to_numpy(bool, na_value=False)


def _native_numbers(column: pd.Series) -> Array:
    if column.dtype != object or pd.api.types.infer_dtype(column) == "string":
        return np.full(len(column), np.nan)
    return np.array([c if isinstance(c, numbers.Real) and not isinstance(c, bool) else np.nan for c in column], float)


def holds_classes(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or (is_text(column) and Cells(column).are_classes())


def convert_table(table: pd.DataFrame, decimal: str | None, labels: Collection[str] = ()) -> pd.DataFrame:
    """Make numbers of the text columns that hold only plain numbers, unless they are known to be ``labels``.

    Any other stays text until it is used, and ``attrs["marks"]`` keeps the decimal mark that was found for it.
    """
    columns = {name: Cells(table[name]) for name in table if is_text(table[name])}
    certain = {mark for cells in columns.values() if len(cells.marks()) == 1 for mark in cells.marks()}
    table, marks = table.copy(), dict[Any, str]()
    for name, cells in columns.items():
        mark = _decimal_mark(cells, decimal, certain)
        if mark and cells.are_plain() and name not in labels:
            table[name] = _narrowed(cells.values(mark))
        else:
            table[name] = cells.text_for(mark)
            marks |= {name: mark} if cells.marks() else {}
    table.attrs["marks"] = marks
    return table


def _decimal_mark(cells: Cells, decimal: str | None, certain: set[str]) -> str:
    """Return the decimal mark, or nothing if the cells are not all numbers or are ambiguous."""
    marks = cells.marks()
    if decimal in marks or len(marks) < 2:
        return str(decimal) if decimal in marks else "".join(marks)
    written = cells.written_marks()
    # Other columns settle 1,234. Among decimal commas, 1.234 could still be either.
    if not written or certain == {"."} or (written == {"."} and not certain):
        return "."
    return "," if written == certain else ""


def _narrowed(values: Array) -> Array:
    return values.astype(np.int64) if (np.abs(values) < 2**53).all() and (values % 1 == 0).all() else values


def as_numbers(column: pd.Series, notes: Notes | None = None, classes_allowed: bool = True) -> Array:
    """Read a column as floats, or raise an error that names the first row that is not a number."""
    values, limits = as_numbers_or_limits(column, notes, classes_allowed)
    if limits.any():
        raise Cells(column).fault(classes_allowed)
    return values


def as_numbers_or_limits(column: pd.Series, notes: Notes | None, classes_allowed: bool) -> tuple[Array, Array]:
    """Return the numbers, and -1 where one is only a limit that the value lies below, or 1 where it lies above."""
    notes, exact = Notes() if notes is None else notes, np.zeros(len(column))
    if not is_text(column):
        if column.dtype.kind not in "biuf":
            raise InputError(f"The column {column.name!r} holds {column.dtype}, not numbers. Convert it to numbers.")
        return column.to_numpy(float, na_value=np.nan), exact
    cells = Cells(column)
    if (truth := cells.truth()) is not None:
        return truth, exact
    if not cells.marks():
        raise cells.fault(classes_allowed)
    mark = column.attrs.get("marks", {}).get(column.name)
    if mark not in cells.marks():
        mark = _decimal_mark(cells, None, set() if mark is None else {".", ","})
    if not mark:
        row = int(cells.ambiguous().argmax())
        raise InputError(
            f"In the column {column.name!r}, {cells.text.iloc[row]!r} in {row_name(column.index, row)} may have a "
            "decimal mark or a thousands separator. Say which the decimal mark is, with decimal='.' or decimal=','."
        )
    if cells.maybe_low.any():
        notes.note(
            f"In the column {column.name!r}, {cells.maybe_low.sum():,} cells were taken as missing: "
            f"{cells.first(cells.maybe_low)}."
        )
    if cells.unit:
        notes.note(f"The column {column.name!r} was read as numbers, without their unit {cells.unit!r}.")
    return cells.values(mark), np.select([cells.limits == ">", cells.limits == "<"], [1.0, -1.0])
