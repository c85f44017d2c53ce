"""Longitudes and latitudes in degrees, minutes and seconds, or with the letter of their hemisphere."""

import re

import numpy as np
import pandas as pd

from geonngp._errors import InputError
from geonngp._types import Array
from geonngp.io.tables._cells import clean_text, row_name

_PART = r"\d+(?:[.,]\d+)?"
ANGLE = re.compile(
    rf"""(?P<before>[NSEW])?\s*(?P<sign>[-−+])?\s*(?P<degrees>\d{{1,3}}(?:[.,]\d+)?)
    (?:(?:\s*(?:[°º˚:]|deg|d)\s*|[\s-]+)
        (?:(?P<minutes>{_PART})
            (?:\s*m\s*(?P<spelled>{_PART})\s*s|(?:\s*['′’´`:m]\s*|[\s-]+)(?:(?P<seconds>{_PART})\s*(?:["″”]|['′’´]{{2}})
            ?)?)?
        )?
    )?\s*(?P<after>[NSEW])?""",
    re.VERBOSE | re.IGNORECASE,
)


def looks_like_angles(column: pd.Series) -> bool:
    some = clean_text(column).dropna().head(1000)
    return any(ANGLE.fullmatch(cell) and re.search(r"[°º˚:NSEWnsewd]|^-?\d+[ -]\d\d?\b", cell) for cell in some)


def as_degrees(column: pd.Series, letters: str) -> Array:
    """Read angles. ``letters`` are those that this axis may have, the positive one first: ``"EW"`` or ``"NS"``."""
    text = clean_text(column)
    codes, cells = pd.factorize(text)
    values = np.full(len(cells) + 1, np.nan)
    for k, cell in enumerate(cells):
        try:
            values[k] = _degrees(cell, letters)
        except ValueError as error:
            where = row_name(column.index, int((codes == k).argmax()))
            raise InputError(f"The coordinate {column.name!r} is {cell[:40]!r} in {where}. {error}") from None
    return values[codes]


def _degrees(cell: str, letters: str) -> float:
    match = ANGLE.fullmatch(cell)
    if match is None or (match["before"] and match["after"]):
        raise ValueError("Write it as -15.0808 or as 15°4'50.8\"W, or empty the cell.")
    written = [part for part in (match["degrees"], match["minutes"], match["seconds"] or match["spelled"]) if part]
    parts = [float(part.replace(",", ".")) for part in written]
    letter = (match["before"] or match["after"] or "").upper()
    if max(parts[1:], default=0) > 60 or any(part % 1 for part in parts[:-1]):
        raise ValueError("Minutes and seconds go up to 60, and only the last part may have decimals. Correct it.")
    if letter not in letters:
        raise ValueError("That letter belongs to the other axis: exchange the columns, or name them with x= and y=.")
    negative = match["sign"] in ("-", "−")
    if negative and letter == letters[0]:
        raise ValueError("Its sign and its letter disagree. Keep one of them.")
    size = sum(part / 60**k for k, part in enumerate(parts))
    return -size if negative or letter == letters[1] else size
