"""How surprising each row is, given nearby rows that come before it in a random order.

Under a model with one spread these innovations are independent, so a row's neighbours tell nothing of its own by
chance.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import cKDTree
from scipy.special import expit

from geonngp._errors import InputError, Notes
from geonngp._types import Array, Rng
from geonngp.design._design import Design, find_penalties
from geonngp.design._expression import Values
from geonngp.design.terms._term import Lesson
from geonngp.fitting._sites import unique_rows
from geonngp.model._data import Observations, trend_residuals
from geonngp.model._trend import unpenalised
from geonngp.model.observations._gaussian import Gaussian

_NEIGHBORS, _GROWTH = 10, 1.1  # the rows that one tree of earlier rows serves are a tenth as many
_FITTED_ROWS, _CHUNK = 2000, 50_000
_STEPS = 80
_LEVEL = 10.0  # the variance of a level that neighbours share, so that a region is not rough merely for lying low


def _earlier_neighbors(points: Array) -> Array:
    found, start = np.zeros((len(points), _NEIGHBORS), int), _NEIGHBORS
    while start < len(points):
        stop = max(int(_GROWTH * start), start + 1)
        found[start:stop] = cKDTree(points[:start], balanced_tree=False).query(points[start:stop], _NEIGHBORS)[1]
        start = stop
    return found


def innovation_sizes(points: Array, residuals: Array, spacing: float, rng: Rng) -> Array:
    """Their absolute values, under an exponential correlation with a nugget that is fitted for this purpose alone."""
    if len(points) < 5 * _NEIGHBORS:
        raise InputError(f"spread='local' needs at least {5 * _NEIGHBORS} rows. Leave it out, or give it a formula.")
    order = rng.permutation(len(points))
    places, values = points[order] / spacing, residuals[order]
    sets = np.column_stack([_earlier_neighbors(places), np.arange(len(places))])

    def innovations(x: Array, rows: Array) -> tuple[Array, Array]:
        own, share = places[sets[rows]], 0.999 * expit(x[1])
        correlation = share * np.exp(-np.linalg.norm(own[:, :, None] - own[:, None], axis=3) / np.exp(x[0]))
        root = np.linalg.cholesky(_LEVEL + correlation + (1 - share) * np.eye(_NEIGHBORS + 1))
        return np.linalg.solve(root, values[sets[rows], None])[:, -1, 0], root[:, -1, -1]

    def cost(x: Array) -> float:
        white, sds = innovations(x, np.unique(np.linspace(_NEIGHBORS, len(places) - 1, _FITTED_ROWS).astype(int)))
        return float(0.5 * np.log(np.mean(white**2)) + np.log(sds).mean())

    start = np.array([[2.0, 0.0], [3.0, 0.0], [2.0, 1.0]])
    best = minimize(
        cost, start[0], method="Nelder-Mead", options={"initial_simplex": start, "maxfev": _STEPS, "xatol": 0.05}
    ).x
    later = np.arange(_NEIGHBORS, len(places))
    white = [innovations(best, rows)[0] for rows in np.array_split(later, len(later) // _CHUNK + 1)]
    return np.abs(np.concatenate([values[:_NEIGHBORS], *white]))[np.argsort(order)]


def learn_local_spread(
    design: Design, rows: Observations, values: Values, points: Array, seed: int, notes: Notes
) -> Array:
    """The one column of spread="local".

    The forest sees each row's own surprise only in the trees that are not used for it.
    """
    assert design.spread is not None
    formula, rng = design.formulas[0], np.random.default_rng([seed, 12])
    plain = unpenalised(rows, find_penalties(formula, rows.fixed, design.shrink))
    residuals, (sites, place) = (
        trend_residuals(plain, Gaussian(formula.way_back, plain).rough_eta(plain)),
        unique_rows(points),
    )
    sizes = innovation_sizes(points, residuals, float(np.ptp(sites, axis=0).max() / np.sqrt(len(sites))) or 1.0, rng)
    notes.note(
        "The local spread was learnt first, by a forest, and only its strength is a parameter. So check the intervals' "
        "coverage with score() or the report."
    )
    return design.spread.learn_local(values, points, Lesson(sizes, place, rng))
