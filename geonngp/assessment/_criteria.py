"""Information criteria."""

from dataclasses import replace

import numpy as np

from geonngp._errors import InputError
from geonngp._resources import Pool, thread_count
from geonngp.assessment._held_out import by_group
from geonngp.kriging._scores import criteria_sums
from geonngp.prediction._surfaces import Surfaces


def criteria(surfaces: Surfaces) -> dict[str, float]:
    model = surfaces.model
    if model.structure.noisy:
        raise InputError(
            f"The criteria are conditional on the surface, which sampler={model.settings.sampler!r} does not have. "
            "Compare such fits with score() or gn.cross_validate()."
        )
    groups = by_group(model, model.rows, model.sites[model.rows.site])
    with Pool(thread_count(None)) as pool:
        sums = pool.map(lambda group: criteria_sums(replace(surfaces.at(group[0]), ceiling=None), group[2]), groups)
    deviance, at_mean, g, p, waic = map(float, np.sum(sums, axis=0))
    return {"dic": 2 * deviance - at_mean, "p_d": deviance - at_mean, "g": g, "p": p, "d": g + p, "waic": waic}
