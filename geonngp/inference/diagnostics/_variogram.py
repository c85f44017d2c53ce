"""The variogram of the residuals from a non-spatial regression, beside those of data simulated from the fit."""

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from geonngp._errors import whole
from geonngp._types import Array, Rng
from geonngp.inference._posterior import Posterior
from geonngp.inference._surfaces import Surfaces
from geonngp.inference.kriging._scores import Observed
from geonngp.model._observations import trend_residuals
from geonngp.model.parameters._trend import unpenalised

_ANCHORS, _PARTNERS, _THINNING = 2500, 6, 3
_SIMULATIONS = 60
_MOST_PERIODS = 4
_LEAST_PAIRS = 10


def _pairs(points: Array, rng: Rng) -> Array:
    """Return near neighbours within ever thinner samples: pairs at every scale, and a bounded number at each."""
    members, found = rng.permutation(len(points)), [np.empty((0, 2), int)]
    while len(members) > 1:
        partners = min(_PARTNERS if len(members) > 300 else 300, len(members) - 1)
        anchors = members[:_ANCHORS]
        near = members[cKDTree(points[members]).query(points[anchors], partners + 1)[1]]
        found.append(np.column_stack([np.repeat(anchors, partners + 1), near.ravel()]))
        members = members[: len(members) // _THINNING if len(members) > 300 else 0]
    pairs = np.unique(np.sort(np.vstack(found), axis=1), axis=0)
    return pairs[pairs[:, 0] != pairs[:, 1]]


def _half_squares(posterior: Posterior, surfaces: Surfaces, outcome: int, period: int, rng: Rng) -> tuple[Array, Array]:
    """Return each pair's distance, and half its squared difference in the data (column 0) and in each simulation."""
    rows = posterior.rows.take((posterior.rows.outcome == outcome) & (posterior.rows.period == period))
    used, pairs = np.unique(_pairs(posterior.data.places[rows.site], rng), return_inverse=True)
    if not len(used):
        return np.empty(0), np.empty((0, 1 + min(_SIMULATIONS, len(posterior.draws.kept))))
    rows, fitted = rows.take(used), surfaces.at(period)
    points, prior, family = (
        posterior.data.sites[rows.site],
        fitted.unconditioned(_SIMULATIONS),
        posterior.model.families[outcome],
    )
    ((eta, _),) = prior.joint(points, [Observed(points, rows, family, {}).quantity], rng)
    theta = posterior.structure.theta(
        posterior.kept.one(np.linspace(0, fitted.draws - 1, prior.draws).astype(int)), outcome, period
    )
    theta = Observed(points, rows, family, theta).theta_at(prior, slice(None))
    both = np.column_stack([rows.response, family.draw(rows.as_columns(), eta, theta, rng)])
    for side, cut in ((-1, np.maximum), (1, np.minimum)):  # the usual limit hides as much in every column
        both = cut(both, np.median(rows.response[rows.censoring == side])) if side in rows.censoring else both
    values = family.rough_eta(rows.as_columns()._replace(response=both)) - rows.offset[:, None]
    residuals = trend_residuals(unpenalised(rows, posterior.model.penalties), values)
    (first, second), points = pairs.reshape(-1, 2).T, posterior.data.places[rows.site]
    return np.linalg.norm(points[first] - points[second], axis=1), 0.5 * (residuals[first] - residuals[second]) ** 2


def variogram(surfaces: Surfaces, bins: int) -> pd.DataFrame:
    posterior = surfaces.posterior
    bins, rng, tables = whole(bins, "bins", 2, 200), posterior.data.generator(None, 7), []
    longest = np.linalg.norm(np.ptp(posterior.data.places, axis=0)) / 2
    for outcome, name in enumerate(posterior.data.design.outcomes):
        periods = np.unique(posterior.rows.period[posterior.rows.outcome == outcome])
        periods = periods[np.unique(np.linspace(0, len(periods) - 1, _MOST_PERIODS).astype(int))]
        distances, squares = map(
            np.concatenate, zip(*(_half_squares(posterior, surfaces, outcome, int(t), rng) for t in periods))
        )
        kept = distances <= longest
        shortest = np.quantile(distances[distances > 0], 0.002) if distances.any() else 1.0
        which = np.digitize(distances[kept], np.geomspace(shortest, max(longest, 2 * shortest), bins + 1)[1:-1])
        groups = pd.DataFrame(np.column_stack([distances, squares])[kept]).groupby(which)
        means, counts = groups.mean().to_numpy(), groups.size().to_numpy()
        lower, middle, upper = np.quantile(means[:, 2:], [0.025, 0.5, 0.975], axis=1)
        columns = {"distance": means[:, 0], "pairs": counts, "semivariance": means[:, 1], "model": middle}
        tables.append(
            pd.DataFrame({"outcome": name} | columns | {"lower": lower, "upper": upper})[counts >= _LEAST_PAIRS]
        )  # type: ignore[operator]
    return pd.concat(tables, ignore_index=True)
