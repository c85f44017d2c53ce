"""The default map, on simulated plots whose distribution is known."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
import shapely
from helpers import SOUTH, WEST, make_plots, quick
from scipy import stats

import geonngp as gn
from geonngp.inference.kriging._kriging import Linear
from geonngp.inference.kriging._summary import pooled_moments
from geonngp.inference.stack._distributions import Support, Tabulated
from geonngp.inference.stack._forest import grow_forest
from geonngp.inference.stack._members import SCORES
from geonngp.model._options import Options, stated, wants_the_best_map

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
SHORT = {"draws": 50, "seed": 1}
SURFACE = SHORT | {"auto": True, "anisotropic": False, "kernel": "exponential", "scales": 1}  # which saves time
SQUARE = shapely.box(WEST + 2000, SOUTH + 2000, WEST + 6000, SOUTH + 6000)


def simulated():
    table, rng = make_plots(900, 2), np.random.default_rng(2)
    eta = np.abs(table["a"]) + 0.5 * table["w"]
    return table.assign(
        catch=np.exp(eta + rng.normal(0, 0.3, 900)) * (table["a"] + rng.normal(0, 0.3, 900) > -0.5),
        count=rng.poisson(np.exp(eta - 0.5)),
        seen=1 * (rng.random(900) < stats.norm.cdf(2 * eta - 1.5)),
        chance=stats.norm.cdf(2 * eta - 1.5),
        shade=np.clip(45 * eta + 25 + rng.normal(0, 8, 900), 0, 100),
    )


TRAIN, TEST = (TABLE := simulated())[:300], TABLE[300:]


@pytest.fixture(scope="module")
def catch():
    return gn.fit("catch ~ a", TRAIN, **SHORT)


@pytest.mark.parametrize(
    ("formula", "arguments", "best"),
    [
        ("y ~ a + C(b) + log(c)", {"seed": 1, "draws": 9, "rasters": {}, "family": None, "time": None}, True),
        ("y ~ .", {}, True),
        ("log(y) ~ s(a)", {"auto": True}, True),
        *(("y ~ a", each, False) for each in ({"auto": False}, {"varying": ["Intercept"]}, {"family": "gaussian"})),
        *((each, {}, False) for each in ("sqrt(y) ~ a", "y ~ s(a)", "y ~ poly(a, 2)", "y ~ (1 | g)")),
    ],
)
def test_a_call_that_states_no_model_gets_the_best_map(formula, arguments, best):
    assert wants_the_best_map(Options(formula, None, **arguments), stated(arguments)) == best


def test_a_forests_quantiles_are_those_of_its_weights():
    rng = np.random.default_rng(0)
    columns, levels = rng.random((200, 3)), np.array([0.013, 0.2511, 0.503, 0.977])
    values = np.where(columns[:, 0] > 0.3, columns[:, 1] + rng.random(200), 0)
    forest = grow_forest(columns, values, np.arange(200)[:, None], 20, 5, [0])
    new = np.vstack([columns[:30], rng.random((270, 3))])  # several blocks, and a part of one
    (means, quantiles, ends), weights = forest.predict(new, levels), forest.weights(new).toarray()
    np.testing.assert_allclose([means, ends[:, 0]], [weights @ values, weights @ (values == 0)], atol=1e-5)
    exact = [np.quantile(values, levels, weights=each, method="inverted_cdf") for each in weights]
    np.testing.assert_allclose(quantiles, exact)
    assert np.corrcoef(means[:30], values[:30])[0, 1] > 0.8
    for row, own in zip(new[::7].astype(np.float32), weights[::7]):
        plain = np.zeros(200)
        for node in forest.roots:
            while forest.feature[node] >= 0:
                node = node + 1 if row[forest.feature[node]] <= forest.threshold[node] else forest.right[node]
            members = forest.members[slice(*forest.starts[forest.right[node] :][:2])]
            plain[members] += 1 / (20 * len(members))
        np.testing.assert_allclose(own, plain)


@pytest.mark.parametrize(("level", "outlier"), [(0, -1e7), (0, 1e7), (1e9, 0), (-1e9, 0)])
def test_a_forests_mean_keeps_its_digits_beside_an_outlier_or_a_large_level(level, outlier):
    columns = np.sort(np.random.default_rng(0).random((200, 1)), axis=0)
    values = level + columns[:, 0] + outlier * (np.arange(200) == 0)
    forest = grow_forest(columns, values, np.arange(200)[:, None], 20, 5, [0])
    exact = forest.weights(columns) @ values
    near = np.abs(exact - level) < 2
    np.testing.assert_allclose(forest.predict(columns, np.empty(0))[0][near] - exact[near], 0, atol=1e-4)
    assert near.sum() > 100


def test_a_layer_is_the_same_whichever_others_are_asked_for(catch):
    alone, every = (catch.predict(TEST, layers=each, quantiles=[0.3]) for each in (["upper"], ["upper", "mean"]))
    np.testing.assert_array_equal(alone[["upper", "q30"]], every[["upper", "q30"]])


def test_rough_kriging_keeps_the_moments_over_all_draws():
    options = {"crs": "planar", "anisotropic": True, "auto": False, "seed": 1}
    kriging = gn.fit("response ~ 1", oracles.simulate(150, 0), **options)._bayesian.surfaces().at(0)
    points, ones = np.random.default_rng(0).random((200, 2)), np.ones((200, 1))
    (mean, sd), (rough_mean, rough_sd) = (
        pooled_moments(*next(each.walk(points, [Linear(ones, ones, np.zeros(200))]))[2:], np.empty((0, 0))).T
        for each in (kriging, kriging.roughly())
    )
    assert len(kriging.factors[0].rough.nodes) < len(kriging.factors[0].interpolation.nodes) / 3
    assert np.sqrt(np.mean(((rough_mean - mean) / sd) ** 2)) < 0.04 and np.std(rough_sd / sd) < 0.02


def test_a_table_of_a_lognormal_has_its_probabilities_and_its_conditional_means():
    table = Tabulated(np.exp([0.125]), np.exp(0.5 * SCORES)[None], np.zeros((1, 2)), Support(0, np.inf, False))
    assert table.probability_above(2.0) == pytest.approx(stats.norm.sf(2 * np.log(2)), abs=1e-3)
    scores = np.array([[-2.0, 0, 2]])
    np.testing.assert_allclose(table.expected(np.array([0.36])).at_scores(scores), np.exp(0.3 * scores + 0.08), 0.01)


def test_amounts_with_zeros_are_mapped_about_as_well_as_by_the_hurdle_that_made_them(catch):
    hurdle = gn.fit("log(catch) ~ a", TRAIN, family="hurdle", **SHORT)
    scores, found = catch.score(TEST), catch.predict(TEST)
    assert scores["crps"] < 1.05 * hurdle.score(TEST)["crps"] and 0.93 < scores["coverage"] < 0.995
    present = TEST["catch"] > 0
    assert found["lower"].min() == 0 and ((found["prob_present"] - present) ** 2).mean() < 0.5 * present.var()
    assert found["mean"].mean() == pytest.approx(TEST["catch"].mean(), rel=0.1)
    assert catch.score()["crps"] == pytest.approx(scores["crps"], rel=0.3)
    assert catch.validate().attrs["better"]


def test_a_total_is_the_sum_of_the_means_and_draws_have_the_layers_distribution(catch):
    grid = {"resolution": 250, "rasters": {"a": 0.8}}
    total = catch.area_summary(SQUARE, area_unit="ha", **grid).iloc[0]
    assert total["total"] == pytest.approx(
        6.25 * float(catch.predict_raster(bounds=SQUARE.bounds, **grid)["mean"].sum())
    )
    assert total["total_lower"] < total["total"] < total["total_upper"]
    new = TEST[:20]
    for target in ("observation", "mean"):
        draws, layers = catch.sample(new, 2000, target=target).to_numpy(), catch.predict(new, target=target)
        assert np.mean(draws <= layers["upper"].to_numpy()) == pytest.approx(0.975, abs=0.012)
        assert draws.mean() == pytest.approx(layers["mean"].mean(), rel=0.05)


def test_it_is_saved_and_sent_whole_and_mapped_as_points_in_any_tiles(catch, tmp_path):
    catch.save(tmp_path / "fit.nc")
    for copy in (gn.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(catch))):
        pd.testing.assert_frame_equal(copy.predict(TEST), catch.predict(TEST), check_exact=True)
        assert copy.score() == catch.score() and repr(copy) == repr(catch)
    maps = [catch.predict_raster(resolution=500, rasters={"a": 0.2}, tile_size=size) for size in (7, 64)]
    assert maps[0].identical(maps[1])
    page = catch.report(tmp_path / "report.html", rasters={"a": 0.2}).read_text()
    assert "is a stack" in page and "prob_present" in page


def test_a_cluster_and_a_lazy_array_give_the_same_map(catch, cluster):
    options = {"resolution": 500, "rasters": {"a": 0.2}, "layers": ["median", "prob_present"], "exceed": [2]}
    whole = catch.predict_raster(**options).to_array()
    for way in ({"scheduler": cluster}, {"chunks": 9}):
        np.testing.assert_array_equal(catch.predict_raster(**options, **way).to_array(), whole)


@pytest.mark.filterwarnings("ignore:.*held level")
def test_beyond_the_plots_covariates_it_levels_off_and_widens(catch):
    high = TRAIN["a"].max()
    edge, beyond = (catch.predict(TEST[:50].assign(a=each)).mean(numeric_only=True) for each in (high, 3 * high))
    assert beyond["median"] < 2 * TRAIN["catch"].max() and beyond["ci_width"] > 1.3 * edge["ci_width"]


def test_counts_are_whole_and_honest():
    fit = gn.fit("count ~ a", TRAIN, **SURFACE)
    found = fit.predict(TEST, exceed=[2])
    assert fit.recipe["family"] in ("poisson", "negative_binomial")
    assert (found[["lower", "median", "upper"]] % 1 == 0).all(axis=None)
    assert found["prob_above_2"].mean() == pytest.approx((TEST["count"] > 2).mean(), abs=0.05)


def test_presences_get_probabilities_with_intervals():
    fit = gn.fit("seen ~ a", TRAIN, **SURFACE)
    found = fit.predict(TEST)
    assert fit.score(TEST)["brier"] < 0.85 * gn.fit("seen ~ a", TRAIN, family="binomial", **SHORT).score(TEST)["brier"]
    assert found["lower"].min() > 0 and found["upper"].max() <= 1
    assert TEST["chance"].between(found["lower"], found["upper"]).mean() > 0.75


def awkward(case):
    table, rng = TRAIN[:90].assign(z=TRAIN["shade"][:90] * 3 + 1), np.random.default_rng(5)
    if case == "two presences side by side":
        return table.assign(z=1 * (table.distance(table.geometry.iloc[0]).rank() < 3))
    if case == "a few amounts among zeros":
        return table.assign(z=table["z"] * (np.arange(90) < 4))
    if case == "extreme units":
        return table.assign(z=table["z"] * 1e-12, a=table["a"] * 1e9 + 1e14)
    if case == "revisited places":
        return table.set_geometry(np.resize(table.geometry.array[:30], 90), crs=table.crs)
    if case == "the globe":
        return table.set_geometry(shapely.points(rng.uniform((-180, -70), (180, 70), (90, 2))), crs=4326)
    return table.assign(w=2 * table["a"], kind=["rare", *["usual"] * 89])


@pytest.mark.filterwarnings("ignore::geonngp.DataWarning")
@pytest.mark.parametrize(
    "case",
    [
        "two presences side by side",
        "a few amounts among zeros",
        "extreme units",
        "revisited places",
        "the globe",
        "collinear terms and a class of one",
    ],
)
def test_awkward_plots_get_a_sane_map(case):
    table = awkward(case)
    fit = gn.fit("z ~ a + w" + " + kind" * ("kind" in table), table, **SURFACE | {"draws": 20})
    found = fit.predict(table.assign(kind="new") if "kind" in table else table, layers=["mean", "lower", "upper"])
    assert "is a stack" in fit.notes[-1] and np.isfinite(list(fit.score().values())).all()
    assert found["lower"].min() >= 0 and (found["lower"] <= found["upper"]).all()
    assert found["mean"].mean() == pytest.approx(table["z"].mean(), rel=0.5)


def test_percentages_stay_within_their_limits_and_reach_them():
    found = gn.fit("shade ~ a", TRAIN, **SURFACE).predict(TEST)
    assert (found["upper"].max(), found["median"].max()) == (100, 100) and found["lower"].min() >= 0


def test_bounded_values_come_back_in_their_units():
    table = TRAIN.assign(z=TRAIN["shade"] / 10 - 3)
    fit, angle = quick("bounded(z, -3, 7) ~ a", table), np.arcsin(np.sqrt(TRAIN["shade"] / 100))
    own = quick("z ~ a", TRAIN.assign(z=angle + 9), auto=False).predict(TEST)[["lower", "median", "upper"]] - 9
    np.testing.assert_allclose(fit.predict(TEST)[own.columns], 10 * np.sin(own.clip(0, np.pi / 2)) ** 2 - 3, atol=1e-3)
    assert fit.score()["coverage"] > 0.8
    for formula, message in {"bounded(z, 0, 7)": "beyond a limit", "bounded(z, 7, -3)": "two limits"}.items():
        with pytest.raises(gn.InputError, match=message):
            quick(f"{formula} ~ a", table)


@pytest.mark.parametrize(("left", "family"), [("sqrt(biomass)", None), ("count", "poisson"), ("log(catch)", "hurdle")])
def test_an_effect_is_the_slope_of_the_expected_outcome(left, family):
    priors = gn.Priors(K=gn.Fixed([0.3, 0.05]), range=gn.Fixed(5000.0))
    fit = gn.fit(f"{left} ~ a", TRAIN, family=family, varying=["Intercept", "a"], priors=priors, **SHORT)
    new = TEST[TEST["a"].between(0, 1)][:30]
    above, below = (fit.predict(new.assign(a=new["a"] + step))["mean"] for step in (0.01, -0.01))
    found = fit.predict(new, layers=["effect_a_mean", "effect_a_sd"])
    assert ((found["effect_a_mean"] - (above - below) / 0.02).abs() < 0.1 * found["effect_a_sd"]).all()
