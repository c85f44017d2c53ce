"""The terms and options of the trend and the surface, as a user meets them. All the data are simulated."""

import pickle
import shutil

import h5py
import numpy as np
import oracles
import pandas as pd
import pytest
import shapely
from affine import Affine
from helpers import GRID, UTM, green_pixels, make_plots, quick, run, write_raster

import geonngp as gn
from geonngp.io._crs import as_crs
from geonngp.model.data._covariates import Covariates, Places, raster_specs

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
RNG = np.random.default_rng(0)
PLOTS = make_plots(150).assign(crew=RNG.choice(list("pqrst"), 150), soil=RNG.choice(["clay", "sand"], 150))


@pytest.fixture(scope="module")
def whole(ndvi):
    formula = "sqrt(biomass) ~ ndvi + s(focal(ndvi, 400)) + forest(ndvi, a, soil) + (1 | crew)"
    table = PLOTS.assign(soil=(PLOTS["soil"] == "clay") * 1)
    return quick(formula, table, rasters={"ndvi": ndvi}, varying=["Intercept", "ndvi"], spread="local", shrink=True)


def test_all_terms_go_together_in_tiles_in_a_file_and_in_another_process(whole, tmp_path):
    whole.save(tmp_path / "fit.nc")
    loaded, options = pickle.loads(pickle.dumps(gn.load(tmp_path / "fit.nc"))), {"rasters": {"a": 0.0, "soil": 1.0}}
    maps = whole.predict_raster(**options)
    assert maps["median"].notnull().all() and maps["spread"].std() > 0
    tiled = loaded.predict_raster(tile_size=16, **options)
    np.testing.assert_allclose(tiled.to_array(), maps.to_array(), rtol=1e-4, atol=1e-5)
    pd.testing.assert_frame_equal(loaded.importance(), whole.importance())
    assert {"sigma2[crew]", "sigma2[slopes]", "spread[local]", "forest(ndvi, a, soil)"} <= set(loaded.summary().index)
    assert not loaded.summary().index.str.startswith("crew").any()
    assert "Mean effect of ndvi over the plots" in str(loaded)
    assert "<h2>Effects</h2>" in loaded.report(tmp_path / "report.html").read_text()


def test_a_cluster_gives_the_same_map_with_these_terms_and_many_groups(ndvi, cluster):
    table, options = (
        make_plots(300).assign(crew=np.arange(300) % 260),
        {"rasters": {"a": 0.0}, "layers": ["median", "spread", "novelty"], "resolution": 500},
    )
    fit = quick(
        "response ~ s(focal(ndvi, 400)) + forest(ndvi, a) + (1 | crew)",
        table,
        rasters={"ndvi": ndvi},
        spread="local",
        chains=1,
    )
    assert fit._posterior.rows.groups.shape[1] == 1
    np.testing.assert_array_equal(
        fit.predict_raster(scheduler=cluster, **options).to_array(), fit.predict_raster(**options).to_array()
    )


def test_trees_in_a_file_that_lead_nowhere_are_refused(whole, tmp_path):
    whole.save(tmp_path / "fit.nc")
    with h5py.File(shutil.copy(tmp_path / "fit.nc", tmp_path / "edited.nc"), "r+") as file:
        file["terms/array_3"][0] = 0
    with pytest.raises(gn.InputError, match="not a whole saved fit|damaged"):
        gn.load(tmp_path / "edited.nc")


def test_a_map_or_a_new_group_gets_a_new_effect():
    table = PLOTS.assign(z=PLOTS["response"] + 5 * (PLOTS["crew"] == "p"))
    fit = quick("z ~ a + (1 | crew)", table, draws=100)
    own, new, none = (fit.predict(each) for each in (table, table.assign(crew="other"), table.drop(columns="crew")))
    pd.testing.assert_frame_equal(new, none)
    assert (new["sd"] > 2 * own["sd"]).all()
    assert own["mean"][table["crew"] == "p"].mean() > new["mean"][table["crew"] == "p"].mean() + 2


