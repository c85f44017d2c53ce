"""Skewed, zero-laden, bounded and censored responses, as a user meets them. All the data are simulated."""

import json
import warnings
from functools import cache

import geopandas as gpd
import numpy as np
import oracles
import pandas as pd
import pytest
import rasterio
import shapely
from helpers import run
from scipy.special import expit

import geonngp as gn

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
TABLE, RNG = oracles.simulate(700, 3), np.random.default_rng(0)
ETA = (0.5 * TABLE["a"] + 0.5 * TABLE["w"]).to_numpy()
AMOUNT, CHANCE = np.exp(RNG.normal(ETA, 0.4)), expit(ETA)
SHARE = RNG.beta(8 * CHANCE, 8 * (1 - CHANCE))
TABLE = TABLE.assign(
    amount=AMOUNT,
    signed=AMOUNT - 1.5,
    count=np.maximum(np.round(4 * AMOUNT - 1.5), 0),
    share=SHARE,
    cover=np.where(RNG.random(700) < expit(-2 - ETA), 0, np.where(RNG.random(700) < expit(ETA - 3), 1, SHARE)),
    catch=AMOUNT * (RNG.random(700) < expit(-TABLE["a"])),
    lumps=RNG.gamma(RNG.poisson(np.exp(ETA / 2)), np.exp(ETA / 2)),
    assay=[f"<{limit}" if value < limit else str(value) for value, limit in zip(AMOUNT, RNG.choice([0.5, 1], 700))],
)
TRAIN, TEST = TABLE[:200], TABLE[200:]
CASES = {  # the left side, the family, the column of true values, and their limits
    "boxcox": ("boxcox(amount)", "gaussian", "amount", 0, np.inf),
    "yeojohnson": ("yeojohnson(signed)", "gaussian", "signed", -np.inf, np.inf),
    "yeojohnson with zeros": ("yeojohnson(count)", "gaussian", "count", 0, np.inf),
    "logit": ("logit(share)", "gaussian", "share", 0, 1),
    "student_t": ("log(amount)", "student_t", "amount", 0, np.inf),
    "gamma": ("amount", "gamma", "amount", 0, np.inf),
    "beta": ("cover", "beta", "cover", 0, 1),
    "tweedie": ("lumps", "tweedie", "lumps", 0, np.inf),
    "hurdle": ("log(catch)", "hurdle", "catch", 0, np.inf),
    "censored": ("log(assay)", "gaussian", "amount", 0, np.inf),
}


def brief(formula, table=TRAIN, **options):
    """With the surfaces' own parameters known, which saves most of the time."""
    known = {"K": gn.Fixed(0.25), "phi": gn.Fixed(6.0)} if options.get("varying", True) else {}
    priors = gn.Priors(**known, **options.pop("priors", {}))
    return gn.fit(formula, table, **{"crs": "planar", "priors": priors, "draws": 60, "chains": 1, "seed": 1} | options)


@cache
def fitted(name):
    return brief(f"{CASES[name][0]} ~ a", family=CASES[name][1], varying=["Intercept", "a"][: 1 + (name == "hurdle")])


