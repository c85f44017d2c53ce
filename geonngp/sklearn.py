"""scikit-learn estimators over `geonngp.fit`."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

import geonngp as gn
from geonngp._types import Array
from geonngp.model.formula._formula import Formula

__all__ = ["NNGPClassifier", "NNGPRegressor"]

_RESPONSE = "response of the estimator"


@dataclass(eq=False, repr=False)
class _Estimator(BaseEstimator):
    formula: str | None = None
    auto: bool | None = None
    family: str | None = None
    varying: Any = None
    crs: Any = None
    x: str | None = None
    y: str | None = None
    rasters: Any = None
    kernel: Any = None
    neighbors: int | None = None
    shrink: bool | None = None
    draws: int | None = None
    chains: int | None = None
    threads: int | None = None
    seed: int | None = None
    options: dict[str, Any] | None = None

    def _points(self, table: Any) -> Any:
        if isinstance(table, pd.DataFrame) and not pd.api.types.is_integer_dtype(table.columns):
            return gn.read_points(table, crs=self.crs, x=self.x, y=self.y)
        table = pd.DataFrame(np.asarray(table)).infer_objects().add_prefix("x")
        return gn.read_points(table, crs=self.crs or "planar", x="x0", y="x1")

    def _fit(self, table: Any, response: Any, **usual: Any) -> Self:
        points = self._points(table)
        if len(response) != len(points):
            raise gn.InputError(f"X has {len(points):,} rows, and y has {len(response):,}. Give a value for each row.")
        terms = [
            name
            for name in points.columns.drop(["geometry", *points.attrs.get("columns", [])])
            if points[name].nunique() > 1
        ]
        right = (
            self.formula or " + ".join(f"`{name}`" for name in [*terms, *set(self.rasters or ()) - set(terms)]) or "1"
        )
        left, _, right = right.rpartition("~")
        name, given = _RESPONSE, self.get_params(deep=False)
        if left.strip():
            name = Formula(f"{left} ~ 1").outcome
        given = {
            key: each
            for key, each in given.items()
            if each is not None and key not in ("formula", "crs", "x", "y", "options")
        }
        formula = f"{left.strip() or f'`{name}`'} ~ {right}"
        self.fit_ = gn.fit(formula, points.assign(**{name: response}), **usual | given | (self.options or {}))
        self.n_features_in_ = np.shape(table)[1]
        return self

    def _layers(self, table: Any, layers: Any) -> pd.DataFrame:
        check_is_fitted(self)
        return self.fit_.predict(self._points(table), layers=layers, threads=self.threads)


class NNGPRegressor(RegressorMixin, _Estimator):
    """Predict numbers from a table with coordinates, by default with the best map.

    X is a GeoDataFrame, a DataFrame with columns of coordinates, or an array whose first two columns are those. An
    array's columns are named x0, x1 and so on. Without a ``formula``, all the other columns are covariates. The other
    parameters are those of `geonngp.fit`, and ``options`` holds any further ones. ``fit_`` is the `geonngp.Fit`.
    """

    def fit(self, X: Any, y: Any) -> Self:
        return self._fit(X, np.asarray(y, float).ravel())

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Return the mean, and with ``return_std`` the standard deviation of a new observation too."""
        found = self._layers(X, ["mean", "sd"][: 1 + return_std])
        return (found["mean"].to_numpy(), found["sd"].to_numpy()) if return_std else found["mean"].to_numpy()


class NNGPClassifier(ClassifierMixin, _Estimator):
    """Predict classes, as `NNGPRegressor` does numbers. With family="ordinal" they rise as ``classes_`` does."""

    def fit(self, X: Any, y: Any) -> Self:
        column = y if isinstance(y, pd.Series) else pd.Series(y if isinstance(y, pd.Categorical) else np.ravel(y))
        numbers, found = pd.factorize(column, sort=True)
        self.classes_ = np.array(found.tolist())
        return self._fit(X, np.where(numbers < 0, np.nan, numbers), family="categorical")

    def predict_proba(self, X: Any) -> Array:
        """Return the probabilities as (rows, classes), in the order of ``classes_``."""
        found = self._layers(X, "prob")
        return found.reindex(columns=[f"prob_{k}" for k in range(len(self.classes_))], fill_value=0.0).to_numpy()

    def predict(self, X: Any) -> Array:
        if np.isnan(found := self.predict_proba(X)).any():
            raise gn.InputError("Some rows lack a location or a covariate, and so have no class. Fill or drop them.")
        return self.classes_[found.argmax(axis=1)]
