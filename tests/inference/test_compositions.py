"""Parts of a whole."""

import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import SIDE, SOUTH, WEST, green, make_plots
from scipy.special import softmax

import geonngp as gn

PARTS, FORMULA = ["sand", "silt", "clay"], "composition(sand, silt, clay) ~ ndvi"


def soils(n=200, seed=0):
    """Rounded percentages, with zeros in every part."""
    table, rng = make_plots(n, seed), np.random.default_rng(seed)
    x, y = table.geometry.x, table.geometry.y
    logits = np.array([4 * (green(x, y) - 0.5), 2 * (x - WEST) / SIDE - 1, 0 * x - 0.7]) + rng.normal(
        0, [[0.8], [0.3], [0.6]], (3, n)
    )
    parts = 100 * softmax(logits, axis=0)
    parts[:, :9] = np.tile(100 * np.eye(3), 3)
    return table.assign(**dict(zip(PARTS, parts.round() + rng.integers(2, size=(3, n)) * (parts % 100 > 0))))


@pytest.fixture(scope="module")
def texture(ndvi):
    return gn.fit(FORMULA, soils(), rasters={"ndvi": ndvi}, seed=1)


def test_means_and_every_draw_add_up_and_intervals_hold(texture):
    new = soils(600, 1)
    found, scores = texture.predict(new), texture.score(new)
    np.testing.assert_allclose(found[[f"{name}_mean" for name in PARTS]].sum(axis=1), 100)
    assert found.filter(like="lower").min(axis=None) >= 0 and found.filter(like="upper").max(axis=None) <= 100
    for name in PARTS:
        assert 0.9 < scores[name]["coverage"] < 0.99 and scores[name]["rmse"] < 0.95 * new[name].std()
    for target in ("observation", "mean"):
        draws = texture.sample(new[20:26], 1500, target=target)
        np.testing.assert_allclose(draws.sum("outcome"), 100)
        np.testing.assert_allclose(draws.sel(outcome="silt").mean("draw"), found["silt_mean"][20:26], atol=2)
    assert any("scaled to make 100" in note for note in texture.notes)


def test_it_is_mapped_totalled_validated_and_saved(texture, tmp_path):
    assert {"sand_mean", "clay_median", "silt_ci_width"} <= set(texture.write_maps(tmp_path, resolution=1000))
    area = texture.area_summary(shapely.box(WEST, SOUTH, WEST + SIDE, SOUTH + SIDE), resolution=300).iloc[0]
    assert sum(area[f"{name}_mean"] for name in PARTS) == pytest.approx(100)
    for name in PARTS:
        assert area[f"{name}_mean_lower"] < area[f"{name}_mean"] < area[f"{name}_mean_upper"]
        assert abs(area[f"{name}_mean"] - area[f"{name}_design_mean"]) < 2 * area[f"{name}_design_se"]
    assert texture.validate().loc[("silt", "whole map"), "rmse"] == pytest.approx(
        texture.score()["silt"]["rmse"], rel=0.15
    )
    texture.save(tmp_path / "fit.nc")
    again = gn.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.predict(soils(20, 2)), texture.predict(soils(20, 2)))
    assert again.recipe["formula"] == FORMULA and FORMULA in repr(again)


def test_shares_of_one_are_fitted_as_written_and_cross_validated():
    table = soils(80).assign(**{name: lambda own, name=name: own[name] / 100 for name in PARTS})
    scores, found = gn.cross_validate("composition(sand, silt, clay) ~ a", table, folds=2, auto=False, seed=1)
    np.testing.assert_allclose(found.filter(like="_mean").sum(axis=1), 1)
    assert scores["clay"]["n"] == 80


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        ({"sand": 70}, FORMULA, r"add up to about 100, but in 1 rows they do not: row 3 \(index 2\) has 170"),
        ({"silt": -3}, FORMULA, "'silt' is negative"),
        ({}, "composition(sand, sand) ~ a", "twice"),
        ({}, "composition(sand) ~ a", "bare names"),
        ({}, "composition(sand, silt) ~ a", "If a part is left out"),
        ({}, "composition(sand, silt, clay) ~ forest(a)", "does not go with forest"),
    ],
)
def test_what_is_no_composition_is_refused(change, formula, message):
    table = soils(40)
    table.loc[2, list(change)] = list(change.values())
    with pytest.raises(gn.InputError, match=message):
        gn.fit(formula, table)