@pytest.mark.parametrize("name", CASES)
def test_each_response_is_predicted_in_its_own_units_from_a_saved_fit(name, tmp_path):
    (_, _, column, low, high), fit = CASES[name], fitted(name)
    fit.save(tmp_path / "fit.nc")
    loaded, truth = gn.load(tmp_path / "fit.nc"), TEST[column]
    found, draws = loaded.predict(TEST, quantiles=[0.1, 0.9], exceed=[0.6]), loaded.sample(TEST, 400).to_numpy()
    pd.testing.assert_frame_equal(found, fit.predict(TEST, quantiles=[0.1, 0.9], exceed=[0.6]), check_exact=True)
    ordered = found[["lower", "q10", "median", "q90", "upper"]].to_numpy()
    assert (np.diff(ordered) >= 0).all()
    assert low <= min(ordered.min(), draws.min()) and max(ordered.max(), draws.max()) <= high
    assert (truth <= found["q90"]).mean() == pytest.approx(0.9, abs=0.05)
    assert found["mean"].mean() == pytest.approx(truth.mean(), abs=3 * truth.std() * np.sqrt(1 / 200 + 1 / 500))
    # The layers, the joint draws and the scores are worked out in three different ways.
    assert draws.mean() == pytest.approx(found["mean"].mean(), abs=0.03 * truth.std())
    assert (draws > 0.6).mean() == pytest.approx(found["prob_above_0.6"].mean(), abs=0.01)
    assert np.median(draws.std(axis=0) / found["sd"]) == pytest.approx(1, abs=0.06)
    crps = np.abs(draws - truth.to_numpy()).mean() - np.abs(draws[:200] - draws[200:]).mean() / 2
    scores = loaded.score(TEST.assign(assay=TEST["amount"]), scale="response")
    assert scores["crps"] == pytest.approx(crps, rel=0.04)
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((found["mean"] - truth) ** 2)), rel=1e-3)
    expected = loaded.predict(TEST[:20], target="mean")
    np.testing.assert_allclose(expected["mean"], found["mean"][:20], rtol=0.02, atol=0.01)
    assert (expected["ci_width"] < found["ci_width"][:20]).all()
    square, constant = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 1)]), {"a": 0.0}
    mapped = loaded.predict_raster(bounds=(0, 0, 1, 1), resolution=0.1, rasters=constant, layers="mean")["mean"].mean()
    total = loaded.area_summary(square, resolution=0.1, rasters=constant, area_unit="planar").iloc[0]
    assert total["total"] == pytest.approx(float(mapped), abs=0.5 * total["total_sd"])
    assert np.isfinite([*loaded.criteria().values(), *loaded.score().values(), *loaded.variogram()["model"]]).all()


def test_scores_in_the_users_units_compare_any_two_fits():
    """The amounts are lognormal, so three ways to say that must score alike, and a normal fit far worse."""
    known = brief("log(amount) ~ a")
    fits = {
        "log": known,
        "boxcox": fitted("boxcox"),
        "t": fitted("student_t"),
        "plain": brief("amount ~ a", auto=False),
    }
    table, of_logs = gn.compare(fits, points=TEST), known.score(TEST, scale="model")
    assert table["log_score"]["log"] == pytest.approx(of_logs["log_score"] + np.log(TEST["amount"]).mean())
    np.testing.assert_allclose(
        table.loc[["boxcox", "t"], ["crps", "log_score"]], [table.loc["log", ["crps", "log_score"]]] * 2, 0.04
    )
    assert table["log_score"]["plain"] > table["log_score"]["log"] + 0.2


def test_quantiles_are_exact_and_checked():
    found = fitted("logit").predict(TEST[:5], quantiles=[0.025, 0.5], layers=["lower", "median"])
    np.testing.assert_allclose(found[["q2.5", "q50"]], found[["lower", "median"]], rtol=1e-6)
    with pytest.raises(gn.InputError, match=r"\[0.1, 0.9\]"):
        fitted("logit").predict(TEST, quantiles=[10, 90])


def test_a_hurdle_has_rows_layers_and_a_report_for_both_parts(tmp_path):
    fit = fitted("hurdle")
    for row, truth in (("presence:a", -1), ("amount:a", 0.5)):
        assert abs(fit.summary().loc[row, "mean"] - truth) < 3 * fit.summary().loc[row, "sd"]
    found = fit.predict(TEST, exceed=[0])
    np.testing.assert_allclose(found["prob_present"], found["prob_above_0"], atol=1e-6)
    assert ((found["median"] == 0) == (found["prob_present"] <= 0.5)).all()
    assert found["presence_coef_a_median"].mean() < 0 < found["amount_coef_a_median"].mean()
    page = fit.report(tmp_path / "report.html", rasters={"a": 0.0}).read_text()
    assert "amount:tau2" in page and "a (presence)" in page


