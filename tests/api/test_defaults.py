"""What a call gives under default settings: the right number, or one clear refusal."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import SIDE, SOUTH, UTM, WEST, green_pixels, make_plots, quick, run, write_raster
from scipy import stats
from scipy.special import expit

import geonngp as gn

pytestmark = pytest.mark.filterwarnings("error:(?!The model does not suit):geonngp.DataWarning")
SQUARE = gpd.GeoDataFrame({"stand": ["A12"]}, geometry=[shapely.box(WEST, SOUTH, WEST + SIDE, SOUTH + SIDE)], crs=UTM)
HECTARES = {"area_unit": "ha", "resolution": 500}


def landscape(count, seed=0):
    """Simulated plots with a smooth field, and a generator for their values."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, SIDE, (2, count))
    columns = {"field": np.sin(x / 1500) * np.cos(y / 2000), "a": rng.uniform(0, 1, count)}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(WEST + x, SOUTH + y), crs=UTM), rng


def test_there_is_no_total_without_a_unit_and_the_polygons_keep_their_columns(svc):
    means, totals = (svc.area_summary(SQUARE, resolution=500, **unit) for unit in ({}, {"area_unit": "acre"}))
    assert not means.filter(like="total").size and means["stand"].tolist() == ["A12"]
    assert totals["total"][0] == pytest.approx(means["mean"][0] * 24_710.5, rel=1e-5)


def test_a_polygon_that_is_mapped_in_part_has_only_a_mapped_total(svc, tmp_path):
    cloudy = write_raster(tmp_path / "cloudy.tif", np.where(np.arange(44) < 18, green_pixels(), np.nan))
    with pytest.warns(gn.DataWarning, match="row 1 .* mapped_total"):
        found = svc.area_summary(SQUARE, rasters={"ndvi": cloudy}, **HECTARES).iloc[0]
    assert np.isnan(found[["total", "total_lower", "total_upper"]].astype(float)).all()
    assert found["mapped_total"] == pytest.approx(0.4 * 10_000 * found["mean"])


@pytest.mark.parametrize(
    ("left", "family"),
    [("log1p(z)", None), ("log(z + 0.1)", None), pytest.param("z", "student_t", marks=pytest.mark.slow)],
)
def test_means_and_totals_agree_with_the_plots_where_the_model_would_not(left, family, tmp_path):
    plots, rng = landscape(300)
    hot = 100 + 5 * plots["field"] + rng.normal(size=300) + 900 * (rng.random(300) < 0.05)
    plots["z"] = hot if family else rng.gamma(4, 50, 300) * (rng.random(300) < 0.5)
    gn.fit(f"{left} ~ 1", plots, family=family, seed=1).save(tmp_path / "fit.nc")
    fit, error = gn.load(tmp_path / "fit.nc"), stats.sem(plots["z"])
    area = fit.area_summary(SQUARE, **HECTARES).iloc[0]
    assert area["mean"] == pytest.approx(plots["z"].mean(), abs=error) and area["mean_sd"] > 0.8 * error
    for target in ("observation", "mean"):
        layer = fit.predict_raster(resolution=500, mask=SQUARE, layers=["mean"], target=target)["mean"]
        assert float(layer.mean()) == pytest.approx(area["mean"], rel=0.02)


def test_a_true_log_normal_is_left_as_it_is():
    plots, rng = landscape(200)
    fit = gn.fit("log(z) ~ 1", plots.assign(z=np.exp(plots["field"] + rng.normal(size=200))), seed=1)
    assert not any("add up" in note for note in fit.notes)


def test_a_rare_catch_gets_a_mean_near_the_plots():
    plots, rng = landscape(120, 3)
    plots["z"] = np.where(np.arange(120) < 7, rng.lognormal(2, 1, 120), 0)
    with warnings.catch_warnings(action="ignore"):
        area = gn.fit("z ~ 1", plots, seed=1).area_summary(SQUARE, **HECTARES).iloc[0]
    assert area["mean_lower"] < plots["z"].mean() < area["mean_upper"]
    assert area["mean"] == pytest.approx(plots["z"].mean(), rel=0.5)


