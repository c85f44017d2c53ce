"""Which band of a raster serves a period, a date or a depth."""

import calendar
import re

import numpy as np

from geonngp._errors import InputError, listing
from geonngp.design.axes._along import Along
from geonngp.design.axes._periods import Periods
from geonngp.gis._rasters import RasterReader
from geonngp.gis.tables._dates import dates_in_labels

_LATE_FEBRUARY = re.compile(r"(\d{4})-02-(29|30)")


def band_for(reader: RasterReader, axis: Periods | Along, key: float) -> int:
    """Return the band whose CF bounds hold this period or value. Without bounds, the labels decide."""
    labels = _real_dates({k: reader.source.bands[k].label for k in reader.data_bands})
    bounds = np.array([reader.source.bands[k].bounds or (np.nan, np.nan) for k in labels])
    wanted = axis.interval(key, dated=dates_in_labels(list(labels.values())[:2]) is not None)
    if wanted is not None and np.isfinite(bounds).all():
        middle, (starts, ends) = np.mean(wanted), bounds.T
        holds = (starts <= middle) & ((middle < ends) | ((middle == ends) & (ends == ends.max())))
        holds &= ends - starts >= 0.9 * np.ptp(wanted)  # a day's band does not stand for its month
        band = int(holds.argmax()) if holds.sum() == 1 else None
    else:
        band = axis.band(list(labels.values()), key)  # type: ignore[arg-type]
    if band is None:
        labelled = f"labelled {listing(labels.values())}" if any(labels.values()) else "unlabelled"
        what, remedy = axis.no_band(key)  # type: ignore[arg-type]
        raise InputError(
            f"The raster for {reader.name!r} has no band for {what}, or has several. Its {len(labels)} bands are "
            f"{labelled}. {remedy} To use one throughout, give gn.Raster(path, band=)."
        )
    return list(labels)[band]


def _real_dates(labels: dict[int, str]) -> dict[int, str]:
    """Move a climate model's 30 February to the month's last day, or leave it out if that has a band."""
    found, taken = {}, set(labels.values())
    for band, label in labels.items():
        if (late := _LATE_FEBRUARY.match(label)) and int(late[2]) > (last := 28 + calendar.isleap(int(late[1]))):
            label = f"{late[1]}-02-{last}{label[late.end() :]}"
            if label in taken:
                continue
        found[band] = label
    return found
