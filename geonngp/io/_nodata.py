"""Codes for missing data that no file declares, such as -9999, or 255 among percentages."""

import numpy as np

from geonngp._types import Array

_NINES = [10.0**digits - last for digits in range(3, 10) for last in (1, 0.1, 0.01)]
# No measurement is one of these by chance, so a small gap to the other values is enough.
_SURE = [*(-code for code in _NINES), *_NINES[3:], -8888, -7777, -32768, -32767, 32767, 65535, -(2**31), 2**31 - 1]
_LIKELY = [-99, -99.9, -99.99, -888, -3000, *_NINES[:3], 8888, 254, 255]
_OF_BYTES = [-128, 127, 200, 250, 251, 252, 253]  # as in rasters of cover in percent
_HUGE = 1e19
_SURE_GAP, _LIKELY_GAP = 0.1, 1.0  # in spans of the ordinary values
_ALONE = 0.1  # of a code's size: with ordinary values this near, it is one of them


def is_sure_code(stored: Array) -> Array:
    return _among(stored, _SURE) | (np.abs(stored) > _HUGE)


def _among(stored: Array, codes: list[float]) -> Array:
    with np.errstate(over="ignore"):
        return np.isin(stored.astype(np.float32), np.array(codes, np.float32))


def undeclared_codes(
    stored: Array, span: tuple[float, float] | None = None, raster: bool = False, likely: bool = True
) -> Array:
    """Mark the usual codes, where they stand apart from the ordinary values, whose ``span`` may be known.

    Without ``likely``, only the codes that are sure count, since any other may be the number of a class.
    """
    sure = is_sure_code(stored)
    suspect = sure | _among(stored, (_LIKELY + _OF_BYTES * raster) * likely)
    if not suspect.any():
        return suspect
    ordinary = stored[~suspect & np.isfinite(stored)]
    if span is None and not (len(ordinary) and np.ptp(ordinary) > 0):
        return sure & ((stored < 0) | (len(ordinary) == 0))
    low, high = span or (ordinary.min(), ordinary.max())
    found = np.zeros(stored.shape, bool)
    for code in np.unique(stored[suspect]):
        gap, nearest = max(low - code, code - high), np.abs(ordinary - code).min(initial=np.inf)
        if abs(code) > _HUGE:
            apart = abs(code) > 1e6 * max(-low, high)
        elif is_sure_code(np.array(code)):
            apart = gap > _SURE_GAP * (high - low) or code < 0 <= low
        else:
            apart = gap > _LIKELY_GAP * (high - low) or (code < 0 <= low and code != -128)
            apart &= code not in (*_OF_BYTES, 254, 255) or (low >= -100 and high <= 100)
        found |= (stored == code) & bool(apart and nearest > _ALONE * abs(code))
    return found