def test_an_effect_on_a_log_scale_levels_off_beyond_the_plots(tmp_path):
    plots, rng = landscape(100)
    fit = quick("log(z) ~ a", plots.assign(z=np.exp(2 * plots["a"] + rng.normal(0, 0.1, 100))))
    usual = np.tile(np.linspace(0, 1, 44), (44, 1))
    paths = [write_raster(tmp_path / f"{k}.tif", np.where(np.arange(44)[:, None] < 6, k, usual)) for k in (1, 3)]
    with pytest.warns(gn.DataWarning, match="held level"):
        edge, beyond = (fit.area_summary(SQUARE, rasters={"a": path}, **HECTARES).iloc[0] for path in paths)
    assert (edge["extrapolated"], beyond["extrapolated"]) == (0, pytest.approx(0.1))
    assert edge["total"] < beyond["total"] < 1.15 * edge["total"]


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_the_layers_of_a_count_are_of_a_new_plot(family):
    plots, rng = landscape(1200)
    plots["n"] = rng.poisson(
        np.exp(1.5 + 0.4 * plots["field"]) * (1 if family == "poisson" else rng.gamma(3, 1 / 3, 1200))
    )
    fit, test = gn.fit("n ~ 1", plots[:200], family=family, seed=1), plots[200:]
    found, expected = fit.predict(test, exceed=[8]), fit.predict(test, target="mean")
    assert 0.95 <= test["n"].between(found["lower"], found["upper"]).mean() < 0.995
    assert not (found[["lower", "median", "upper"]] % 1).any(axis=None)
    assert found["prob_above_8"].mean() == pytest.approx((test["n"] > 8).mean(), abs=0.03)
    assert (expected["ci_width"] < 0.6 * found["ci_width"]).all() and np.allclose(expected["mean"], found["mean"])


def test_a_map_per_unit_of_effort_is_of_the_rate_and_points_need_their_effort():
    plots, rng = landscape(100)
    fit = quick("n ~ 1", plots.assign(hours=400.0, n=rng.poisson(8, 100)), family="poisson", offset="log(hours)")
    maps = fit.predict_raster(resolution=1000)
    assert maps.attrs["target"] == "mean" and float(maps["median"].mean()) == pytest.approx(0.02, rel=0.2)
    with pytest.raises(gn.InputError, match="no column 'hours'"):
        fit.predict(plots)
    assert fit.predict(plots, rasters={"hours": 400})["median"].mean() == pytest.approx(8, rel=0.25)


def test_scores_are_in_the_users_units_and_rank_the_fits(svc, plots):
    assert svc.score() == svc.score(scale="response")
    table = gn.compare({"flat": quick("biomass ~ 1", plots, varying=[], priors=None, auto=False), "svc": svc})
    assert (list(table.index), list(table["rank"]), table["dic"].isna().all()) == (["svc", "flat"], [1, 2], True)
    with pytest.raises(gn.InputError, match="different rows"):
        gn.compare(svc, quick("sqrt(biomass) ~ 1", plots[:50]))


def test_fitted_rows_are_not_scored(svc, plots):
    with pytest.warns(gn.DataWarning, match="all fitted"):
        assert svc.score(plots)["rmse"] == pytest.approx(svc.score()["rmse"])
    with pytest.warns(gn.DataWarning, match="3 of these 103 observations were fitted"):
        found = svc.score(pd.concat([plots[:3], fresh := make_plots(100, 1)]))
    assert (found["n"], found["rmse"]) == (100, pytest.approx(svc.score(fresh)["rmse"]))


@pytest.mark.parametrize(
    ("left", "undo"),
    [
        ("log10(z)", lambda t: 10**t),
        ("log2(z + 1)", lambda t: 2**t - 1),
        ("logit(z / 100)", lambda t: 100 * expit(t)),
        ("sqrt(0.5 * z + 2)", lambda t: 2 * (t**2 - 2)),
        ("logit(I(z / 100))", expit),
    ],
)
def test_constants_inside_a_transform_are_undone(left, undo):
    plots, rng = landscape(60)
    with warnings.catch_warnings(action="ignore"):
        fit = quick(f"{left} ~ 1", plots.assign(z=40 + 10 * plots["field"] + rng.normal(size=60)))
    own, scaled = (fit.predict(plots, layers=["median"], scale=each)["median"] for each in ("response", "model"))
    np.testing.assert_allclose(own, undo(scaled), rtol=1e-6)


