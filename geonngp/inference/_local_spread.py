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
from geonngp.model._observations import Observations, trend_residuals
from geonngp.model.data._dataset import Dataset
from geonngp.model.families._gaussian import Gaussian
from geonngp.model.formula._design import Design
from geonngp.model.formula._terms import TREES, LearningTarget
from geonngp.nngp._search import unique_rows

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
    """Return the absolute innovations of residuals, under an exponential correlation and a nugget fitted for this
    alone.
    """
    if len(points) < 5 * _NEIGHBORS:
        raise InputError(f"spread='local' needs at least {5 * _NEIGHBORS} rows. Leave it out, or give it a formula.")
    order = rng.permutation(len(points))
    places, values = points[order] / spacing, residuals[order]
    sets = np.column_stack([_earlier_neighbors(places), np.arange(len(places))])

    def gaps(rows: Array) -> Array:
        own = places[sets[rows]]
        return np.linalg.norm(own[:, :, None] - own[:, None], axis=3)

    def innovations(x: Array, rows: Array, distances: Array) -> tuple[Array, Array]:
        fraction = 0.999 * expit(x[1])
        root = np.linalg.cholesky(
            _LEVEL + fraction * np.exp(-distances / np.exp(x[0])) + (1 - fraction) * np.eye(_NEIGHBORS + 1)
        )
        white = values[sets[rows]]
        for k in range(_NEIGHBORS + 1):
            white[:, k] = (white[:, k] - np.einsum("ij,ij->i", root[:, k, :k], white[:, :k])) / root[:, k, k]
        return white[:, -1], root[:, -1, -1]

    some = np.unique(np.linspace(_NEIGHBORS, len(places) - 1, _FITTED_ROWS).astype(int))
    known = gaps(some)

    def cost(x: Array) -> float:
        white, sds = innovations(x, some, known)
        return float(0.5 * np.log(np.mean(white**2)) + np.log(sds).mean())

    start = np.array([[2.0, 0.0], [3.0, 0.0], [2.0, 1.0]])
    best = minimize(
        cost,
        start[0],
        method="Nelder-Mead",
        options={"initial_simplex": start, "maxfev": _STEPS, "xatol": 0.1, "fatol": 1e-3},
    ).x
    later = np.arange(_NEIGHBORS, len(places))
    white = [innovations(best, rows, gaps(rows))[0] for rows in np.array_split(later, len(later) // _CHUNK + 1)]
    return np.abs(np.concatenate([values[:_NEIGHBORS], *white]))[np.argsort(order)]


def innovation_targets(design: Design, rows: Observations, points: Array, rng: Rng, trees: int) -> LearningTarget:
    """Return what a local spread is learnt from.

    The forest sees a row's own only in the trees that are not used for it.
    """
    formula = design.formulas[0]
    plain = design.plain(rows)
    residuals = trend_residuals(plain, Gaussian(formula.response_transform, plain).rough_eta(plain) - plain.offset)
    sites, _, place = unique_rows(points)
    sizes = innovation_sizes(points, residuals, float(np.ptp(sites, axis=0).max() / np.sqrt(len(sites))) or 1.0, rng)
    return LearningTarget(sizes, place, rng, trees)


def with_local_spread(data: Dataset, points: Array, seed: int, notes: Notes, trees: int = TREES) -> Dataset:
    """Add the column of a local spread, if the design has one."""
    spread = data.design.spread
    if spread is None or spread.formula:
        return data
    notes.note("The local spread was learnt first, by a forest, and its strength is a parameter.")
    learning = innovation_targets(data.design, data.rows, points, np.random.default_rng([seed, 12]), trees)
    return data._replace(rows=data.rows._replace(spread=spread.learn_local(data.values, points, learning)))