def test_a_class_that_is_never_present_and_amounts_without_a_transform():
    table = TRAIN.assign(bare=TRAIN["x"] < 0.15, catch=TRAIN["catch"] * (TRAIN["x"] >= 0.15))
    fit = brief(
        "catch ~ a + bare", table, family="hurdle", varying=[], priors={"beta": {"amount:a": gn.Normal(9, 1e-3)}}
    )
    assert any("no amount to learn from" in note for note in fit.notes)
    assert fit.summary().loc["amount:a", "mean"] > 8 > fit.summary().loc["presence:a", "mean"]
    found = fit.predict(table)
    assert found["prob_present"][table["bare"]].mean() < 0.1
    assert found["lower"].min() == 0


def test_limits_in_cells_and_in_a_column_are_one_model(tmp_path):
    numbers, below = TRAIN["assay"].str.lstrip("<").astype(float), TRAIN["assay"].str.startswith("<")
    TRAIN.assign(assay=TRAIN["assay"].str.replace("<", "< ").str.replace(".", ",")).to_csv(
        tmp_path / "lab.csv", sep=";", decimal=","
    )
    options = {"varying": [], "draws": 20}
    first = brief("log(assay) ~ a", **options).summary()
    others = [
        brief("log(assay) ~ a", tmp_path / "lab.csv", **options),
        brief("log(assay) ~ a", TRAIN.assign(assay=numbers, low=below), censored="low", **options),
        brief("log(assay) ~ a", TRAIN.assign(assay=numbers, low=np.where(below, "<", "")), censored="low", **options),
    ]
    for other in others:
        np.testing.assert_allclose(other.summary()["mean"], first["mean"], rtol=1e-3)
    flipped = brief("log(1 / assay) ~ a", **options)
    assert f"{below.sum()} above a detection limit" in "".join(flipped.notes)
    assert flipped.summary().loc["a", "mean"] == pytest.approx(-first.loc["a", "mean"], abs=first.loc["a", "sd"])


def test_with_most_values_below_a_limit_the_slope_and_the_variances_are_recovered():
    limit = np.quantile(AMOUNT, 0.63)
    table = TABLE.assign(z=np.maximum(AMOUNT, limit), low=limit > AMOUNT)
    priors = gn.Priors(phi=gn.Fixed(6.0))
    summary = gn.fit("log(z) ~ a", table, crs="planar", censored="low", priors=priors, draws=100, seed=1).summary()
    for row, truth in (("a", 0.5), ("tau2", 0.16), ("sigma2[Intercept]", 0.25)):
        assert abs(summary.loc[row, "mean"] - truth) < 3 * summary.loc[row, "sd"] < truth


def test_student_t_sets_aside_and_names_values_typed_100_times_too_large():
    table, slips = TABLE.assign(z=10 + np.log(AMOUNT)).sample(frac=1, random_state=0), [17, 240, 555]
    table.loc[slips, "z"] *= 100
    with warnings.catch_warnings(action="error", category=gn.DataWarning):
        fit = brief("z ~ a", table, family="student_t")
    assert abs(fit.summary().loc["a", "mean"] - 0.5) < 3 * fit.summary().loc["a", "sd"] < 0.07
    (note,) = (note for note in fit.notes if "almost no weight" in note)
    assert note.startswith("3 values") and all(f"(index {row})" in note for row in slips)


def changed(column, value, rows=4):
    table = TRAIN.assign(z=TRAIN[column], low=False, year=TRAIN.index % 2)
    table.loc[rows, "z"] = value
    return table


