"""Arrays among what the terms have learnt, such as trees. They are kept as variables, and the header names them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geonngp._types import Array

_GROUP = "terms"


def without_arrays(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"stored_as": name}
    if isinstance(value, dict):
        return {key: without_arrays(item, arrays) for key, item in value.items()}
    return [without_arrays(item, arrays) for item in value] if isinstance(value, list) else value


def as_group(arrays: dict[str, Array]) -> dict[str, xr.Dataset]:
    return {_GROUP: xr.Dataset({name: (f"{name}_index", each) for name, each in arrays.items()})} if arrays else {}


def with_arrays(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, dict):
        if isinstance(value.get("stored_as"), str) and len(value) == 1:
            return arrays[f"{_GROUP}/{value['stored_as']}"]
        return {key: with_arrays(item, arrays) for key, item in value.items()}
    return [with_arrays(item, arrays) for item in value] if isinstance(value, list) else value


def coded(values: Array) -> dict[str, Any]:
    """A covariate, whose classes may be text."""
    codes, levels = pd.factorize(values) if values.dtype == object else (values, None)
    return {"values": codes, "levels": None if levels is None else list(map(str, levels))}


def decoded(entry: dict[str, Any]) -> Array:
    return (
        entry["values"].astype(float)
        if entry["levels"] is None
        else np.array([*entry["levels"], None], object)[entry["values"]]
    )
