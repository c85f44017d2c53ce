"""A posterior's model, and plain regression, fitted again without each fold of validation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from geonngp._errors import InputError, Notes
from geonngp._types import Array
from geonngp.inference._fitting import sample
from geonngp.inference._mixtures import kriged
from geonngp.inference._plug_in import Folds, PlugIn
from geonngp.inference._posterior import Posterior
from geonngp.inference._sites import lay_out, single_site
from geonngp.inference._surfaces import Surfaces, prediction_neighbors
from geonngp.inference._trend_first import at_one_site, without_surfaces
from geonngp.inference.kriging._scores import Observed
from geonngp.model._observations import Observations, trend_residuals
from geonngp.model.parameters._blocks import Parameters, axis_scale_of
from geonngp.model.parameters._priors import Priors
from geonngp.model.structures._static import Static
from geonngp.predict._distribution import Distribution
from geonngp.predict._predictor import Estimand, Refits

_FOLD_DRAWS = 100  # of one chain: a mean score is then within about half a percent

Batches = Iterator[tuple[Array, Distribution, Distribution]]


def refits_of(posterior: Posterior, rows: Array) -> Refits:
    design = posterior.data.design
    learns = any(formula.forest_count for formula in design.formulas) or design.spread is not None
    if learns and set(design.covariates) - set(posterior.data.covariates):
        raise InputError("This fit was saved without its covariates' values, which validation needs. Fit it again.")
    folds = _DynamicFolds(posterior, rows) if design.periods else folds_of(posterior, rows)
    return Refits(posterior.model.plain_rows.fixed[rows], folds)


def _central(part: Static, draws: Parameters) -> Parameters:
    """Return the draw nearest to the middle of the posterior. The median of each parameter may lie off its ridges."""
    features = part.space.features(draws)
    ranks = np.argsort(np.argsort(features, axis=0), axis=0) - len(features) / 2
    return draws.one(int((ranks**2).sum(axis=1).argmin()))


def folds_of(posterior: Posterior, kept: Array) -> Folds:
    """Prepare plug-in cross-validation of the ``kept`` rows, at the posterior's own covariance parameters."""
    data, model, options = posterior.data, posterior.model, replace(posterior.options, sampler="block")
    kind: Any = options.structure
    rows, draws = model.rows.take(kept), kind(model).split(posterior.kept)
    axis_scale = axis_scale_of(draws, model.kernel) if model.along else None
    planar = data.data_crs is None
    graph, site, *_ = lay_out(data.sites[rows.site], None, options, planar, bool(model.varying), Notes(), axis_scale)
    structure = kind(replace(model, rows=rows._replace(site=site), to_user=posterior.structure.to_user))
    plug_in = PlugIn(structure, graph, options.trend == "first", data.seed, list(map(_central, structure.parts, draws)))
    values = {name: own[kept] for name, own in data.covariates.items()}
    return Folds(plug_in, data.design, values, data.places[rows.site])


class _DynamicFolds:
    """A short chain for each fold, as a dynamic model has no plug-in form. Regression has a level for each period."""

    def __init__(self, posterior: Posterior, kept: Array) -> None:
        self._posterior, self._rows = posterior, posterior.rows.take(kept)
        model = replace(posterior.model, rows=self._levelled(np.ones(len(kept), bool)), priors=Priors(), periods=[])
        self._plain = PlugIn(Static(without_surfaces(Static(model))), single_site(), False, posterior.data.seed)

    def _levelled(self, train: Array) -> Observations:
        rows, own, count = self._rows, self._rows.take(train), self._rows.period.max() + 1
        sums = np.bincount(own.period, trend_residuals(own, own.response - own.offset), count)
        levels = sums / np.maximum(np.bincount(own.period, minlength=count), 1)
        return at_one_site(rows)._replace(offset=rows.offset + levels[rows.period])

    def _refitted(self, rows: Observations) -> Posterior:
        posterior, data = self._posterior, self._posterior.data
        options = replace(posterior.options, draws=_FOLD_DRAWS, chains=1, threads=1, progress=False)
        graph, site, *_ = lay_out(data.sites[rows.site], None, options, data.data_crs is None, True, Notes())
        rows = rows._replace(site=site).take(np.lexsort([rows.period, site]))
        structure = options.structure(replace(posterior.model, rows=rows, to_user=posterior.structure.to_user))
        draws, data = sample(options, structure, graph), replace(data, sites=graph.coordinates)
        return Posterior(data, options, structure, np.ones(len(graph), bool), draws)

    def __call__(self, held: Array) -> Batches:
        fitted, sites = self._refitted(self._rows.take(~held)), self._posterior.data.sites
        surfaces, levelled = Surfaces(fitted, prediction_neighbors(fitted, None), fill=False), self._levelled(~held)
        for own, plain in self._plain.held_out(levelled, held):
            rows, period = self._rows.take(own), int(self._rows.period[own[0]])
            theta = fitted.structure.theta(fitted.kept, 0, period)
            observed = Observed(sites[rows.site], rows, fitted.model.families[0], theta)
            yield own, kriged(surfaces.at(period), observed, Estimand(), None), plain
