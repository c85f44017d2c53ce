"""Classes: the exact posterior, the layers and files, areas, scores, and what is refused."""

import itertools
import xml.etree.ElementTree as ET

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from helpers import SIDE, SOUTH, UTM, WEST, green, make_plots, run
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax

import geonngp as gn
from geonngp.model.data._labels import class_numbers

NAMES = np.array(["=oak", "pine/../fir", "<b>heath"])
HALVES = gpd.GeoDataFrame(
    geometry=[shapely.box(WEST + k * SIDE / 2, SOUTH, WEST + (k + 1) * SIDE / 2, SOUTH + SIDE) for k in (0, 1)], crs=UTM
)


def chances(x, y):
    return softmax([8 * (green(x, y) - 0.5), 6 * ((x - WEST) / SIDE - 0.5), 0 * x], axis=0).T


def stands(n=150, seed=0):
    table = make_plots(n, seed)
    picks = (chances(table.geometry.x, table.geometry.y).cumsum(1) < np.random.default_rng(seed).random((n, 1))).sum(1)
    return table.assign(stand=NAMES[picks], code=np.array([311, 12, 0])[picks])


@pytest.fixture(scope="module")
def stacked(ndvi):
    return gn.fit("stand ~ ndvi", stands(), rasters={"ndvi": ndvi}, seed=1)


