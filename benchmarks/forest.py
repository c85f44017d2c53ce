"""The untuned quantile forest that accuracy is stated against, and the CRPS of quantiles."""

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

LEVELS = (np.arange(200) + 0.5) / 200


def crps(quantiles: np.ndarray, observed: np.ndarray) -> float:
    """From the quantiles at `LEVELS`: twice the mean pinball loss."""
    errors = np.asarray(observed, float)[:, None] - quantiles
    return float(2 * np.mean(errors * (LEVELS - (errors < 0))))


def forest_crps(train: GeoDataFrame, test: GeoDataFrame, response: str, covariates: list[str]) -> float:
    """It gets the covariates, and the coordinates along six directions."""
    from quantile_forest import RandomForestQuantileRegressor

    both, angles = pd.concat([train, test], ignore_index=True), np.radians(np.arange(0, 180, 30))
    columns = pd.get_dummies(both[covariates]).to_numpy(float) if covariates else np.empty((len(both), 0))
    features = np.hstack([columns, both.get_coordinates().to_numpy() @ [np.cos(angles), np.sin(angles)]])
    forest = RandomForestQuantileRegressor(
        200, min_samples_leaf=5, max_features=1 / 3, max_samples_leaf=None, random_state=0, n_jobs=-1
    ).fit(features[: len(train)], train[response])
    return crps(forest.predict(features[len(train) :], quantiles=list(LEVELS)), test[response])
