"""Spreadsheets. A cell that holds a number stays that number, whatever the decimal mark of those that hold text."""

import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from geonngp._errors import InputError, Notes, listing, match_name
from geonngp._resources import require_memory
from geonngp.io.tables._assembly import HEADER_LINES, IsHeader, assemble, find_header

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MEMORY_PER_BYTE = 5

Sheets = dict[str, Callable[[], Iterator[list[Any]]]]


def is_workbook(path: Path) -> bool:
    """Tell whether a file is a workbook, since many programs give the name .xls to plain text."""
    if path.suffix.lower() != ".xls":
        return path.suffix.lower() in (".xlsx", ".xlsm")
    with path.open("rb") as handle:
        return handle.read(4) in (_ZIP, _COMPOUND_FILE)


def read_sheet(path: Path, is_header: IsHeader, layer: str | None, notes: Notes) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as handle:
            sheets = _xls_sheets(handle) if handle.read(4) == _COMPOUND_FILE else _xlsx_sheets(handle, path)
            ranks = {
                name: find_header(itertools.islice(rows(), HEADER_LINES), is_header) for name, rows in sheets.items()
            }
            usable = [name for name, rank in ranks.items() if not rank[0]] or list(sheets)[:1]
            if layer is None and len(usable) > 1:
                raise InputError(f"{path.name} has points on the sheets {listing(usable)}. Choose one with layer=.")
            name = usable[0] if layer is None else match_name(layer, sheets, f"sheet in {path.name}")
            return assemble(sheets[name](), ranks[name], path, notes, object)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways, deep inside its reader
        raise InputError(
            f"{path.name} cannot be read as a workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return int(value) if value % 1 == 0 and abs(value) < 2**53 else value
    return "" if value is None else str(value)


def _xlsx_sheets(handle: BinaryIO, path: Path) -> Sheets:
    import openpyxl

    with zipfile.ZipFile(handle) as archive:
        size = sum(part.file_size for part in archive.infolist())
    require_memory(_MEMORY_PER_BYTE * size, f"Reading {path.name}", "Save it as GeoParquet, or split it.")

    def rows(sheet: Any) -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # other programs often record a wrong size
        return ([_cell(value) for value in row] for row in sheet.values)

    book = openpyxl.load_workbook(handle, read_only=True, data_only=True, keep_links=False)
    return {sheet.title: partial(rows, sheet) for sheet in book.worksheets}


def _xls_sheets(handle: BinaryIO) -> Sheets:
    import xlrd

    handle.seek(0)
    book = xlrd.open_workbook(file_contents=handle.read(), logfile=io.StringIO())

    def value(cell: Any) -> datetime.datetime | bool | float | str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterator[list[Any]]:
        return ([_cell(value(cell)) for cell in row] for row in sheet.get_rows())

    return {sheet.name: partial(rows, sheet) for sheet in book.sheets()}