def few(seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((16, 2))
    level = np.digitize(points[:, 0] + 0.3 * rng.normal(size=16), [0.35, 0.6])
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": level})


@pytest.mark.parametrize("family", ["categorical", "ordinal"])
def test_the_probabilities_are_those_of_the_exact_posterior(family):
    """The oracle weighs draws from the prior by the whole multinomial likelihood."""
    table, new, rng, count = few(), pd.DataFrame({"x": [0.1, 0.5, 0.9], "y": 0.5}), np.random.default_rng(1), 600_000
    priors = gn.Priors(K=gn.Fixed(1.5), phi=gn.Fixed(2.0), beta=gn.Normal(0, 1))
    fit = gn.fit("z ~ 1", table, crs="planar", family=family, priors=priors, neighbors=15, draws=1500, seed=1)
    points = np.vstack([table[["x", "y"]], new])
    root = np.linalg.cholesky(1.5 * np.exp(-2 * cdist(points, points)) + 1)
    first, second = (rng.normal(size=(count, len(points))) @ root.T for _ in range(2))
    if family == "ordinal":
        above = expit([first, first - rng.lognormal(0, 1.5, (count, 1))])
        each = np.array([1 - above[0], above[0] - above[1], above[1]])
    else:
        each, order = np.empty((3, *first.shape)), np.argsort(-np.bincount(table["z"]), kind="stable")
        each[order] = expit(first), expit(-first) * expit(second), expit(-first) * expit(-second)
    weights = each[table["z"], :, np.arange(16)].prod(axis=0)
    assert weights.sum() ** 2 / (weights**2).sum() > 3000
    exact = np.einsum("kdp,d->pk", each[..., 16:], weights / weights.sum())
    np.testing.assert_allclose(fit.predict(new, layers="prob").iloc[:, :3], exact, atol=0.025)
    draws = fit.sample(new, 2000, target="mean").to_numpy()
    spread = np.sqrt(np.einsum("kdp,d->pk", each[..., 16:] ** 2, weights / weights.sum()) - exact**2)
    np.testing.assert_allclose(draws.std(axis=1).T, spread, rtol=0.12)


def test_text_is_mapped_as_classes_whose_chances_are_near_the_truth(stacked):
    new = stands(400, 1)
    found = stacked.predict(new)
    assert list(found) == ["class", *(f"prob_{name}" for name in sorted(NAMES)), "entropy", "geometry"]
    ours = found[[f"prob_{name}" for name in NAMES]].to_numpy()
    np.testing.assert_allclose(ours.sum(axis=1), 1)
    assert np.abs(ours - chances(new.geometry.x, new.geometry.y)).mean() < 0.1
    assert (found["class"] == NAMES[ours.argmax(axis=1)]).all()
    np.testing.assert_allclose(found["entropy"], stats.entropy(ours, axis=1, base=3))
    hits, scores = new["stand"].to_numpy()[:, None] == NAMES, stacked.score(new)
    right = {"n": 400, "accuracy": (found["class"] == new["stand"]).mean(), "brier": ((ours - hits) ** 2).sum(1).mean()}
    assert scores == pytest.approx(right | {"log_score": -np.log(ours[hits]).mean()})
    table = stacked.confusion(new)
    assert (table.to_numpy() == pd.crosstab(new["stand"], found["class"].astype(str)).to_numpy()).all()
    assert "stack" in stacked.notes[-1] and stacked.converged and "forests" in repr(stacked)


def test_held_out_scores_are_not_those_of_fitted_plots(stacked):
    table = stacked.confusion()
    assert table.sum(axis=1).to_dict() == stands()["stand"].value_counts().to_dict()
    assert stacked.score()["brier"] == pytest.approx(stacked.score(stands(1000, 2))["brier"], abs=0.1)
    found = stacked.validate()
    assert found.attrs["better"] and found.loc["whole map", "brier"] < found.loc["whole map", "regression_brier"]


def test_the_class_map_has_a_palette_with_the_names_as_text(stacked, tmp_path):
    files = stacked.write_maps(tmp_path / "maps", mask="hull")
    assert {path.parent for path in files.values()} == {tmp_path / "maps"} and len(files) == 5
    with rasterio.open(files["class"]) as raster:
        codes, colors = raster.read(1, masked=True), raster.colormap(1)
        assert raster.dtypes == ("uint8",) and len({colors[k] for k in (1, 2, 3)}) == 3 and codes.mask.any()
    layers = [rasterio.open(files[f"prob_{name}"]).read(1) for name in sorted(NAMES)]
    assert (codes == np.argmax(layers, axis=0) + 1).all()
    entries = ET.parse(files["class"].with_suffix(".qml")).iter("paletteEntry")
    assert {each.get("value"): each.get("label") for each in entries} == dict(zip("123", sorted(NAMES)))
    assert [each.text for each in ET.parse(f"{files['class']}.aux.xml").iter("Category")][1:] == sorted(NAMES)
    assert stacked.predict_raster(resolution=2000)["class"].attrs["classes"] == sorted(NAMES)


def test_areas_of_classes_add_up_and_hold_the_truth(stacked):
    found = stacked.area_summary(HALVES, area_unit="ha")
    np.testing.assert_allclose(found.groupby(level=0)[["share", "class_area"]].sum(), [[1, 5000]] * 2)
    for (k, half), (_, own) in zip(HALVES.iterrows(), found.groupby(level=0)):
        x, y = (
            each.ravel() for each in np.meshgrid(*np.linspace(half.geometry.bounds[:2], half.geometry.bounds[2:], 99).T)
        )
        own, inside = own.set_index("class").loc[NAMES], stands().clip(HALVES.geometry[k])["stand"]
        assert (np.abs(own["share"] - chances(x, y).mean(axis=0)) < 3 * own["share_sd"]).all()
        np.testing.assert_allclose(own["design_mean"], [(inside == name).mean() for name in NAMES])
        assert (own["share_sd"] < 1.5 * own["design_se"]).all() and (own["share_sd"] > 0.4 * own["design_se"]).all()


def test_draws_are_classes_with_the_maps_chances(stacked):
    new = stands(5, 3)
    draws, found = stacked.sample(new, 3000), stacked.predict(new)
    for name in NAMES:
        np.testing.assert_allclose((draws == name).mean("draw"), found[f"prob_{name}"], atol=0.04)


def test_a_fit_of_classes_is_saved_explained_and_reported(stacked, tmp_path, capsys):
    stacked.save(tmp_path / "fit.nc")
    again, new = gn.load(tmp_path / "fit.nc"), stands(20, 4)
    pd.testing.assert_frame_equal(again.predict(new), stacked.predict(new))
    pd.testing.assert_frame_equal(again.summary(), stacked.summary())
    assert again.recipe == {"formula": "`stand` ~ ndvi", "family": "categorical"}
    assert again.effects("ndvi")["part"].nunique() == 2 == again.variogram()["step"].nunique()
    assert again.posterior["beta"].shape == (2, 500, 4) and again.criteria()["waic"] > 0
    new.to_file(tmp_path / "new.gpkg")
    assert not run(capsys, "predict", tmp_path / "fit.nc", tmp_path / "new.gpkg", "--out", tmp_path / "out.csv")[0]
    assert set(pd.read_csv(tmp_path / "out.csv")["class"]) <= {"'=oak", *NAMES[1:]}
    page = stacked.report(tmp_path / "report.html", areas=HALVES).read_text()
    assert "<b>heath" not in page and "&lt;b&gt;heath" in page and "reliability" in page


def test_codes_stay_codes_and_a_rare_class_is_kept(tmp_path):
    table = stands(60).assign(code=lambda own: own["code"].mask(own.index == 7, 99))
    fit = gn.fit("C(code) ~ a", table, seed=1)
    found = fit.predict(table)
    assert list(found["class"].cat.categories) == [0, 12, 99, 311] and 0.003 < found["prob_99"].mean() < 0.06
    assert any("'99'" in note and "poorly known" in note for note in fit.notes)
    with rasterio.open(fit.write_maps(tmp_path, resolution=1000, rasters={"a": 0})["class"]) as raster:
        assert set(np.unique(raster.read(1))) <= {0, 12, 99, 311} and raster.nodata == 65535
    with pytest.warns(gn.DataWarning, match="no fitted plot has: '5'"):
        assert fit.confusion(stands(9, 5).assign(code=5)).iloc[-1].sum() == 9


def test_cross_validation_shares_one_spelling_and_keeps_rare_classes():
    table = stands(60)
    table["stand"] = table["stand"].replace(dict(zip(NAMES, ["Red oak", "BH", "heath"])))
    table.loc[:9, "stand"] = ["red  OAK ", "bh", "RedOak", "bog", *table.loc[4:9, "stand"]]
    scores, found = gn.cross_validate("stand ~ 1", table, folds=2, varying=[], seed=1)
    assert set(found.filter(like="prob_")) == {"prob_Red oak", "prob_BH", "prob_heath", "prob_bog"}
    np.testing.assert_allclose(found.filter(like="prob_").sum(axis=1), 1)
    assert scores["n"] == 60 and 0.5 < scores["brier"] < 0.85
    assert any("only in case or spaces" in note for note in gn.fit("stand ~ 1", table, varying=[], seed=1).notes)


def test_ordered_classes_keep_their_order_and_recover_a_slope():
    table, rng = make_plots(300), np.random.default_rng(0)
    levels = np.digitize(1.5 * table["a"] + rng.logistic(size=300), [-1, 0.5, 2])
    table["drainage"] = pd.Categorical.from_codes(levels, ["poor", "fair", "good", "excessive"], ordered=True)
    fit = gn.fit("drainage ~ a", table, seed=1)
    summary, found = fit.summary(), fit.predict(table.assign(a=[-3, 3] * 150))
    for name, right in {"a": 1.5, "gap_2": 1.5, "gap_3": 1.5}.items():
        assert abs(summary.loc[name, "mean"] - right) < 3 * summary.loc[name, "sd"] < 1
    assert found["class"].cat.ordered and list(found["class"].cat.categories) == ["poor", "fair", "good", "excessive"]
    assert (found["class"] == ["poor", "excessive"] * 150).mean() > 0.9
    np.testing.assert_allclose(fit.area_summary(HALVES[:1], rasters={"a": 0}, resolution=500)["share"].sum(), 1)


@pytest.mark.parametrize(
    ("values", "formula", "options", "message"),
    [
        (["oak", "Oak "], "z ~ a", {}, "only the class"),
        ([f"plot {k}" for k in range(120)], "z ~ a", {}, "column of IDs"),
        ([f"type {k}" for k in range(60)], "z ~ a", {}, "60 classes, and the limit is 50"),
        (["low", "high"], "z ~ a", {"family": "ordinal"}, "order of the classes"),
        (["oak", "pine"], "z ~ a", {"family": "poisson"}, "holds classes"),
        (["oak", "pine"], "log(z) ~ a", {}, "holds classes"),
        (["oak", "pine"], ["z ~ a", "biomass ~ a"], {}, "mapped alone"),
        (["oak", "pine"], "z ~ a", {"offset": "a"}, "does not go with offset="),
    ],
)
def test_what_cannot_be_classes_is_refused(plots, values, formula, options, message):
    with pytest.raises(gn.InputError, match=message):
        gn.fit(formula, plots.assign(z=list(itertools.islice(itertools.cycle(values), len(plots)))), **options)


def test_a_class_is_one_in_any_form_of_its_letters():
    written = pd.Series(["Lo\u0308ss", "\uff27\uff4c\uff45\uff59", "Peat"])
    assert class_numbers(written, ["Gley", "Löss"]).tolist() == [1, 0, -1]
