"""Scoring a candidate: at its mode, on folds of a sample of the plots."""

from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geonngp._errors import InputError, Notes
from geonngp._types import Array
from geonngp.assessment.validation._by_distance import LEAST_SITES
from geonngp.assessment.validation._folds import held_rows
from geonngp.assessment.validation._map_folds import distances_to, error_units, fold_sets, has_gaps, map_pixels
from geonngp.design._dataset import Dataset
from geonngp.design._syntax import focal_parts
from geonngp.fitting._innovations import with_local_spread
from geonngp.fitting._recipe import Recipe
from geonngp.fitting._rehearsal import Rehearsal
from geonngp.fitting._relearning import FOLD_TREES, relearn_forests, relearn_spread
from geonngp.fitting._settings import refuse_combinations
from geonngp.fitting._steps import arrange, read_recipe
from geonngp.gis._projection import choose_projection
from geonngp.model._priors import Priors
from geonngp.model.structures._joined import Joined
from geonngp.model.structures._static import Static
from geonngp.process._search import unique_rows

_NEIGHBORS = 10
_SHARE, _SIZES = 0.2, (3000, 20_000)  # of the places: all the candidates then cost about as much as one fit


class Trial(NamedTuple):
    """A candidate's scores at each row that was held out, or why it has none."""

    recipe: Recipe
    scores: pd.DataFrame | None = None
    dimension: int = 0
    near: dict[str, Array] | None = None
    log_likelihood: float = np.nan
    problem: str = ""
    refused: bool = False  # it does not go with the user's arguments, and so was never a candidate


class Screen:
    """Its table holds the rasters' values as columns, so it can go to a cluster that has no shared disk."""

    def __init__(self, table: gpd.GeoDataFrame, data: Dataset, recipe: Recipe) -> None:
        self._seed = recipe.settings.seed
        self._planar = table.crs is None
        rng = np.random.default_rng([recipe.settings.seed, 20])
        self._projection = choose_projection(data.points, table.crs, recipe.project_to, Notes())
        points = self._projection.forward(data.points, table.crs)
        places, _, place = unique_rows(points)
        count = np.clip(_SHARE * len(points), *_SIZES) * len(places) / len(points)
        kept = rng.permutation(len(places))[place] < count
        drawn = {name: each[kept] for name, each in data.values.items() if name not in table}
        self.table, self.points = table.iloc[data.positions[kept]].reset_index(drop=True).assign(**drawn), points[kept]
        for name in {focal_parts(each)[0] for each in drawn} - set(self.table):
            self.table[name] = 0.0  # a focal term is tied to its raster's name, and reads its own column
        self.place_count = len(unique_rows(self.points)[0])
        self._held: list[Array] = []
        self.untested_gaps = False
        if self.place_count >= LEAST_SITES:
            wanted = distances_to(places, map_pixels(places, self._projection, None))
            plain = data.design.plain(data.rows)
            self._held = held_rows(plain.fixed[kept], sets := fold_sets(self.points, wanted, rng))
            self.untested_gaps = len(sets) == 1 and has_gaps(self.points, wanted)
            self.units = error_units(self.points)
        self._data: dict[tuple[Any, ...], Dataset] = {}
        self._forests: dict[tuple[Any, ...], Array] = {}

    @property
    def can_validate(self) -> bool:
        return bool(self._held)

    def _plain(self, recipe: Recipe) -> Recipe:
        """As it is screened: in space alone, by the block sampler, with few neighbours."""
        settings = recipe.settings
        simple = {
            "time": None,
            "sampler": "block",
            "neighbor_rule": "nearest",
            "neighbors": min(settings.neighbors, _NEIGHBORS),
        }
        priors = recipe.priors if settings.time is None else Priors()
        return recipe._replace(settings=replace(settings, **simple), rasters=None, priors=priors)  # type: ignore[arg-type]

    def dataset(self, recipe: Recipe) -> Dataset:
        key = *trend_of(recipe), recipe.spread
        if key not in self._data:
            data = read_recipe(self.table, self._plain(recipe), Notes(), FOLD_TREES)
            self._data[key] = with_local_spread(data, self.points[data.positions], self._seed, Notes(), FOLD_TREES)
        return self._data[key]

    def __call__(self, task: tuple[Recipe, dict[str, Array] | None]) -> Trial:
        recipe, near = task
        try:
            data = self.dataset(recipe)
            try:
                limits, reference = bool(data.rows.censoring.any()), recipe.reference is not None
                refuse_combinations(
                    recipe.settings, data.design, recipe.kernel, reference, limits, self._projection.sphere
                )
            except InputError as error:
                return Trial(recipe, problem=str(error), refused=True)
            with np.errstate(all="ignore"):
                return self._scored(recipe, data, near)
        except (ValueError, ArithmeticError) as error:  # InputError and LinAlgError among them
            return Trial(recipe, problem=str(error))

    def _scored(self, recipe: Recipe, data: Dataset, near: dict[str, Array] | None) -> Trial:
        structure, graph, order = arrange(data, self.points[data.positions], self._plain(recipe), self._planar, Notes())
        assert isinstance(structure, Static | Joined)
        rehearsal = Rehearsal(structure, graph, recipe.settings.trend == "first", self._seed, near=near)
        positions, values, tables = data.positions[order], {name: each[order] for name, each in data.values.items()}, []
        for k, held in enumerate(each[positions] for each in self._held):
            learnt, rows = (values, self.points[positions], ~held), structure.spec.rows
            if data.design.formulas[0].forest_count:
                if (key := (*trend_of(recipe), k)) not in self._forests:
                    fixed = relearn_forests(
                        data.design, structure.spec, *learnt, np.random.default_rng([self._seed, 21, k])
                    ).fixed
                    self._forests[key] = fixed[np.argsort(positions)]
                rows = rows._replace(
                    fixed=self._forests[key][positions], varying=self._forests[key][positions][:, data.design.varying]
                )
            scores = rehearsal.scores(
                relearn_spread(data.design, rows, *learnt, np.random.default_rng([self._seed, 22, k])), held
            )
            tables.append(scores.set_axis(positions[scores.index]).sort_index())
        scores = pd.concat(tables)
        if not np.isfinite(scores["crps"]).all():
            return Trial(recipe, problem="Some of its predictions are not finite.")
        return Trial(recipe, scores, rehearsal.dimension, rehearsal.near, rehearsal.log_likelihood())


def trend_of(recipe: Recipe) -> tuple[Any, ...]:
    return recipe.formula, recipe.settings.family, recipe.settings.shrink
