"""Delimited text, in whatever encoding, with whatever separator, and perhaps compressed."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from geonngp._errors import InputError, Notes
from geonngp._resources import memory_limit, require_memory
from geonngp.gis.tables._assembly import HEADER_LINES, IsHeader, assemble, find_header

_SUFFIXES = {".csv", ".tsv", ".txt", ".tab", ".dat", ".xyz", ".xls"}
_COMPRESSED: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = "\t;,| "
_UNQUOTED = "\t|"  # files with these separators often quote nothing, so that a quote in a cell is just a letter
_MEMORY_PER_BYTE = 25
_PIECE = 2**24


def is_text_table(path: Path) -> bool:
    suffix = Path(path.stem).suffix if path.suffix.lower() in _COMPRESSED else path.suffix
    return suffix.lower() in _SUFFIXES or _zipped_table(path) is not None


def _zipped_table(path: Path) -> str | None:
    """The name of a zip's only file, if that is a table."""
    if path.suffix.lower() != ".zip" or not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    return names[0] if len(names) == 1 and Path(names[0]).suffix.lower() in _SUFFIXES else None


def read_text_table(
    path: Path, is_header: IsHeader, encoding: str | None, decimal: str | None, notes: Notes
) -> pd.DataFrame:
    """The header is the first row that ``is_header`` accepts, and the separator the one that reveals it."""
    lines = io.StringIO(_decode(_bytes(path), path, encoding, notes).rstrip("\x1a"), newline="").readlines()
    found = [(find_header(_rows(lines[:HEADER_LINES], mark, path), is_header), mark) for mark in _SEPARATORS]
    header, separator = min(found, key=lambda pair: (pair[0][0], pair[1] == " ", pair[0]))  # names may have spaces
    widths = [len(row) for row in _rows(lines[:HEADER_LINES], separator, path)][header[2] :]
    rows = _rows(lines, separator, path, width=[*widths, 1][0])
    return assemble(rows, header, path, decimal, notes, "string[pyarrow]")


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
            # Western words seldom have three accents in a row, but other scripts become just that.
            (notes.doubt if re.search(r"[^\x00-\x7f]{3}", text) else notes.note)(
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


def _rows(lines: list[str], separator: str, path: Path, width: int | None = None) -> Iterator[list[str]]:
    """Until the header's ``width`` is known, a fault only ends the rows."""
    position = start = 0

    def feed() -> Iterator[str]:
        nonlocal position
        while position < len(lines):
            position += 1
            yield lines[position - 1].strip() if separator == " " else lines[position - 1]

    reader = csv.reader(feed(), delimiter=separator, skipinitialspace=True)
    try:
        while (start := position) < len(lines):
            if width and separator in _UNQUOTED and _has_stray_quote(lines[start : start + 2], separator, width):
                position += 1
                yield lines[start].rstrip("\r\n").split(separator)
                continue
            row = next(reader)
            # A quote that is never closed would silently swallow the rows below it.
            if width and position > start + 1 and _swallowed(row, lines[start:position], separator, width):
                raise csv.Error("a quote is not closed")
            yield row
    except csv.Error as error:
        if width:
            raise InputError(f"Line {start + 1} of {path.name} cannot be read: {error}. Correct that line.") from error


def _has_stray_quote(lines: list[str], separator: str, width: int) -> bool:
    """Whether the first line is a whole row only if its quotes are letters, and the next does not continue it."""
    if '"' not in lines[0] or lines[0].count(separator) != width - 1:
        return False
    cells = next(csv.reader([lines[0].rstrip("\r\n") + "\n"], delimiter=separator, skipinitialspace=True))
    if cells[-1].endswith("\n"):  # the quote is still open
        return len(cells) < width or len(lines) < 2 or lines[1].count(separator) >= width - 1
    return len(cells) < width


def _swallowed(row: list[str], lines: list[str], separator: str, width: int) -> bool:
    """Whether a row's later lines look like rows of their own: they have two numbers, as coordinates would be."""
    later = [line for cell in row for line in cell.splitlines()[1:]]
    if all(line.count(separator) >= width - 1 for line in lines):
        later += lines[1:]
    number = re.compile(r"\s*-?[0-9][0-9.,]*\s*")
    return any(sum(bool(number.fullmatch(part)) for part in line.split(separator)) > 1 for line in later)
