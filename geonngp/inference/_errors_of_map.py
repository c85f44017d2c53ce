"""The covariance of a map's errors at some places, by dense universal kriging at one typical θ.

Outside the Gaussian family a plot counts as a normal measurement of η, with the noise that the delta method gives.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from geonngp._types import Array
from geonngp.inference._mixtures import KrigedMixture
from geonngp.inference._posterior import Posterior
from geonngp.inference.kriging._kriging import Kriging
from geonngp.inference.kriging._scores import Observed

_MOST_ROWS = 3000  # the nearest to the places
_STEP = 1e-3  # of η, in the sd of its error, for a slope
_MOST_NOISE, _JITTER = 1e6, 1e-6  # times the error's variance


def _typical_draw(posterior: Posterior) -> int:
    kept = posterior.kept
    columns = [
        np.abs(kept[name]).reshape(len(kept["beta"]), -1) for name in ("rate", "loading", "sd", "noise") if name in kept
    ]
    ranks = np.hstack(columns).argsort(axis=0).argsort(axis=0) - len(kept["beta"]) / 2
    return int((ranks**2).sum(axis=1).argmin())


def _noise_and_variance(observed: Observed, kriging: Kriging) -> Array:
    """Return a plot's noise and the posterior variance, both of η in the last part, as (2, rows)."""
    found = []
    for _, rows, theta, means, variances in observed.walk(kriging):
        eta, theta = (
            means.mean(axis=-1, keepdims=True),
            {k: np.median(v, axis=-1, keepdims=True) for k, v in theta.items()},
        )
        variance = (variances.mean(axis=-1) + means.var(axis=-1)).reshape(-1, len(rows.site))[-1][:, None] + 1e-300
        step, moved = _STEP * np.sqrt(variance), eta.copy()
        moved.reshape(-1, *variance.shape)[-1] += step
        (mean, noise), (higher, _) = (observed.family.moments(rows, each, theta) for each in (eta, moved))
        with np.errstate(all="ignore"):
            noise = noise if observed.family.additive else noise * (step / (higher - mean)) ** 2
        found.append(np.hstack([np.fmin(noise, _MOST_NOISE * variance), variance]))
    return np.vstack(found).T


def _prior_covariance(kriging: Kriging, draw: int, first: Observed, second: Observed) -> Array:
    last = kriging.read_by(first.quantity)[-1]
    loading, total = last.loading[..., draw], np.zeros((len(first.points), len(second.points)))
    widths = (kriging.widths(each.rows.spread) for each in (first, second))
    left, right = (
        each.rows.varying[:, last.of.varying] @ loading * own[:, [draw % own.shape[1]]]
        for each, own in zip((first, second), widths)
    )
    for k in np.flatnonzero(loading.any(axis=0)).tolist():
        own = kriging.factors[k].correlation(draw)
        distances = cdist(own.scaled(first.points), own.scaled(second.points))
        total += left[:, [k]] * own.kernel.correlation(distances, own.shape) * right[:, k]
    return total


def map_errors(
    posterior: Posterior, mixture: KrigedMixture, period: int, noise: float | None
) -> tuple[Array, Array, Array]:
    """Return the covariance, a new plot's noise, and the posterior's own variances, at the places of the first outcome.

    A ``noise`` that is given holds for all plots. Where plots are left out, as of other periods, the covariance is
    scaled down to those variances.
    """
    kriging, fitted, draw = mixture.kriging, posterior.rows, _typical_draw(posterior)
    own = np.flatnonzero((fitted.outcome == 0) & (fitted.period == min(period, fitted.period.max())))
    distances = cKDTree(mixture.observed.points[:, : posterior.data.projection.axes]).query(
        posterior.data.places[fitted.site[own]]
    )[0]
    rows = fitted.take(own[np.argsort(distances)[:_MOST_ROWS]])
    usual = {
        name: np.full(len(mixture.observed.points), np.median(getattr(rows, name))) for name in ("trials", "offset")
    }
    new = mixture.observed._replace(rows=mixture.observed.rows._replace(**usual))
    old = new._replace(points=posterior.data.sites[rows.site], rows=rows)
    (noises, variances), (old_noises, old_variances) = (_noise_and_variance(each, kriging) for each in (new, old))
    if noise is not None:
        noises, old_noises = np.full(len(noises), noise), np.full(len(old_noises), noise)
    among = _prior_covariance(kriging, draw, old, old)
    among[np.diag_indices_from(among)] += old_noises + _JITTER * (among.diagonal() + old_variances)
    root = cholesky(among, lower=True, overwrite_a=True)
    weights, terms = (
        solve_triangular(root, each, lower=True) for each in (_prior_covariance(kriging, draw, old, new), rows.fixed)
    )
    last = kriging.read_by(new.quantity)[-1]
    deviations = (last.beta - last.beta.mean(axis=1, keepdims=True)) / np.sqrt(kriging.draws)
    trend = (new.rows.fixed - weights.T @ terms)[:, last.of.columns] @ deviations
    covariance = _prior_covariance(kriging, draw, new, new)
    covariance += trend @ trend.T - weights.T @ weights
    if len(rows.site) < len(fitted.site):
        factors = np.sqrt(np.minimum(variances / covariance.diagonal(), 1))
        covariance *= np.outer(factors, factors)
    return covariance, noises, variances