def test_the_dot_is_every_other_number_and_shrinking_takes_more_of_them_than_rows(ndvi):
    fit = quick("response ~ . + s(w) - biomass", PLOTS.assign(one=1, east=PLOTS.geometry.x), rasters={"ndvi": ndvi})
    assert list(fit.posterior["coefficient"]) == ["Intercept", "a", "ndvi", "s(w)[slope]"]
    assert any("crew, soil, one" in note.replace("'", "") for note in fit.notes)
    table = oracles.simulate(260, 1).drop(columns="w")
    noisy = table["a"].to_numpy()[:, None] + np.random.default_rng(0).normal(size=(260, 80))
    table = pd.concat([table.drop(columns="a"), pd.DataFrame(noisy).add_prefix("c")], axis=1)
    with pytest.raises(gn.InputError, match="shrink=True"):
        quick("response ~ .", table[:60], crs="planar")
    assert quick("response ~ .", table[:60], crs="planar", shrink=True).score(table[60:])["rmse"] < 1.0


def test_a_forest_learns_an_interaction_and_one_of_noise_changes_nothing():
    table, rng = oracles.simulate(1500, 2), np.random.default_rng(0)
    table[["b", "c", "d"]] = rng.normal(size=(1500, 3))
    table["z"] = table["response"] + 2 * np.sign(table["b"] * table["c"])
    train, test = pd.concat([table[:250]] * 2), table[500:]  # a second row at each place must not give it away

    def scores(formula, rows):
        return gn.fit(
            formula, rows, crs="planar", priors=gn.Priors(phi=gn.Fixed(6.0)), draws=500, chains=1, seed=1
        ).score(test)

    train["response"] += rng.normal(0, 0.2, 500)
    plain, noise = scores("response ~ a", train), scores("response ~ a + forest(b, c, d)", train)
    assert noise["rmse"] < 1.01 * plain["rmse"] and noise["ci_width"] > 0.99 * plain["ci_width"]
    assert scores("z ~ a + forest(b, c)", table[:500])["rmse"] < 0.6 * scores("z ~ a", table[:500])["rmse"]


def test_the_intervals_of_expected_values_hold_a_forests_own_error_which_moves_no_mean():
    table, rng = oracles.simulate(900, 5), np.random.default_rng(1)
    table[["b", "c"]] = rng.normal(size=(900, 2))
    eta = np.tanh(table["b"] * table["c"])
    table["z"], truth = np.exp(eta + 0.5 * rng.normal(size=900)), np.exp(eta + 0.125)[400:]
    fit = gn.fit("log(z) ~ forest(b, c)", table[:400], crs="planar", varying=[], seed=1)
    expected, plots = (fit.predict(table[400:], target=target) for target in ("mean", "observation"))
    assert truth.between(expected["lower"], expected["upper"]).mean() > 0.9  # without that error, under a half
    assert expected["ci_width"].mean() < 0.6 * plots["ci_width"].mean()
    assert 0.92 < table["z"][400:].between(plots["lower"], plots["upper"]).mean() < 0.98
    np.testing.assert_allclose(expected["mean"], plots["mean"], rtol=1e-3)
    drawn = fit.sample(table[400:], target="mean", seed=1)
    np.testing.assert_allclose(drawn.std(axis=0).mean(), expected["sd"].mean(), rtol=0.05)
    # In this corner of the covariates all places share much of the forest's error.
    corner = table[400:].query("b > 0.7 and c > 0.7")
    area = fit.area_summary(shapely.box(-1, -1, 2, 2), cells=corner).iloc[0]
    assert area["mean_lower"] < truth[corner.index].mean() < area["mean_upper"]
    assert area["mean_median"] == pytest.approx(area["mean"], rel=0.02)


