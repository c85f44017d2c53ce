"""The labels of classes and groups."""

import numbers
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from geonngp._types import Array
from geonngp.io.tables._cells import NUMBERED

_SHORTEST_WORD = 4  # letters: in shorter codes, such as the horizons Bh and BH, case has a meaning


def class_labels(found: Any) -> list[str]:
    """Label each value. The class 3 is the same in a column of integers, of floats and of text."""

    def label(value: Any) -> str:
        if isinstance(value, numbers.Integral) or (isinstance(value, str) and value.isdecimal()):
            return str(int(value))
        try:
            return f"{float(value):.15g}" if np.isfinite(float(value)) else str(value)
        except ValueError:
            return str(value)

    return [label(value) for value in found]


def numbers_first(label: str) -> tuple[float, str]:
    try:
        return float(np.nan_to_num(float(label))), label
    except ValueError:
        return np.inf, label


def _folded(label: str) -> str:
    return " ".join(label.casefold().split())


def spellings(values: Array) -> dict[Any, str]:
    """Map each distinct value to its class. A word is one class in any case, under its commonest spelling."""
    counts = pd.Series(values).value_counts()
    found = sorted(counts.index, key=lambda value: (-counts[value], str(value)))
    labels, words, classes = class_labels(found), dict[str, str](), {}
    shared = Counter(labels)
    for value, label in zip(found, labels):
        if shared[label] > 1 and isinstance(value, str) and re.fullmatch(NUMBERED, value):
            label = value
        is_word = len(label) >= _SHORTEST_WORD and label in (
            label.lower(),
            label.upper(),
            label.title(),
            label.capitalize(),
        )
        classes[value] = words.setdefault(_folded(label), label) if is_word else label
    return classes


def levels_of(values: Array) -> list[str]:
    return sorted(set(spellings(values).values()), key=numbers_first)


def level_codes(values: Array, levels: list[str]) -> Array:
    """Return each value's place among the levels, or -1. Failing an exact match, case and spacing do not count."""
    codes, found = pd.factorize(values)
    exact, folded = {level: k for k, level in enumerate(levels)}, Counter(map(_folded, levels))
    loose = {_folded(level): k for level, k in exact.items() if folded[_folded(level)] == 1}
    places = [
        exact.get(value, exact.get(label, loose.get(_folded(label), -1)))
        for value, label in zip(found, class_labels(found))
    ]
    return np.array([*places, -1])[codes]


def is_new(values: Array, levels: list[str]) -> Array:
    return (level_codes(values, levels) < 0) & (pd.notna(values) if values.dtype == object else np.isfinite(values))
