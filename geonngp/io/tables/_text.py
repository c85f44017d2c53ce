"""Delimited text, in whatever encoding, with whatever separator, and perhaps compressed."""

import bz2
import csv
import gzip
import io
import itertools
import json
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pandas as pd
from bs4.dammit import UnicodeDammit

from geonngp._errors import InputError, Notes
from geonngp._resources import memory_limit, require_memory
from geonngp.io.tables._assembly import HEADER_LINES, IsHeader, assemble, find_header

_SUFFIXES = {".csv", ".tsv", ".txt", ".tab", ".dat", ".xyz", ".xls"}
_COMPRESSED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_SEPARATORS = "\t;,| "
_UNQUOTED = "\t|"  # files with these separators often quote nothing, so that a quote in a cell is just a letter
_NUMBER = re.compile(r"\s*-?[0-9][0-9.,]*\s*")
_MEMORY_PER_BYTE = 25
_PIECE = 2**24


def is_text_table(path: Path) -> bool:
    suffix = Path(path.stem).suffix if path.suffix.lower() in _COMPRESSED else path.suffix
    return suffix.lower() in _SUFFIXES or _zipped_table(path) is not None


def _zipped_table(path: Path) -> str | None:
    """Return the name of a zip's only file, if that is a table."""
    if path.suffix.lower() != ".zip" or not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    return names[0] if len(names) == 1 and Path(names[0]).suffix.lower() in _SUFFIXES else None


def read_text_table(path: Path, is_header: IsHeader, encoding: str | None, notes: Notes) -> pd.DataFrame:
    """Read the cells as text. The header is the first row that ``is_header`` accepts, under any separator."""
    lines = io.StringIO(_decode(_bytes(path), path, encoding, notes).rstrip("\x1a"), newline="").readlines()
    try:
        found = [(find_header(_rows(lines[:HEADER_LINES], mark), is_header), mark) for mark in _SEPARATORS]
        header, separator = min(found, key=lambda pair: (pair[0][0], pair[1] == " ", pair[0]))  # names may have spaces
        stray = _stray_quote(lines, separator, header[2])
        if stray and separator not in _UNQUOTED:
            raise InputError(f"Line {stray} of {path.name} has a quote that is not closed. Correct that line.")
        rows = _rows(lines, separator, csv.QUOTE_NONE if stray else csv.QUOTE_MINIMAL)
        return assemble(rows, header, path, notes, "string[pyarrow]")
    except csv.Error as error:
        raise InputError(f"{path.name} cannot be read: {error}. Save it again as CSV.") from error


def _bytes(path: Path) -> bytes:
    member, most, raw = _zipped_table(path), memory_limit() / _MEMORY_PER_BYTE, bytearray()
    size = path.stat().st_size
    try:
        with (
            zipfile.Path(path, member).open("rb")
            if member
            else _COMPRESSED.get(path.suffix.lower(), open)(path, "rb") as handle
        ):
            while max(size, len(raw)) <= most and (piece := handle.read(_PIECE)):
                raw += piece
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile, RuntimeError) as error:
        raise InputError(f"{path.name} cannot be unpacked: {error}. Get a whole copy, or unpack it first.") from error
    require_memory(
        _MEMORY_PER_BYTE * max(size, len(raw)), f"Reading {path.name}", "Save it as GeoParquet, or split it."
    )
    return bytes(raw)


def _decode(raw: bytes, path: Path, encoding: str | None, notes: Notes) -> str:
    allowed = [encoding.lower()] if encoding else [json.detect_encoding(raw), "windows-1252"]  # a form of Unicode first
    found = UnicodeDammit(raw, user_encodings=allowed)
    text, used = found.unicode_markup or "", found.original_encoding
    if raw and (
        used not in [*allowed, found.detector.sniffed_encoding] or found.contains_replacement_characters or "\0" in text
    ):
        raise InputError(
            f"{path.name} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. Save it as UTF-8, "
            "or give encoding=."
        )
    if used == "windows-1252" and not encoding:
        notes.note(f"{path.name} is not UTF-8, so it was read as Windows-1252. Give encoding= for another code page.")
    return text


def _rows(lines: list[str], separator: str, quoting: Any = csv.QUOTE_MINIMAL) -> Any:
    trimmed = map(str.strip, lines) if separator == " " else lines
    return csv.reader(trimmed, delimiter=separator, quoting=quoting, skipinitialspace=True)


def _stray_quote(lines: list[str], separator: str, header: int) -> int | None:
    """Return the first line at which an open quote would swallow cells, or rows with coordinates of their own."""
    if not any('"' in line for line in lines):
        return None
    reader = _rows(lines, separator)
    width = len(next(itertools.islice(reader, header, None), []))
    start = reader.line_num
    try:
        for row in reader:
            if broken := [cell for cell in row if "\n" in cell or "\r" in cell]:
                later = [line for cell in broken for line in cell.splitlines()[1:]]
                if all(line.count(separator) >= width - 1 for line in lines[start : reader.line_num]):
                    later += lines[start + 1 : reader.line_num]
                numbers = (sum(bool(_NUMBER.fullmatch(part)) for part in line.split(separator)) for line in later)
                if len(row) < width or any(count > 1 for count in numbers):
                    return start + 1
            elif len(row) < width == lines[start].count(separator) + 1 and separator in _UNQUOTED:
                return start + 1
            start = reader.line_num
    except csv.Error:  # the quote has swallowed more than a cell may hold
        return start + 1
    return None
