"""The stack's saved form: arrays beside the process's own."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from geonngp.inference.stack._columns import PlainColumns
from geonngp.inference.stack._forest import QuantileForest
from geonngp.inference.stack._members import Weights
from geonngp.inference.stack._training import Stack
from geonngp.model.data._training import TrainingData
from geonngp.predict._storage import Saved, are_indices, require

STACK = "stack"


def saved_stack(stack: Stack) -> dict[str, Any]:
    header = {
        "rows": stack.rows,
        "folds": stack.folds.ravel(),
        "spatial": stack.spatial.ravel(),
        "forests": [
            {each.name: getattr(forest, each.name) for each in fields(forest)} for forest in stack.members.forests
        ],
        "units": stack.members.units.tolist(),
        "weights": [each.tolist() for each in stack.weights],
        "losses": stack.losses.tolist(),
    }
    return {STACK: header}


def restored_stack(saved: Saved, data: TrainingData, members_of: Callable[..., Any], spatial_width: int) -> Stack:
    """``members_of`` makes the members from their forests and units."""
    own, width = saved.own(STACK), PlainColumns(data).width
    forests, rows = [QuantileForest(**each) for each in own["forests"]], own["rows"]
    units, weights = np.array(own["units"], float), Weights(*(np.array(each, float) for each in own["weights"]))
    spatial, members = own["spatial"].reshape(2, len(rows), spatial_width), members_of(forests, units)
    require(
        are_indices(rows, len(data.rows.site)) and len(forests[-1].values) == len(rows),
        all(each.is_sound(width + spatial_width) for each in forests[:-1]) and forests[-1].is_sound(width),
        units.shape == (2, spatial_width) and len(forests) + 1 == len(members.prior_weights),
        weights.rows.shape == (len(weights.distances), len(forests) + 1),
        (np.diff(weights.distances, prepend=0) > 0).all(),
        all(np.isfinite(each).all() for each in (units, spatial, weights.rows)),
    )
    return Stack(rows, own["folds"].reshape(2, -1), spatial, members, weights, np.array(own["losses"], float))
