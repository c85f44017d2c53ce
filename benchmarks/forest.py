"""The untuned quantile forest that accuracy is stated against, and the CRPS of quantiles."""

from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

LEVELS = (np.arange(200) + 0.5) / 200


def crps(quantiles: np.ndarray, observed: np.ndarray) -> float:
    """From the quantiles at `LEVELS`: twice the mean pinball loss."""
    errors = np.asarray(observed, float)[:, None] - quantiles
    return float(2 * np.mean(errors * (LEVELS - (errors < 0))))


def brier(probabilities: pd.DataFrame, observed: pd.Series) -> float:
    """Sum the squared errors over the classes, which name the columns."""
    hits = pd.get_dummies(observed.to_numpy(), dtype=float)
    return float((hits.sub(probabilities.reset_index(drop=True), fill_value=0) ** 2).sum(axis=1).mean())


def turned(places: np.ndarray) -> np.ndarray:
    """Return the coordinates along six directions."""
    angles = np.radians(np.arange(0, 180, 30))
    return (places - places.mean(axis=0)) @ [np.cos(angles), np.sin(angles)]


def quantile_forest() -> Any:
    from quantile_forest import RandomForestQuantileRegressor

    return RandomForestQuantileRegressor(
        300, min_samples_leaf=5, max_features=1 / 3, max_samples_leaf=None, random_state=0, n_jobs=-1
    )


def forest_crps(train: GeoDataFrame, test: GeoDataFrame, response: str, covariates: list[str]) -> float:
    """Score a forest of the covariates and of the coordinates along six directions. For classes that is Brier's."""
    from sklearn.ensemble import RandomForestClassifier

    both = pd.concat([train, test], ignore_index=True)
    columns = pd.get_dummies(both[covariates]).to_numpy(float) if covariates else np.empty((len(both), 0))
    features = np.hstack([columns, turned(both.get_coordinates().to_numpy())])
    seen, new = np.split(features, [len(train)])
    if not pd.api.types.is_numeric_dtype(train[response]):
        classifier = RandomForestClassifier(300, random_state=0, n_jobs=-1).fit(seen, train[response])
        return brier(pd.DataFrame(classifier.predict_proba(new), columns=classifier.classes_), test[response])
    observed = test[response].to_numpy(float)
    if train[response].isin([0, 1]).all():
        classifier = RandomForestClassifier(300, random_state=0, n_jobs=-1).fit(seen, train[response])
        return float(np.mean((classifier.predict_proba(new)[:, 1] - observed) ** 2))
    forest = quantile_forest().fit(seen, train[response])
    return crps(forest.predict(new, quantiles=list(LEVELS)), observed)
