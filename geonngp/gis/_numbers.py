"""Numbers that arrive as text: missing values, decimal commas, thousands separators and stray words."""

import numpy as np
import pandas as pd

from geonngp._errors import InputError
from geonngp._types import Array

_MISSING = ["", "na", "n/a", "#n/a", "n.a.", "nan", "null", "<na>", "<null>", "-", "--", "–", "—", ".", "?"]
_MISSING_NUMBERS = ["none", "missing", "nd", "n.d.", "nodata", "#div/0!", "#value!", "#num!"]  # but may be classes
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "t": 1.0, "f": 0.0}
_SPACES = "[ \u00a0\u202f\u2009'’]"


def _pattern(mark: str) -> str:
    group = "," if mark == "." else r"\."
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:{group}[0-9]{{3}})+|(?:{_SPACES}[0-9]{{3}})+)"
    return rf"[+-]?(?:(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)"


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def row_name(index: pd.Index, position: int) -> str:
    """A row as a message names it: counted from 1 below the header, and by its index label."""
    return f"row {position + 1} (index {index[position]})"


def is_text(column: pd.Series) -> bool:
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype)


def clean_text(column: pd.Series) -> pd.Series:
    """Trimmed text, with the usual words for a missing value made missing."""
    text = column.astype(object).astype("string[pyarrow]").str.strip(" \t\r\n\u00a0\u200b\ufeff")
    return text.mask(text.str.lower().isin(_MISSING))


class Cells:
    """One column of text, read under each decimal mark."""

    def __init__(self, column: pd.Series) -> None:
        self.text = clean_text(column)
        folded = self.text.str.lower().str.replace("−", "-")
        self._folded = folded.mask(folded.isin(_MISSING_NUMBERS))
        self._present = self._folded.notna().to_numpy()
        self._fits = {
            mark: self._folded.str.fullmatch(p).to_numpy(bool, na_value=False) for mark, p in _PATTERNS.items()
        }

    def marks(self) -> set[str]:
        """The decimal marks under which every cell is a number."""
        return {mark for mark, fits in self._fits.items() if fits.sum() == self._present.sum()}

    def mostly_numbers(self) -> bool:
        return bool((self._fits["."] | self._fits[","]).sum() >= 0.5 * self._present.sum())

    def ambiguous(self) -> Array:
        """The cells, such as 1,234, that the two marks read differently."""
        return self._fits["."] & self._fits[","] & self._folded.str.contains("[.,]").to_numpy(bool, na_value=False)

    def padded_with_zeros(self) -> bool:
        return bool(self._folded.str.fullmatch("0[0-9]+").any())

    def values(self, mark: str) -> Array:
        text = self._folded.str.replace(_SPACES + ("|," if mark == "." else r"|\."), "", regex=True)
        return text.str.replace(",", ".").to_numpy(object, na_value="nan").astype(float)

    def truth(self) -> Array | None:
        if not self._present.any() or not self._folded.dropna().isin(list(_TRUTH)).all():
            return None
        return self._folded.map(_TRUTH).to_numpy(float, na_value=np.nan)

    def first_stray(self) -> int:
        fits = max(self._fits.values(), key=np.sum)
        return int(np.argmax(self._present & ~fits))


def convert_table(table: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    """Columns of text that hold only numbers become numbers. A doubtful one stays text, and is an error if used."""
    columns = {name: Cells(table[name]) for name in table if is_text(table[name])}
    certain = {mark for cells in columns.values() if len(cells.marks()) == 1 for mark in cells.marks()}
    table = table.copy()
    for name, cells in columns.items():
        marks, mark = cells.marks(), None
        if decimal in marks or len(marks) == 1:
            mark = decimal if decimal in marks else marks.pop()
        elif marks:
            written = set("".join(cells.text[cells.ambiguous()].str.replace("[^.,]", "", regex=True).unique()))
            # Other columns settle 1,234. Among decimal commas, 1.234 could still be either.
            if not written or certain == {"."} or (written == {"."} and not certain):
                mark = "."
            elif written == certain:
                mark = ","
            else:
                table.attrs["ambiguous"] = [*table.attrs.get("ambiguous", []), name]
        keep_text = mark is None or cells.padded_with_zeros()
        table[name] = cells.text if keep_text else _narrowed(cells.values(str(mark)))
    return table


def _narrowed(values: Array) -> Array:
    return values.astype(np.int64) if (np.abs(values) < 2**53).all() and (values % 1 == 0).all() else values


def as_numbers(column: pd.Series) -> Array:
    """A column as floats, or an error that names the first row that is not a number."""
    if not is_text(column):
        if column.dtype.kind not in "biuf":
            raise InputError(f"The column {column.name!r} holds {column.dtype}, not numbers. Convert it to numbers.")
        return column.to_numpy(float, na_value=np.nan)
    cells = Cells(column)
    marks, truth = cells.marks(), cells.truth()
    if truth is not None:
        return truth
    if not marks:
        row = cells.first_stray()
        raise InputError(
            f"The column {column.name!r} should hold numbers, but {row_name(column.index, row)} has "
            f"{cells.text.iloc[row][:40]!r}. Correct or empty that cell, "
            f"or write C({column.name}) if these are classes."
        )
    doubtful = cells.ambiguous() & (len(marks) == 2)
    if column.name not in column.attrs.get("ambiguous", []):
        doubtful &= cells.text.str.contains(",").to_numpy(bool, na_value=False)
    if doubtful.any():
        row = int(doubtful.argmax())
        raise InputError(
            f"In the column {column.name!r}, {cells.text.iloc[row]!r} in {row_name(column.index, row)} may have a "
            "decimal mark or a thousands separator. Say which the decimal mark is, with decimal='.' or decimal=','."
        )
    return cells.values("." if "." in marks else ",")
