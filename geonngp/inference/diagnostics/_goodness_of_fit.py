"""How well a model suits its data: information criteria, a check of its family, and its outliers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from geonngp._errors import InputError
from geonngp._resources import Pool, thread_count
from geonngp._types import Array
from geonngp.evaluate._scores import like_batches, score_rows
from geonngp.inference._mixtures import fitted_rows, left_out
from geonngp.inference._posterior import Posterior
from geonngp.inference._surfaces import Surfaces
from geonngp.inference.kriging._scores import criteria_sums
from geonngp.model.data._checks import RowNamer
from geonngp.model.families._student_t import StudentT
from geonngp.model.parameters._priors import Fixed

_ROWS, _NEIGHBORS, _DRAWS, _REPLICATES = 500, 10, 32, 200
_IMPOSSIBLE = 0.05  # of the intervals
_LEAST_INTERVALS = 50  # with fewer, it may be chance that no value is negative
_FAR, _BY_CHANCE = 0.08, 1.95  # the largest gap between two distribution functions; over √n, once in 1,000 fits
_NOISE_SDS, _RESIDUAL_SDS = 8.0, 3.0  # a row is named if it is this far off, by the noise and by all the residuals
_MOST_NAMED = 50


def criteria(surfaces: Surfaces) -> dict[str, float]:
    posterior = surfaces.posterior
    if posterior.structure.noisy:
        raise InputError(
            f"The criteria are conditional on the surface, which sampler={posterior.options.sampler!r} does not have. "
            "Compare such fits with score() or gn.cross_validate()."
        )

    def work(rows: Array) -> Array:
        observed, kriging = fitted_rows(surfaces, rows)
        return criteria_sums(replace(kriging, ceiling=None), observed)

    with Pool(thread_count(None)) as pool:
        sums = pool.map(work, like_batches(posterior.data.rows))
    deviance, at_mean, g, p, waic = map(float, np.sum(sums, axis=0))
    return {"dic": 2 * deviance - at_mean, "p_d": deviance - at_mean, "g": g, "p": p, "d": g + p, "waic": waic}


def misfits(posterior: Posterior) -> Iterator[str]:
    """Say what is wrong for each outcome. A model that was chosen has been tested on held-out plots instead."""
    if posterior.candidates or posterior.data.design.periods is not None:
        return
    imposed = isinstance(posterior.model.priors.tau2, Fixed)  # then errors of the wrong size say nothing of the family
    few = replace(posterior, draws=posterior.draws.thinned(_DRAWS))
    data, surfaces, some = posterior.data, Surfaces(few, _NEIGHBORS, fill=False), posterior.data.some_rows(_ROWS, 6)
    checks = score_rows(
        data, data.rows.take(some), lambda part: replace(left_out(surfaces, some[part]), replicates=_REPLICATES), 0.95
    )
    for k, name in enumerate(data.design.outcomes):
        own = checks[checks["outcome"] == k]
        if len(own) and not posterior.model.families[k].is_binary(own["trials"].to_numpy()):
            problem = _impossible(data.rows.value[data.rows.outcome == k], own) or (
                "" if imposed else _misfit(own["pit"].to_numpy())
            )
            if problem:
                yield f"does not suit {name!r}: {problem}"


def _impossible(observed: Array, checks: pd.DataFrame) -> str:
    if observed.min() < 0:
        return ""
    ends = {"below zero, but no value is negative": checks["lower"] < 0}
    ends |= {"above 1, but every value is a share": checks["upper"] > 1} if observed.max() <= 1 else {}
    for where, beyond in ends.items():
        if beyond.mean() > _IMPOSSIBLE and beyond.mean() * len(observed) >= _LEAST_INTERVALS:
            return f"{beyond.mean():.0%} of its 95% intervals reach {where}"
    return ""


def _misfit(probabilities: Array) -> str:
    """Say so if the probability integral transforms are far from uniform, by Kolmogorov's distance."""
    gap = np.abs(np.sort(probabilities) - (np.arange(len(probabilities)) + 0.5) / len(probabilities)).max()
    return (
        "its errors are far from the distribution that it assumes"
        if gap > max(_FAR, _BY_CHANCE / np.sqrt(len(probabilities)))
        else ""
    )


def note_set_aside(posterior: Posterior, namer: RowNamer) -> None:
    """Note the rows to which Student's t gives almost no weight. ``namer`` has the rows in the model's order."""
    family, rows, kept = posterior.model.families[0], posterior.rows, posterior.kept
    if not isinstance(family, StudentT):
        return
    (now,), theta = posterior.structure.snapshot(kept, 0).predictors, posterior.structure.theta(kept, 0, 0)
    theta = {name: np.median(values)[None] for name, values in theta.items()}
    effects = np.zeros((len(posterior.data.sites), len(now.loading)))
    for field, loading in zip(posterior.draws.fields, now.loading.transpose(1, 2, 0)):
        effects += field @ loading.astype(np.float32) / len(loading)
    eta = rows.offset + rows.fixed @ now.beta.mean(axis=1) + (rows.varying * effects[rows.site]).sum(axis=1)
    eta += 0 if now.groups is None else now.groups.mean(axis=1)[rows.groups].sum(axis=1)
    errors = family.warp(rows, theta) - eta
    sizes = np.where(rows.censoring, rows.censoring * errors, np.abs(errors))
    if (
        far := sizes
        > max(_NOISE_SDS * np.sqrt(theta["noise"][0]), _RESIDUAL_SDS * family.scale(posterior.model.plain_rows))
    ).any():
        worst = far & (sizes >= np.sort(sizes[far])[-_MOST_NAMED:][0])
        named = namer.each(worst, family.in_units(rows.response), _MOST_NAMED)
        some = ", the furthest being" if far.sum() > _MOST_NAMED else ""
        posterior.data.notes.note(
            f"{far.sum():,} values of {posterior.model.outcomes[0]!r} are far from what the other rows suggest, and "
            f"were given almost no weight{some}: {named}. Check them for a slip, "
            "such as a lost decimal point. Means and totals include them."
        )
