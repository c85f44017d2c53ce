"""The estimators, in scikit-learn's own tools."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import geonngp as gn
from geonngp.sklearn import NNGPClassifier, NNGPRegressor

TABLE = oracles.simulate(80, 0)
X, Y = TABLE[["x", "y", "a"]], TABLE["response"]


def test_the_regressor_is_the_fit():
    estimator = clone(NNGPRegressor(crs="planar", auto=False, seed=1))
    assert is_regressor(estimator) and estimator.get_params()["seed"] == 1
    with pytest.raises(NotFittedError):
        estimator.predict(X)
    right = gn.fit("response ~ a", TABLE, crs="planar", auto=False, seed=1).predict(TABLE)
    again = pickle.loads(pickle.dumps(estimator.fit(X, Y)))
    np.testing.assert_allclose(again.predict(X, return_std=True), right[["mean", "sd"]].T)


def test_it_works_in_a_pipeline_and_with_a_formula():
    pipeline = make_pipeline(StandardScaler(), NNGPRegressor("log(z) ~ x2", varying=[], seed=1))
    assert cross_val_score(pipeline, X, np.exp(Y / 10), cv=2).min() > 0.5


def test_the_classifier_gives_its_own_labels_back():
    labels = pd.Series(np.where(Y.median() < Y, "Tall", "tall"))
    estimator = NNGPClassifier(crs="planar", varying=[], seed=1)
    assert is_classifier(estimator) and cross_val_score(estimator, X, labels, cv=2, scoring="neg_log_loss").min() > -0.6
    assert (estimator.fit(X, labels).predict(X) == labels).mean() > 0.75 and list(estimator.classes_) == [
        "Tall",
        "tall",
    ]
