"""Text tables and spreadsheets, as people save them."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import pandas as pd

from geonngp._errors import InputError, Notes, listing, match_name
from geonngp._resources import require_memory
from geonngp.gis._numbers import convert_table

TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".tab", ".dat", ".xyz"}
SHEET_SUFFIXES = {".xlsx", ".xlsm"}
MAX_COLUMNS = 16_384

IsHeader = Callable[[list[str]], bool]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = "\t;,| "
_HEADER_LINES = 200  # how far down the header is looked for
_MEMORY_PER_BYTE = 25
_BATCH = 50_000


def tidy_name(name: object) -> str:
    return unicodedata.normalize("NFC", str(name)).strip(" \t\r\n\u00a0\u200b\ufeff")


def read_text_table(
    path: Path, is_header: IsHeader, encoding: str | None, decimal: str | None, notes: Notes
) -> pd.DataFrame:
    """The header is the first row that ``is_header`` accepts, and the separator the one that reveals it."""
    require_memory(
        _MEMORY_PER_BYTE * path.stat().st_size, f"Reading {path.name}", "Save it as GeoParquet, or split it."
    )
    text = _decode(path, encoding, notes).rstrip("\x1a")
    head = list(itertools.islice(io.StringIO(text, newline=""), _HEADER_LINES))
    found = [(_find_header(_rows(head, mark, path, strict=False), is_header), mark) for mark in _SEPARATORS]
    header, separator = min(found, key=lambda pair: (pair[0][0], pair[1] == " ", pair[0]))  # names may have spaces
    return _assemble(_rows(io.StringIO(text, newline=""), separator, path), header, path, decimal, notes)


def _decode(path: Path, encoding: str | None, notes: Notes) -> str:
    raw = path.read_bytes()
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:2000].count(0) > len(raw[:2000]) / 4:
        encoding = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(candidate)
            text.encode()  # some codecs let lone surrogates through
        except (UnicodeError, LookupError):
            continue
        if "\0" in text:
            break
        if candidate == "cp1252" and not encoding:
            _refuse_damaged_utf8(raw, path)
            notes.note(
                f"{path.name} is not UTF-8, so it was read as Windows-1252. Give encoding= for another code page."
            )
        return text
    raise InputError(
        f"{path.name} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. Save it as UTF-8, "
        "or give encoding=."
    )


def _refuse_damaged_utf8(raw: bytes, path: Path) -> None:
    """As Windows-1252, one stray byte would garble every accent in the file."""
    text = raw.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f]", text)) > 2 * text.count("\ufffd"):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(f"{path.name} is UTF-8 apart from a byte on line {line}. Correct that, or give encoding=.")


def _rows(lines: Iterable[str], separator: str, path: Path, strict: bool = True) -> Iterator[list[str]]:
    lines = (line.strip() for line in lines) if separator == " " else lines
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            # A quote that is never closed would silently swallow the rows below it.
            if strict and reader.line_num > start and _swallowed(row, separator):
                raise csv.Error("a quote is not closed")
            yield row
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"Line {start} of {path.name} cannot be read: {error}. Correct that line.") from error


def _swallowed(row: list[str], separator: str) -> bool:
    """Whether a cell's later lines look like rows of their own: two numbers, as coordinates would be."""
    later = [line.split(separator) for cell in row for line in cell.splitlines()[1:]]
    return any(sum(bool(re.fullmatch(r"\s*-?[0-9][0-9.,]*\s*", part)) for part in parts) > 1 for parts in later)


def _find_header(rows: Iterable[list[str]], is_header: IsHeader) -> tuple[int, int, int]:
    """A rank that is lowest for the best header: whether none is accepted, minus its width, and its position."""
    ranks = [
        (not is_header(names), -sum(bool(re.search(r"[^\W\d]", name)) for name in names), position)
        for position, names in enumerate([tidy_name(cell) for cell in row] for row in rows)
    ]
    accepted = [rank for rank in ranks if not rank[0]]
    return min(accepted or ranks[:20] or [(True, 0, 0)])


def read_sheet(path: Path, is_header: IsHeader, layer: str | None, decimal: str | None, notes: Notes) -> pd.DataFrame:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(part.file_size for part in archive.infolist())
        require_memory(5 * size, f"Reading {path.name}", "Save it as GeoParquet, or split it.")
        with warnings.catch_warnings(action="ignore"), path.open("rb") as handle:
            book = openpyxl.load_workbook(handle, read_only=True, data_only=True, keep_links=False)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # other programs often record a wrong size

            def rows(name: str) -> Iterator[list[str]]:
                return (["" if cell is None else str(cell) for cell in row] for row in sheets[name].values)

            ranks = {name: _find_header(itertools.islice(rows(name), _HEADER_LINES), is_header) for name in sheets}
            usable = [name for name, rank in ranks.items() if not rank[0]] or list(sheets)[:1]
            if layer is None and len(usable) > 1:
                raise InputError(f"{path.name} has points on the sheets {listing(usable)}. Choose one with layer=.")
            name = usable[0] if layer is None else match_name(layer, sheets, f"sheet in {path.name}")
            return _assemble(rows(name), ranks[name], path, decimal or ".", notes)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways, deep inside the XML reader
        raise InputError(
            f"{path.name} cannot be read as a workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _assemble(
    rows: Iterator[list[str]], header: tuple[int, int, int], path: Path, decimal: str | None, notes: Notes
) -> pd.DataFrame:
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
        parts.append(pd.DataFrame(batch, columns=range(width), dtype="string[pyarrow]"))
    if not parts:
        raise InputError(f"{path.name} has no rows below its header, {listing(names)}. Give one row per point.")
    table = pd.concat(parts, ignore_index=True)
    table.columns = pd.Index(_distinct(names))
    empty = [column for column, name in zip(table, names) if not name and (table[column] == "").all()]
    return convert_table(table.drop(columns=empty), decimal)


def _body(
    rows: Iterator[list[str]], names: list[str], first: int, path: Path, header_known: bool
) -> Iterator[list[str]]:
    width = len(names)
    for line, row in enumerate(rows, first):
        if not "".join(row).strip() or row == names:  # blank, or the header again where files were joined
            continue
        if len(row) > width and "".join(row[width:]).strip() and header_known:
            raise InputError(
                f"Line {line} of {path.name} has {len(row)} cells under a header of {width}. If numbers have decimal "
                "commas, separate the cells with semicolons; otherwise quote the text or name every column."
            )
        yield row if len(row) == width else (row + [""] * width)[:width]


def _distinct(names: list[str]) -> list[str]:
    """A repeated name is numbered in every place, so that neither column can be taken for the other."""
    counts = pd.Series(names).value_counts()
    return [name if name and counts[name] == 1 else f"{name} (column {k + 1})".strip() for k, name in enumerate(names)]
