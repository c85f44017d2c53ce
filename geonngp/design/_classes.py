"""The labels of classes."""

from typing import Any

import numpy as np
import pandas as pd

from geonngp._types import Array


def class_labels(found: Any) -> list[str]:
    """The class 3 is the same in a column of integers, of floats and of text."""

    def label(value: Any) -> str:
        try:
            return f"{float(value):.15g}" if np.isfinite(float(value)) else str(value)
        except ValueError:
            return str(value)

    return [label(value) for value in found]


def _numbers_first(label: str) -> tuple[float, str]:
    try:
        return float(np.nan_to_num(float(label))), label
    except ValueError:
        return np.inf, label


def levels_of(values: Array) -> list[str]:
    return sorted(set(class_labels(pd.unique(values))), key=_numbers_first)


def level_codes(values: Array, levels: list[str]) -> Array:
    """-1 where a value is missing, or is none of these."""
    codes, found = pd.factorize(values)
    return np.append(pd.Index(levels).get_indexer(pd.Index(class_labels(found))), -1)[codes]
