import numpy as np
import oracles
import pandas as pd
import pytest
from helpers import make_plots, quick
from scipy.spatial import cKDTree

import geonngp as gn

KNOWN = {"priors": gn.Priors(tau2=gn.Fixed(0.09), sigma2=gn.Fixed(1), phi=gn.Fixed(6e-4)), "draws": 120}


def test_cross_validation_scores_its_own_held_out_predictions():
    plots = make_plots(300).set_axis(np.arange(300) // 2)
    plots.iloc[5, plots.columns.get_loc("a")] = np.nan
    scores, held = gn.cross_validate("response ~ a", plots, folds=3, seed=1, **KNOWN)
    assert held.index.equals(plots.index)
    assert held["fold"].value_counts().tolist() == [100] * 3
    assert (scores["n"], scores["rmse"]) == (
        299,
        pytest.approx(np.sqrt(((held["mean"] - plots["response"]) ** 2).mean())),
    )
    assert 0.91 < scores["coverage"] < 0.99
    first = (held["fold"] == 0).to_numpy()
    alone = gn.fit("response ~ a", plots[~first].dropna(), seed=2, **KNOWN).predict(plots[first])
    assert np.nanmax(np.abs(alone["mean"].to_numpy() - held["mean"][first].to_numpy())) < 0.15


def test_blocks_keep_a_fold_away_from_its_training_data():
    plots, gaps, errors = pd.concat([make_plots(300)] * 2), {}, {}
    for method, size in (("random", None), ("blocks", 3400)):
        scores, held = gn.cross_validate(
            "response ~ a", plots, folds=3, method=method, block_size=size, seed=1, **KNOWN
        )
        points, first = held.get_coordinates().to_numpy(), (held["fold"] == 0).to_numpy(bool)
        gaps[method], errors[method] = cKDTree(points[~first]).query(points[first])[0], scores["rmse"]
    assert gaps["random"].min() > 0  # repeated locations stay together
    assert gaps["blocks"].mean() > 2 * gaps["random"].mean()
    assert errors["blocks"] > 1.1 * errors["random"]


def test_compare_prefers_the_spatial_model(plots):
    fits = {
        "flat": gn.fit("response ~ a", plots[:90], varying=[], seed=1),
        "svi": gn.fit("response ~ a", plots[:90], seed=1, **KNOWN),
    }
    table = gn.compare(fits, points=plots[90:])
    assert (table[["dic", "d", "waic", "rmse", "crps"]].idxmin() == "svi").all()
    assert table.loc["flat", "p_d"] == pytest.approx(3, abs=0.4)


def test_the_variogram_band_holds_the_data_only_under_the_right_model():
    table = oracles.simulate(900, 0, phi=15.0)
    priors = gn.Priors(tau2=gn.Fixed(0.09), sigma2=gn.Fixed(1), phi=gn.Fixed(15))
    right = quick("response ~ a", table, crs="planar", priors=priors, draws=50).variogram()
    np.testing.assert_allclose(right["model"], 1.09 - np.exp(-15 * right["distance"]), rtol=0.12)
    assert right["semivariance"].between(right["lower"], right["upper"]).mean() > 0.8
    wrong = gn.fit("response ~ a", table, crs="planar", varying=[], seed=1).variogram()
    assert (wrong["semivariance"] < wrong["lower"])[wrong["distance"] < 1 / 15].all()  # where correlation is over 1/e
