"""Whether a raster holds the same quantity as the values that a model is fitted on."""

import numpy as np
import pandas as pd

from geonngp._errors import listing
from geonngp._types import Array
from geonngp.model.formula._classes import class_labels, level_codes, levels_of

# In standard deviations of the values. A plot's own measurement may scatter about its pixel's, but no more than this.
_MOST_SCATTER, _MOST_SHIFT, _MOST_STRETCH = 0.6, 0.2, 1.33
_ERRORS = 3.0  # standard errors, by which a shift must be clear
_FAR = 3.0  # spans of the fitted values
_IN_STEP, _OTHER_UNIT = 0.95, 2.5  # a correlation, and a ratio of spreads that no real change of a landscape gives


def disagreement(values: Array, raster: Array, classes: bool) -> str:
    """Say how a raster differs from the ``values`` at the same places, if a slope fitted on them would not suit it."""
    both = pd.notna(values) & pd.notna(raster)
    if not both.any():
        return "the raster has no value at any plot"
    if classes:
        return _other_classes(values[both], raster[both])
    values, raster = values[both], raster[both]
    gaps, sd = raster - values, max(values.std(), 1e-6 * np.abs(values).max())
    shifted = abs(gaps.mean()) > max(_MOST_SHIFT * sd, _ERRORS * gaps.std() / np.sqrt(len(gaps)))
    stretched = not sd / _MOST_STRETCH <= max(raster.std(), 1e-6 * np.abs(raster).max()) <= sd * _MOST_STRETCH
    if not (shifted or stretched or gaps.std() > _MOST_SCATTER * sd):
        return ""
    return f"{_ranges(values, raster)}, and they differ by about {np.sqrt(np.mean(gaps**2)):.3g}"


def other_unit(values: Array, raster: Array, classes: bool) -> str:
    """Say how a raster seems to be in another unit, allowing that it may differ, as another year's does."""
    both = pd.notna(values) & pd.notna(raster)
    if not both.any() or classes:
        return _other_classes(values[both], raster[both]) if both.any() else ""
    values, raster = values[both], raster[both]
    far = np.abs(np.median(raster) - np.median(values)) > (_FAR + 0.5) * np.ptp(values)
    in_step = min(values.std(), raster.std()) > 0 and np.corrcoef(values, raster)[0, 1] > _IN_STEP
    stretched = in_step and abs(np.log(raster.std() / values.std())) > np.log(_OTHER_UNIT)
    return _ranges(values, raster) if far or stretched else ""


def _ranges(values: Array, raster: Array) -> str:
    return (
        f"at the plots, the values run from {values.min():.4g} to {values.max():.4g}, but the raster's from "
        f"{raster.min():.4g} to {raster.max():.4g}"
    )


def _other_classes(values: Array, raster: Array) -> str:
    levels = levels_of(values)
    if (level_codes(raster, levels) >= 0).mean() > 0.5:
        return ""
    return (
        f"the plots have the classes {listing(levels, 6)}, but the raster {listing(class_labels(pd.unique(raster)), 6)}"
    )
