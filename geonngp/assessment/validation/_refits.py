"""A fit, and plain regression, fitted again without each fold at their own covariance parameters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes
from geonngp._types import Array
from geonngp.assessment.validation._folds import NO_FOLD, held_rows
from geonngp.assessment.validation._map_folds import distances_to, error_units, fold_sets
from geonngp.fitting._fitted import Model
from geonngp.fitting._rehearsal import Rehearsal
from geonngp.fitting._relearning import relearn_forests, relearn_spread
from geonngp.fitting._sites import lay_out, single_site
from geonngp.fitting._trend_first import at_one_site, without_surfaces
from geonngp.model._blocks import Parameters, pace_of
from geonngp.model.structures._static import Static
from geonngp.prediction._cluster import workers

_MOST_SITES = 150_000


def _central(part: Static, draws: Parameters) -> Parameters:
    """The draw nearest to the middle of the posterior. The median of each parameter may lie off its ridges."""
    features = part.space.features(draws)
    ranks = np.argsort(np.argsort(features, axis=0), axis=0) - len(features) / 2
    return draws.one(int((ranks**2).sum(axis=1).argmin()))


class _Folds:
    """Picklable, so that folds can run on a cluster."""

    def __init__(self, model: Model) -> None:
        kept = np.isin(model.rows.site, model.generator(None, 15).permutation(np.unique(model.rows.site))[:_MOST_SITES])
        rows, settings, self._design = model.rows.take(kept), replace(model.settings, sampler="block"), model.design
        self.points = model.places[rows.site]
        self._values = {name: each[kept] for name, each in model.covariates.items()}
        kind: Any = settings.structure
        draws = kind(model.spec).split(model.kept)
        pace = pace_of(draws, model.spec.kernel) if model.design.along else None
        layout = lay_out(
            model.sites[rows.site], None, settings, model.data_crs is None, bool(model.design.varying), Notes(), pace
        )
        structure = kind(replace(model.spec, rows=rows._replace(site=layout.site), to_user=model.structure.to_user))
        modes = [_central(part, own) for part, own in zip(structure.parts, draws)]
        self.ours = Rehearsal(structure, layout.graph, settings.trend == "first", settings.seed, modes)
        self._plain = Rehearsal(kind(without_surfaces(structure)), single_site(), False, settings.seed)
        self._seed = settings.seed

    def __call__(self, held: Array) -> pd.DataFrame:
        rng, learnt = np.random.default_rng([self._seed, 16]), (self._values, self.points, ~held)
        rows = relearn_forests(self._design, self.ours.structure.spec, *learnt, rng)
        ours = self.ours.scores(relearn_spread(self._design, rows, *learnt, rng), held)
        plain = self._plain.scores(at_one_site(rows), held)
        both = pd.concat([_losses(ours), _losses(plain).add_prefix("regression_")], axis=1)
        return both.assign(outcome=ours["outcome"], distance=distances_to(self.points[~held], self.points[both.index]))


def _losses(scores: pd.DataFrame) -> pd.DataFrame:
    inside = scores["observed"].between(scores["lower"], scores["upper"])
    return pd.DataFrame(
        {"rmse": (scores["observed"] - scores["mean"]) ** 2, "crps": scores["crps"], "coverage": inside}
    )


def refitted_scores(model: Model, wanted: Array, threads: int, scheduler: Any) -> pd.DataFrame:
    folds = _Folds(model)
    masks = held_rows(
        folds.ours.structure.spec.plain_rows.fixed, fold_sets(folds.points, wanted, model.generator(None, 13))
    )
    if not masks:
        raise InputError(NO_FOLD)
    with workers(threads, scheduler) as run:
        checks = pd.concat(list(run(folds, masks)))
    return checks.assign(unit=error_units(folds.points)[checks.index]).reset_index(drop=True)
