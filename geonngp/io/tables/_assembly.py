"""From rows of cells to a table: finding the header, and skipping what is not data."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from geonngp._errors import InputError, Notes, listing
from geonngp.io.tables._angles import ANGLE
from geonngp.io.tables._cells import Cells

MAX_COLUMNS = 16_384
HEADER_LINES = 200  # how far down the header is looked for
_BATCH = 50_000
_MOST_UNIT_ROWS, _ROWS_TO_JUDGE = 3, 200  # data loggers write a row of units and one of methods
_DATA = re.compile(r"[<>+−-]?[0-9][0-9.,\s]*(?:e[+-]?[0-9]+)?|(?:multi)?(?:point|polygon).*[0-9].*", re.IGNORECASE)
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)

IsHeader = Callable[[list[str]], bool]


def tidy_name(name: object) -> str:
    return unicodedata.normalize("NFC", str(name)).strip(" \t\r\n\u00a0\u200b\ufeff")


def find_header(rows: Iterable[list[Any]], is_header: IsHeader) -> tuple[int, int, int]:
    """Return a rank that is lowest for the best header: whether none is accepted, minus its width, and its position."""
    ranks = [
        (not is_header(names), -sum(bool(re.search(r"[^\W\d]", name)) for name in names), position)
        for position, names in enumerate([tidy_name(cell) for cell in row] for row in rows)
    ]
    accepted = [rank for rank in ranks if not rank[0]]
    return min(accepted or ranks[:20] or [(True, 0, 0)])


def assemble(
    rows: Iterator[list[Any]], header: tuple[int, int, int], path: Path, notes: Notes, dtype: Any
) -> pd.DataFrame:
    """Build the table below its header.

    ``dtype`` is that of the cells: text, or objects where some may be real numbers.
    """
    names = [tidy_name(cell) for cell in next(itertools.islice(rows, header[2], None), [])]
    if not any(names):
        raise InputError(f"{path.name} is empty. Give a table with a header row and one row per point.")
    if len(names) > MAX_COLUMNS:
        raise InputError(f"{path.name} has over {MAX_COLUMNS:,} columns. Keep only those that the model needs.")
    if header[2]:
        notes.note(f"The header of {path.name} was taken from line {header[2] + 1}; the lines above it were skipped.")
    width, parts = len(names), []
    kept = _body(rows, names, header[2] + 2, path, header_known=not header[0])
    while batch := list(itertools.islice(kept, _BATCH)):  # in batches, because Python's own strings are bulky
        parts.append(pd.DataFrame(batch, columns=range(width), dtype=dtype))
    if not parts:
        raise InputError(f"{path.name} has no rows below its header, {listing(names)}. Give one row per point.")
    table = pd.concat(parts, ignore_index=True)
    table.columns = pd.Index(_distinct(names))
    empty = [column for column, name in zip(table, names) if not name and (table[column] == "").all()]
    return _without_totals(_without_units(table.drop(columns=empty), path, notes), path, notes)


def _body(
    rows: Iterator[list[Any]], names: list[str], first: int, path: Path, header_known: bool
) -> Iterator[list[Any]]:
    width = len(names)
    for line, row in enumerate(rows, first):
        if not "".join(map(str, row)).strip() or row == names:  # blank, or the header again where files were joined
            continue
        if len(row) > width and "".join(map(str, row[width:])).strip() and header_known:
            raise InputError(
                f"Line {line} of {path.name} has {len(row)} cells under a header of {width}. If numbers have decimal "
                "commas, separate the cells with semicolons; otherwise quote the text or name every column."
            )
        yield row if len(row) == width else (row + [""] * width)[:width]


def _distinct(names: list[str]) -> list[str]:
    """Number a repeated name in every place, so that neither column can be taken for the other."""
    counts = pd.Series(names).value_counts()
    return [name if name and counts[name] == 1 else f"{name} (column {k + 1})".strip() for k, name in enumerate(names)]


def _without_units(table: pd.DataFrame, path: Path, notes: Notes) -> pd.DataFrame:
    """Drop a row of units, which has no number or place of its own, and words above columns of numbers."""
    for _ in range(_MOST_UNIT_ROWS):
        first = [str(cell).strip() for cell in table.iloc[0]]
        if len(table) < 2 or any(cell != "1" and (ANGLE.fullmatch(cell) or _DATA.fullmatch(cell)) for cell in first):
            break
        below = table.iloc[1:_ROWS_TO_JUDGE]
        words = Cells(pd.Series(first)).text.notna()
        if not any(
            word and cell != "1" and _holds_numbers(below[name]) for word, cell, name in zip(words, first, table)
        ):
            break
        notes.note(
            f"The row under the header of {path.name} was skipped as one of units: {listing(filter(None, first))}."
        )
        table = table.iloc[1:].reset_index(drop=True)
    return table


def _without_totals(table: pd.DataFrame, path: Path, notes: Notes) -> pd.DataFrame:
    """Drop a last row that sums up the others, though it may have coordinates like any plot's."""
    while len(table) > 1:
        label = next((str(cell).strip() for cell in table.iloc[-1] if str(cell).strip()), "")
        if not _TOTAL.fullmatch(label) or (table == label).to_numpy(bool).sum() > 1:
            break
        notes.note(f"The last row of {path.name}, {label!r}, was skipped as one that sums up the others.")
        table = table.iloc[:-1]
    return table


def _holds_numbers(column: pd.Series) -> bool:
    cells = Cells(column)
    return bool(cells.text.notna().any()) and not cells.are_classes()