@pytest.mark.parametrize(
    ("left", "scale", "adds_up"),
    [
        ("I(biomass ** 0.25)", "response", False),
        ("sqrt(log(biomass))", "response", False),
        ("log(biomass)", "model", False),
        ("I(biomass - a)", "response", True),
    ],
)
def test_what_cannot_be_undone_has_no_total(plots, left, scale, adds_up):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = quick(f"{left} ~ 1", plots)
        total = fit.area_summary(SQUARE, scale=scale, **HECTARES)["total"][0]
    assert np.isfinite(total) == adds_up != any("no totals" in str(each.message) for each in caught)
    assert not any("log(" in note for note in fit.notes if adds_up)


@pytest.mark.parametrize("form", ["bool", "words", "trials", "comparison"])
def test_presences_and_trials_are_binomial_and_a_threshold_must_be_a_chance(form):
    plots, rng = landscape(80)
    seen = rng.random(80) < expit(2 * plots["field"])
    plots["z"] = np.where(seen, "yes", "no") if form == "words" else seen * (1 if form == "bool" else 3)
    formula, options = "I(z > 1) ~ 1" if form == "comparison" else "z ~ 1", {"trials": 5} if form == "trials" else {}
    with warnings.catch_warnings(action="ignore", category=gn.ConvergenceWarning):
        fit = gn.fit(formula, plots, draws=20, seed=1, **options)
    assert fit.recipe["family"] == "binomial" and fit.predict(plots)["upper"].max() < 1
    with pytest.raises(gn.InputError, match="For 20%, give 0.2"):
        fit.predict(plots, exceed=[20])


def test_a_gaussian_that_does_not_suit_gives_way_unless_it_was_asked_for():
    plots, rng = landscape(200)
    plots["z"] = np.exp(plots["field"] + rng.normal(0, 0.8, 200))
    fit = gn.fit("z ~ a", plots, varying=["Intercept"], seed=1)
    assert fit.predict(plots)["lower"].min() >= 0 and any("A Gaussian does not suit" in note for note in fit.notes)
    with pytest.warns(gn.DataWarning, match="does not suit"):
        assert gn.fit("z ~ a", plots, auto=False, seed=1).recipe == {"formula": "z ~ a", "family": "gaussian"}


def test_a_trend_that_was_fitted_first_shows_no_intervals(plots):
    fit = quick("response ~ a", plots, trend="first")
    assert fit.summary().loc["a", ["sd", "q2.5", "q97.5"]].isna().all() and fit.summary().loc["a", "q50"] > 1
    assert fit.effects("a")[["lower", "upper"]].isna().all(axis=None)


def test_a_new_class_gets_the_classes_mean_and_their_spread():
    plots, rng = landscape(120)
    plots["soil"] = np.resize(["Clay", "Loam", "Sand", "Silt"], 120)
    fit = quick("z ~ soil", plots.assign(z=np.resize([0.0, 10, 20, 30], 120) + rng.normal(0, 0.3, 120)), draws=200)
    with pytest.warns(gn.DataWarning, match="1 places have a class of 'soil'"):
        found = fit.predict(plots.iloc[[0] * 6].assign(soil=["Clay", "Loam", "Sand", "Silt", "peat", " clay"]))
    assert found["mean"].iloc[4] == pytest.approx(found["mean"].iloc[:4].mean(), abs=0.1)
    assert found["sd"].iloc[4] == pytest.approx(np.std([0, 10, 20, 30], ddof=1) * np.sqrt(1.25), rel=0.05)
    assert found["mean"].iloc[5] == found["mean"].iloc[0]


@pytest.mark.parametrize("term", ["C(block)", "(1 | block)"])
def test_the_blocks_1_1_and_1_10_are_two(term, tmp_path):
    plots, rng = landscape(100)
    table = plots.get_coordinates().assign(block=[f"1.{k % 10 + 1}" for k in range(100)], z=5.0 * (np.arange(100) % 10))
    table.assign(z=table["z"] + rng.normal(0, 0.3, 100)).to_csv(tmp_path / "all.csv", index=False)
    table[9:10].to_csv(tmp_path / "last.csv", index=False)
    fit = quick(f"z ~ {term}", tmp_path / "all.csv", crs=UTM)
    assert len(fit.effects("block")) == 10
    assert fit.predict(tmp_path / "last.csv")["median"][0] == pytest.approx(45, abs=1.5)


