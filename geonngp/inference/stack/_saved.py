"""The stack's saved form: arrays beside the process's own."""

from dataclasses import fields

import numpy as np

from geonngp.inference._posterior import Posterior
from geonngp.inference.stack._columns import SPATIAL_WIDTH, PlainColumns, working_scale
from geonngp.inference.stack._forest import QuantileForest
from geonngp.inference.stack._members import MEMBERS, Members, Weights
from geonngp.inference.stack._training import Stack
from geonngp.io._container import with_arrays
from geonngp.predict._predictor import SavedForm
from geonngp.predict._storage import Saved, are_indices, require

STACK = "stack"


def saved_stack(process: SavedForm, stack: Stack) -> SavedForm:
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
    return SavedForm(STACK, process.header | {STACK: header}, process.groups)


def restored_stack(saved: Saved, posterior: Posterior) -> Stack:
    own, width = with_arrays(saved.header[STACK], saved.arrays), PlainColumns(posterior.data).width
    forests, rows = [QuantileForest(**each) for each in own["forests"]], own["rows"]
    units, weights = np.array(own["units"], float), Weights(*(np.array(each, float) for each in own["weights"]))
    spatial = own["spatial"].reshape(2, len(rows), SPATIAL_WIDTH)
    require(
        are_indices(rows, len(posterior.rows.site)) and len(forests[-1].values) == len(rows),
        all(each.is_sound(width + more) for each, more in zip(forests, (SPATIAL_WIDTH, SPATIAL_WIDTH, 0), strict=True)),
        (units.shape, weights.rows.shape) == ((2, SPATIAL_WIDTH), (len(weights.distances), len(MEMBERS))),
        (np.diff(weights.distances, prepend=0) > 0).all(),
        all(np.isfinite(each).all() for each in (units, spatial, weights.rows)),
    )
    members = Members(forests, units, working_scale(posterior), posterior.options.family == "binomial")
    return Stack(rows, own["folds"].reshape(2, -1), spatial, members, weights, np.array(own["losses"], float))
