"""What formulaic's terms have learnt, in a form that can be saved."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def to_json(value: Any) -> Any:
    """In JSON's types, with the keys of dicts and the arrays marked so that `from_json` gives them back."""
    if isinstance(value, Mapping):
        return {"pairs": [[key, to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_json(value: Any) -> Any:
    if isinstance(value, dict):
        return (
            np.array(value["array"], float) if "array" in value else {k: from_json(item) for k, item in value["pairs"]}
        )
    return [from_json(item) for item in value] if isinstance(value, list) else value