@pytest.mark.parametrize("order", [1, -1])
def test_of_several_outcomes_each_has_the_error_of_its_own_forest(order):
    table, rng = oracles.simulate(700, 5), np.random.default_rng(1)
    table[["b", "c"]] = rng.normal(size=(700, 2))
    truth = np.tanh(table["b"] * table["c"])
    table["z"], table["v"] = truth + 0.5 * rng.normal(size=700), 100 * table["a"] + rng.normal(size=700)
    options = {"crs": "planar", "varying": [], "auto": False, "seed": 1}
    both = gn.fit(["z ~ forest(b, c)", "v ~ a"][::order], table[:400], **options).predict(table[400:], target="mean")
    assert truth[400:].between(both["z_lower"], both["z_upper"]).mean() > 0.9
    alone = gn.fit("v ~ a", table[:400], **options).predict(table[400:], target="mean")
    np.testing.assert_allclose(both["v_sd"], alone["sd"], rtol=0.15)


def test_cross_validation_relearns_a_forest_and_predicts_new_groups():
    table = oracles.simulate(800, 3).assign(z=np.random.default_rng(0).normal(size=800), crew=np.arange(800) // 2)
    found = gn.cross_validate(
        "z ~ forest(a, w) + (1 | crew)", table, crs="planar", varying=[], folds=2, draws=30, seed=1
    )
    assert found.scores["n"] == 800
    assert found.scores["rmse"] > 0.98 * table["z"].std()


def focal(path, points, metres, crs=UTM):
    name = f"focal(v, {metres})"
    return Covariates(raster_specs({"v": path}), [], None, {}).values([name], Places(points, as_crs(crs)), None)[name]


def test_a_focal_mean_is_the_weighted_mean_of_the_cells_that_have_data(tmp_path):
    values = np.random.default_rng(0).normal(size=(300, 300))
    values[240:270, 250:262] = np.nan
    path = write_raster(tmp_path / "v.tif", values, Affine(30, 0, 500_000, 0, -20, 5_000_000), nodata=np.nan)
    cells = np.array([[0, 0], [255, 249], [256, 262], [299, 130], [250, 255]])
    rows, columns = np.indices(values.shape)
    weights = [
        np.exp(-0.5 * ((20 * (rows - r)) ** 2 + (30 * (columns - c)) ** 2) / 100**2) * np.isfinite(values)
        for r, c in cells
    ]
    expected = [np.nansum(each * values) / each.sum() for each in weights[:-1]] + [np.nan]
    points = np.column_stack([500_015 + 30 * cells[:, 1], 4_999_990 - 20 * cells[:, 0]]).astype(float)
    np.testing.assert_allclose(focal(path, points, 100), expected, atol=5e-4)
    assert focal(path, points[2:3], 100) == focal(path, points, 100)[2]


def test_a_focal_mean_on_degrees_is_in_metres(tmp_path):
    columns = np.indices((101, 101))[1]
    path = write_raster(tmp_path / "v.tif", (columns - 50.0) ** 2, Affine(0.001, 0, 10, 0, -0.001, 60.05), 4326)
    assert focal(path, np.array([[10.0505, 60.0]]), 279, 4326)[0] == pytest.approx(
        25, rel=0.01
    )  # a cell is 55.8 m wide


def test_the_trend_first_is_plain_regression_and_then_kriging():
    table = oracles.simulate(300, 1).assign(a=lambda t: t["w"] + t["a"] / 5)  # a covariate that looks like the surface
    table["z"] = table["w"] * 2 + np.random.default_rng(0).normal(0, 0.3, 300)
    first, joint = (quick("z ~ a", table[:200], crs="planar", draws=100, trend=each) for each in ("first", "joint"))
    slope = np.polyfit(table["a"][:200], table["z"][:200], 1)[0]
    assert first.summary().loc["a", "mean"] == pytest.approx(slope, abs=0.01)
    assert joint.summary().loc["a", "mean"] < slope - 0.1
    assert np.corrcoef(first.predict(table[:200])["mean"], table["z"][:200])[0, 1] > 0.99
    assert any("no intervals" in note for note in first.notes)


def test_effects_and_importance_follow_from_the_coefficients(svc, plots):
    fit = quick("response ~ a + w + soil", PLOTS)
    slope, curve = fit.summary().loc["a", "q50"], fit.effects("a")
    assert np.polyfit(curve["value"], curve["effect"], 1)[0] == pytest.approx(slope, rel=1e-3)
    assert list(fit.effects("soil")["value"]) == ["clay", "sand"]
    assert list(fit.importance().index) == ["a", "w", "soil"]
    assert fit.importance().loc["a", "importance"] == pytest.approx(slope * PLOTS["a"].std(), rel=0.15)
    mean = svc.effects().loc["ndvi"]
    assert mean["effect"] == pytest.approx(
        svc.predict(plots)["coef_ndvi_mean"].mean(), abs=0.03 * (mean["upper"] - mean["lower"])
    )
    assert len(fit.plot_effects().axes) == 3


def test_a_hurdle_takes_these_terms_and_two_scales(tmp_path):
    table = PLOTS.assign(catch=PLOTS["biomass"] * (PLOTS["a"] + RNG.normal(size=150) > 0))
    priors = gn.Priors(K=gn.Fixed(0.2), range=[gn.Fixed(500), gn.Fixed(5000)], sigma2={"crew": gn.Fixed(0.1)})
    quick("log(catch) ~ s(a) + (1 | crew)", table, family="hurdle", scales=2, priors=priors, chains=1).save(
        tmp_path / "fit.nc"
    )
    fit = gn.load(tmp_path / "fit.nc")
    assert {"presence:sigma2[s(a)]", "amount:range[Intercept,long]"} <= set(fit.summary().index)
    assert fit.predict(table)["mean"].mean() == pytest.approx(table["catch"].mean(), rel=0.2)
    curve = fit.effects("a").query("part == 'presence'")
    assert curve["effect"].iloc[0] < -1 < 1 < curve["effect"].iloc[-1]


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("s(few)", {}, "at least 5 different values.*C\\(few\\)"),
        ("s(soil)", {}, "holds classes"),
        ("s(a, w)", {}, "just one covariate"),
        ("s(a):w", {}, "only as a term of its own"),
        ("s(log(a))", {}, "log\\(\\) fails.*first row"),
        ("(1 | one)", {}, "at least two groups"),
        ("(a | crew)", {}, "only as \\(1 \\| group\\)"),
        ("focal(a, 100)", {}, "must be a raster"),
        ("focal(a, w)", {}, "a distance in metres"),
        ("s(a)", {"varying": ["a"]}, "no s\\(\\) or group"),
        ("s(a)", {"sampler": "response"}, "does not go with s\\(\\)"),
        ("a", {"scales": 2, "varying": ["a"]}, "scales=2 does not go with an intercept"),
        ("a", {"scales": 3}, "scales"),
        ("a", {"spread": "a"}, "after a ~"),
        ("a", {"spread": "~ one"}, "terms that vary"),
        ("a", {"spread": "local", "family": "gamma"}, "spread= does not go with family='gamma'"),
        ("(1 | crew)", {"trend": "first"}, "does not go with \\(1 \\| group\\)"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(right, options, message):
    with pytest.raises(gn.InputError, match=message):
        gn.fit(f"biomass ~ {right}", PLOTS.assign(few=np.arange(150) % 3, one=1), **options)


def test_from_the_shell(tmp_path, capsys):
    PLOTS.to_file(points := tmp_path / "plots.gpkg")
    path = write_raster(tmp_path / "ndvi.tif", green_pixels(), GRID)
    flags = [
        "--raster",
        f"ndvi={path}",
        "--shrink",
        "--spread",
        "~ ndvi",
        "--trend",
        "first",
        "--draws",
        20,
        "--seed",
        1,
    ]
    status, text, _ = run(
        capsys, "fit", points, "--formula", "response ~ focal(ndvi, 300)", *flags, "--out", tmp_path / "f.nc"
    )
    assert status == 0 and "spread[ndvi]" in text and "sigma2[slopes]" in text
    assert "spread.tif" in run(capsys, "map", tmp_path / "f.nc", "--out", tmp_path / "maps", "--layer", "spread")[1]
