"""Means that agree with the plots'.

A mean that comes back through a transform rests on the normal's tail, which real data seldom have, and Student's t
sets real hot spots aside. There the mean is rescaled, so that plots that are left out add up to their total (Snowdon
1991). Each draw weighs the plots anew, by Rubin's Bayesian bootstrap, which carries that ratio's error into totals.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geonngp._types import Array
from geonngp.assessment._held_out import by_group
from geonngp.fitting._fitted import Model
from geonngp.model._data import Observations
from geonngp.model._priors import Fixed
from geonngp.model._transforms import Transform
from geonngp.model.observations._family import Theta
from geonngp.model.observations._student_t import StudentT
from geonngp.prediction._query import Calibration
from geonngp.prediction._surfaces import Surfaces

_NEIGHBORS = 10
_CHECKED_ROWS, _CHECKED_DRAWS, _REPLICATES = 4000, 60, 6
_WEIGHED_ROWS = 50_000
_TAIL, _NEGLIGIBLE = 0.025, 0.03  # of the model's own totals, on each side; of the plots' total


def _sample(model: Model, outcome: int, count: int) -> Observations:
    rows = model.rows.take(model.rows.outcome == outcome)
    return rows.take(np.sort(model.generator(None, 8).permutation(len(rows.site))[:count]))


def _left_out(model: Model, rows: Observations) -> Iterator[tuple[Observations, Theta, Array, Array]]:
    """Yield chunks of the rows, with θ and with η's means and variances from the other sites."""
    surfaces = Surfaces(model, _NEIGHBORS, fill=False)
    for period, _, data in by_group(model, rows, model.sites[rows.site]):
        for _, *chunk in data.walk(replace(surfaces.at(period), leave_out=True)):
            yield tuple(chunk)  # type: ignore[misc]


def _misses_the_total(model: Model, outcome: int) -> bool:
    """Check the plots' total against those of data that are simulated from the fit."""
    family, rows, rng = model.spec.families[outcome], _sample(model, outcome, _CHECKED_ROWS), model.generator(None, 17)
    few = replace(model, draws=model.draws.thinned(_CHECKED_DRAWS))
    totals, expected = np.zeros((_REPLICATES, len(few.draws.kept))), 0.0
    for own, theta, means, variances in _left_out(few, rows):
        expected += family.mean(means, variances, theta).mean(axis=1).sum()
        for total in totals:
            eta = means + np.sqrt(variances) * rng.standard_normal(means.shape)
            total += family.in_units(family.draw(own, eta, theta, rng)).sum(axis=0)
    observed = family.in_units(rows.response)
    low, high = np.quantile(totals, [_TAIL, 1 - _TAIL], method="nearest")
    return not (low <= observed.sum() <= high or abs(expected - observed.sum()) <= _NEGLIGIBLE * np.abs(observed).sum())


def calibrate(model: Model, outcome: int) -> Calibration | None:
    """Return what brings an outcome's mean to the plots', or None if it needs nothing."""
    family, rows = model.spec.families[outcome], _sample(model, outcome, _WEIGHED_ROWS)
    robust, plain = isinstance(family, StudentT), family.additive and family.transform == Transform()
    has_tail = not plain and family.transform.highest == np.inf and not isinstance(model.spec.priors.K, Fixed)
    if rows.censoring.any() or not (robust or has_tail):  # a variance that the user imposed is taken at its word
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        if not robust and not _misses_the_total(model, outcome):
            return None
        rng, sums = model.generator(None, 18), np.zeros((3, len(model.draws.kept)))
        for own, theta, means, variances in _left_out(model, rows):
            predicted = family.mean(means, variances, theta)
            weights = rng.standard_exponential(predicted.shape)
            sums += [(weights * each).sum(axis=0) for each in (family.in_units(own.response), predicted, 1.0)]
    observed, predicted = sums[:2] / sums[2]
    if not plain and family.in_units(rows.response).min() >= 0 and predicted.min() > 0:
        return Calibration(observed / predicted, 0 * observed)
    return Calibration(np.ones(len(observed)), observed - predicted)


def calibration_note(model: Model, outcome: int, calibration: Calibration) -> str:
    gain, shift = (float(np.median(each)) for each in calibration)
    change = f"plus {shift:.3g}" if shift else f"times {gain:.3g}"
    return (
        f"The mean of {model.design.outcomes[outcome]!r}, and means and totals over areas, are the model's "
        f"{change}, so that plots that are left out add up to their total."
    )