@pytest.mark.parametrize("written", [lambda d: d, lambda d: d.strftime("%Y-%m-%d"), lambda d: d.strftime("%d %b %Y")])
def test_dates_as_a_term_are_a_number_of_days(written):
    plots, rng = landscape(80)
    days = rng.integers(0, 90, 80)
    plots = plots.assign(
        date=written(pd.Timestamp("2020-11-15") + pd.to_timedelta(days, "D")), z=0.1 * days + plots["field"]
    )
    fit = quick("z ~ date", plots)
    assert fit.summary().loc["date", "q50"] == pytest.approx(0.1, abs=0.01)
    maps = fit.predict_raster(resolution=1000, rasters={"date": "2020-12-15"}, layers=["mean"])
    assert float(maps["mean"].mean()) == pytest.approx(3, abs=0.5)


def test_one_instant_is_the_same_in_every_zone(plots):
    hours = pd.Timestamp("2020-06-01", tz="UTC") + pd.to_timedelta(np.arange(120) % 12, "h")
    fit, eastern = quick("response ~ when", plots.assign(when=hours)), hours.tz_convert("Asia/Kolkata")
    for written in (eastern, eastern.map(pd.Timestamp.isoformat), hours.tz_convert("America/Lima").astype(str)):
        assert fit.predict(plots.assign(when=written)).equals(fit.predict(plots.assign(when=hours)))


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("cc(a, df=4)", "lower_bound=0, upper_bound=365"),
        ("s(a, k=4)", r"cr\(x, df=4\)"),
        ("offset(log(a))", "offset="),
        ("(1 | a/w)", r"\(1 \| a\) \+ \(1 \| ab\)"),
        ("factor(a)", r"C\(column\)"),
    ],
)
def test_a_term_from_elsewhere_is_told_how_to_be_written(plots, terms, remedy):
    with pytest.raises(gn.InputError, match=remedy):
        quick(f"response ~ {terms}", plots)


def test_a_cycle_joins_at_its_stated_ends():
    plots, rng = landscape(150)
    plots["day"] = rng.uniform(100, 280, 150)
    fit = quick("z ~ cc(day, df=5, lower_bound=0, upper_bound=365)", plots.assign(z=3 * np.sin(plots["day"] / 58)))
    found = fit.predict(plots.iloc[[0, 0]].assign(day=[101, 279]))["median"]
    assert found.tolist() == pytest.approx([3, -3], abs=0.5)


def test_the_dot_leaves_out_identifiers(plots):
    table = plots[["response", "a", "geometry"]].assign(plot_id=np.arange(120) // 2, n=np.arange(120)[::-1] + 1000)
    assert list(quick("response ~ .", table).summary().index[:3]) == ["Intercept", "a", "tau2"]


def test_a_bare_layer_is_that_of_each_outcome(plots):
    found = quick(["response ~ 1", "a ~ 1"], plots, priors=None, auto=False).predict(plots, layers=["mean"])
    assert list(found) == ["response_mean", "a_mean", "geometry"]


def test_one_blank_cell_is_a_note_and_a_covariate_that_most_plots_lack_is_refused(plots):
    assert any("1 of 120" in note for note in quick("response ~ a", plots.assign(a=plots["a"][1:])).notes)
    with pytest.raises(gn.InputError, match="70 of 120 rows were dropped.* most of"):
        quick("response ~ a", plots.assign(a=plots["a"][70:]))


def test_the_shell_gives_no_total_without_a_unit(saved, tmp_path, capsys):
    SQUARE.to_file(tmp_path / "stand.gpkg")
    status, _, said = run(
        capsys, "totals", saved, tmp_path / "stand.gpkg", "--resolution=900", "--out", tmp_path / "t.csv"
    )
    written = pd.read_csv(tmp_path / "t.csv")
    assert (status, "--area-unit" in said, "total" in written, written["stand"][0]) == (0, True, False, "A12")
