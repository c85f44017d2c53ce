"""One fold of cross-validation: a whole fit without it, and its predictions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd

from geonngp._errors import ConvergenceError, InputError
from geonngp._types import Array
from geonngp.api._fit import fit
from geonngp.api._result import Fit
from geonngp.assessment._held_out import are_presences

_WITHOUT_SURFACE = {
    "formula",
    "family",
    "shrink",
    "trials",
    "offset",
    "error_sd",
    "censored",
    "rasters",
    "draws",
    "threads",
}


class FoldResult(NamedTuple):
    checks: pd.DataFrame
    regression: pd.DataFrame | None
    predictions: gpd.GeoDataFrame
    doubts: list[str]
    unconverged: list[str]
    outcomes: list[str]
    presences: bool


@dataclass(frozen=True)
class FoldFit:
    formula: Any
    table: gpd.GeoDataFrame
    options: dict[str, Any]
    level: float
    scale: str
    folds: int
    with_regression: bool

    def __call__(self, task: tuple[int, Array, int]) -> FoldResult:
        k, held, seed = task
        # Hiding the held-out rows' locations keeps every row's number the same in the messages.
        train = self.table.set_geometry(self.table.geometry.where(~held).array)
        test = self.table.reset_index(drop=True)[held]
        try:
            fitted = fit(self.formula, train, seed=seed, **self.options)
            plain = self._regression(fitted, train) if self.with_regression else None
        except InputError as error:
            raise InputError(
                f"With fold {k} of 0 to {self.folds - 1} held out, the rest cannot be fitted. {error}"
            ) from error
        except ConvergenceError as error:
            raise ConvergenceError(f"With fold {k} of 0 to {self.folds - 1} held out: {error}", error.fit) from error
        checks, regression = (
            each and each._assessment.checks(test, level=self.level, scale=self.scale) for each in (fitted, plain)
        )
        model, (converged, verdict) = fitted._model, fitted._assessment.convergence
        doubts = [doubt for doubt in model.notes.doubts if "rows were dropped" not in doubt]
        predictions = fitted.predict(test, level=self.level)
        return FoldResult(
            checks,
            regression,
            predictions,
            doubts,
            [verdict] if not converged else [],
            model.design.outcomes,
            are_presences(model, checks),
        )

    def _regression(self, fitted: Fit, train: gpd.GeoDataFrame) -> Fit:
        """The same terms, with no surface."""
        options = {name: value for name, value in (self.options | fitted.recipe).items() if name in _WITHOUT_SURFACE}
        return fit(data=train, auto=False, varying=[], seed=fitted.seed, progress=False, **options)