@pytest.mark.parametrize(
    ("left", "table", "options", "message"),
    [
        ("z", changed("amount", 0), {"family": "gamma"}, "zero in 1 of 200 rows, first row 5.*'tweedie'"),
        ("z", changed("lumps", -1), {"family": "tweedie"}, "negative.*row 5.*yeojohnson"),
        ("log(z)", changed("catch", -1), {"family": "hurdle"}, "negative.*row 5.*yeojohnson"),
        ("z", changed("cover", 40), {"family": "beta"}, r"above 1.*row 5.*I\(z / 100\)"),
        ("z", changed("count", 0.5), {"family": "poisson"}, "whole number.*row 5.*'tweedie'"),
        ("boxcox(z)", changed("amount", 0), {}, "row 5.*'hurdle'.*yeojohnson"),
        ("logit(z)", changed("share", 1), {}, "row 5.*'beta'"),
        ("z", changed("amount", 0, slice(None)), {"family": "tweedie"}, "all zero"),
        ("log(z)", changed("amount", 0, slice(None)), {"family": "hurdle"}, "all zero"),
        ("log(z)", changed("amount", 0, slice(2, None)), {"family": "hurdle"}, "above zero in only 2 rows"),
        ("log(amount)", TRAIN, {"family": "hurdle"}, "never zero.*'gamma'"),
        ("I(a > 0)", TRAIN, {"family": "beta"}, "'binomial'"),
        ("I(a > 0)", TRAIN, {"family": "hurdle"}, "'binomial'"),
        ("log(z)", changed("assay", "<2", slice(None)), {}, "only a detection limit in 200 of 200"),
        ("assay", TRAIN, {"family": "gamma"}, "detection limit.*first row.*'student_t'"),
        ("z", changed("assay", ">3").assign(low=True), {"censored": "low"}, "row 5.*one of the two"),
        ("amount", TRAIN, {"censored": "count"}, "neither true nor false"),
        ("log(lumps)", TRAIN, {"family": "tweedie"}, "does not go with a transformed response"),
        ("I(2 * boxcox(amount))", TRAIN, {}, "only around its whole left side"),
        ("boxcox(amount)", TRAIN, {"sampler": "response"}, "does not go with boxcox"),
        ("boxcox(amount)", TRAIN, {"error_sd": 0.1}, "does not go with error_sd="),
        ("log(assay)", changed("amount", 1), {"time": "year"}, "time= does not go with detection limits"),
        ("log(catch)", TRAIN, {"family": "hurdle", "sampler": "collapsed"}, "does not go with family='hurdle'"),
    ],
)
def test_a_response_that_cannot_be_fitted_is_refused_with_a_remedy(left, table, options, message):
    with pytest.raises(gn.InputError, match=message):
        gn.fit(f"{left} ~ x", table, crs="planar", **options)


def test_from_the_shell(tmp_path, capsys):
    TRAIN.assign(low=TRAIN["a"] < -1).to_csv(points := tmp_path / "plots.csv")
    model = [points, "--formula", "boxcox(amount) ~ a", "--censored", "low", "--crs", "planar", "--constant-intercept"]
    model += ["--draws", 20, "--chains", 1, "--seed", 1]
    assert "lambda" in run(capsys, "fit", *model, "--out", saved := tmp_path / "fit.nc")[1]
    flags = ["--resolution", 0.25, "--raster", "a=0", "--quantile", 0.1, "--quantile", 0.9]
    assert run(capsys, "map", saved, "--out", tmp_path / "maps", *flags)[0] == 0
    with rasterio.open(tmp_path / "maps/q10.tif") as low, rasterio.open(tmp_path / "maps/q90.tif") as high:
        assert 0 < low.read().max() < high.read().min()
    own = json.loads(run(capsys, "score", saved, points, "--scale", "response", "--json")[1])
    folded = json.loads(run(capsys, "cv", *model, "--folds", 2, "--scale", "response", "--json")[1])
    assert folded["crps"] == pytest.approx(own["crps"], rel=0.1)
