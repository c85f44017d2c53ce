"""Means that agree with the plots'.

A mean that comes back through a transform rests on the normal's tail, which real data seldom have, and Student's t
sets real hot spots aside. There the mean is rescaled, so that plots that are left out add up to their total (Snowdon
1991). Each draw weighs the plots anew, by Rubin's Bayesian bootstrap, which carries that ratio's error into totals.
"""

from dataclasses import replace

import numpy as np

from geonngp._types import Array
from geonngp.evaluate._scores import like_batches
from geonngp.inference._mixtures import Calibration, fitted_rows
from geonngp.inference._posterior import Posterior
from geonngp.inference._surfaces import Surfaces
from geonngp.inference.kriging._scores import Chunks
from geonngp.model.families._student_t import StudentT
from geonngp.model.parameters._priors import Fixed
from geonngp.model.transforms._fixed import Transform

_NEIGHBORS = 10
_CHECKED_ROWS, _CHECKED_DRAWS, _REPLICATES = 4000, 60, 6
_WEIGHED_ROWS = 50_000
_TAIL, _NEGLIGIBLE = 0.025, 0.03  # of the model's own totals, on each side; of the plots' total


def _sample(posterior: Posterior, outcome: int, count: int) -> Array:
    rows = np.flatnonzero(posterior.rows.outcome == outcome)
    return rows[np.sort(posterior.data.generator(None, 8).permutation(len(rows))[:count])]


def _left_out(posterior: Posterior, rows: Array) -> Chunks:
    """Yield chunks of these rows, with θ and with η's means and variances from the other sites."""
    surfaces = Surfaces(posterior, _NEIGHBORS, fill=False)
    for part in like_batches(posterior.data.rows.take(rows)):
        observed, kriging = fitted_rows(surfaces, rows[part])
        yield from observed.walk(replace(kriging, leave_out=True))


def _misses_the_total(posterior: Posterior, outcome: int) -> bool:
    """Check the plots' total against those of data that are simulated from the fit."""
    family, rows, rng = (
        posterior.model.families[outcome],
        _sample(posterior, outcome, _CHECKED_ROWS),
        posterior.data.generator(None, 17),
    )
    few = replace(posterior, draws=posterior.draws.thinned(_CHECKED_DRAWS))
    totals, expected = np.zeros((_REPLICATES, len(few.draws.kept))), 0.0
    for _, own, theta, means, variances in _left_out(few, rows):
        expected += family.mean(means, variances, theta).mean(axis=1).sum()
        for total in totals:
            eta = means + np.sqrt(variances) * rng.standard_normal(means.shape)
            total += family.in_units(family.draw(own, eta, theta, rng)).sum(axis=0)
    observed = posterior.data.rows.value[rows]
    low, high = np.quantile(totals, [_TAIL, 1 - _TAIL], method="nearest")
    return not (low <= observed.sum() <= high or abs(expected - observed.sum()) <= _NEGLIGIBLE * np.abs(observed).sum())


def calibrate(posterior: Posterior, outcome: int) -> Calibration | None:
    """Return what brings an outcome's mean to the plots', or None if it needs nothing."""
    family, rows = posterior.model.families[outcome], _sample(posterior, outcome, _WEIGHED_ROWS)
    robust, plain = isinstance(family, StudentT), family.additive and family.transform == Transform()
    has_tail = not plain and family.transform.highest == np.inf and not isinstance(posterior.model.priors.K, Fixed)
    measured = posterior.data.rows.take(rows)
    if measured.censoring.any() or not (robust or has_tail):  # a variance that the user imposed is taken at its word
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        if not robust and not _misses_the_total(posterior, outcome):
            return None
        rng, sums = posterior.data.generator(None, 18), np.zeros((3, len(posterior.draws.kept)))
        for _, own, theta, means, variances in _left_out(posterior, rows):
            predicted = family.mean(means, variances, theta)
            weights = rng.standard_exponential(predicted.shape)
            sums += [(weights * each).sum(axis=0) for each in (family.in_units(own.response), predicted, 1.0)]
    observed, predicted = sums[:2] / sums[2]
    if not plain and measured.value.min() >= 0 and predicted.min() > 0:
        return Calibration(observed / predicted, 0 * observed)
    return Calibration(np.ones(len(observed)), observed - predicted)


def calibration_note(posterior: Posterior, outcome: int, calibration: Calibration) -> str:
    gain, shift = (float(np.median(each)) for each in calibration)
    change = f"plus {shift:.3g}" if shift else f"times {gain:.3g}"
    return (
        f"The mean of {posterior.data.design.outcomes[outcome]!r}, and means and totals over areas, are the model's "
        f"{change}, so that plots that are left out add up to their total."
    )
