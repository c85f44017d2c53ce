import numpy as np
import pandas as pd
import pytest
from helpers import make_plots, quick
from hypothesis import given, settings
from hypothesis import strategies as st

import geonngp as gn
from geonngp.model.data._periods import find_periods

unconverged = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")


@pytest.mark.parametrize(
    "terms",
    [
        "scale(a)",
        "center(a) + I(a**2)",
        "bs(a, df=4)",
        "cr(a, df=3)",
        "poly(a, 2)",
        "soil * a",
        "C(zone) + np.log(biomass)",
        "I(soil == 'clay') + a",
    ],
)
def test_prediction_reuses_what_the_fit_learnt(plots, tmp_path, terms):
    plots["soil"], plots["zone"] = np.array(["clay", "none", "sand"])[plots.index % 3], plots.index % 4
    fit = quick(f"response ~ {terms}", plots)
    fit.save(tmp_path / "fit.nc")
    whole = fit.predict(plots)["mean"]
    assert np.corrcoef(whole, plots["response"])[0, 1] > 0.6
    np.testing.assert_allclose(gn.load(tmp_path / "fit.nc").predict(plots[7:8])["mean"], whole[7:8], rtol=1e-12)
    assert np.isfinite(fit.predict(plots[:1].assign(a=plots["a"].max() + 0.1))["mean"]).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("response ~ a + one", {}, "'one' are constant"),
        ("response ~ a + w + I(a - 2*w)", {"auto": False}, r"'a', 'w', 'I\(a - 2.* are collinear"),
        ("one ~ a", {}, "'one' is constant"),
        ("response ~ I(response + 1)", {}, "give the response exactly"),
        ("log(count) ~ a", {}, r"log\(\) fails .* in 30 of 120 rows, first row 1 "),
        ("response ~ scale(sqrt(count - 1))", {}, r"sqrt\(\) fails .* in 30 of 120 rows, first row 1 "),
        ("response ~ I(1/count)", {}, "in 30 of 120 rows"),
        ("count / 2 ~ a", {"family": "poisson"}, "not a whole number in 60 of 120 rows, first row 2 "),
        ("2 - count ~ a", {"family": "poisson"}, "negative in 30 of 120 rows, first row 4 "),
        (
            "count ~ a",
            {"family": "binomial", "trials": 2},
            "more successes than trials in 30 of 120 rows, first row 4 ",
        ),
        ("0 * count ~ a", {"family": "poisson"}, "all zero.* first row 1 "),
        ("response ~ a^2", {}, r"I\(x\*\*2\)"),
        ("response ~ 2*a", {}, "inside I"),
        ("response", {}, "one ~"),
        ("response ~ (a", {}, "brackets"),
        ("response ~ a w", {}, "backticks"),
        ("response ~ a", {"varying": ["w"]}, "no term named 'w'"),
        (
            "response ~ a",
            {"sampler": "response", "varying": ["Intercept", "a"]},
            "sampler='response' does not go with varying",
        ),
        (
            "count ~ a",
            {"sampler": "collapsed", "family": "poisson"},
            "sampler='collapsed' does not go with family='poisson'",
        ),
        ("response ~ a", {"sampler": "conjugate", "kernel": "matern"}, "shape is estimated"),
        ("count ~ a", {"time": "count", "family": "poisson"}, "time= does not go with family"),
        ("response ~ a", {"trials": 2, "family": "gaussian"}, "does not go with trials="),
        ("response ~ a", {"dynamics": "random_walk"}, "needs time="),
        ("response ~ a", {"kernel": "cubic"}, "'exponential', 'matern'"),
        ("response ~ a", {"neighbors": 0}, "whole number from 1"),
        ("response ~ a", {"priors": gn.Priors(nu=gn.Fixed(1))}, "no prior on 'nu'"),
        ("response ~ a", {"priors": gn.Priors(tau2=gn.Flat())}, "no proper posterior"),
        ("response ~ a", {"priors": gn.Priors(beta={"b": gn.Flat()})}, "prior on beta"),
    ],
)
def test_a_model_that_cannot_be_fitted_names_the_cause(plots, formula, options, message):
    with pytest.raises(gn.InputError, match=message):
        gn.fit(formula, plots.assign(one=1.0, count=plots.index % 4), **options)


@unconverged
def test_true_and_false_are_one_and_zero_and_separation_is_a_note(plots):
    plots["seen"] = plots["response"] > 1
    fits = [
        quick("seen ~ w", plots.assign(seen=plots["seen"].astype(kind)), family="binomial") for kind in (int, bool, str)
    ]
    assert fits[0].posterior.equals(fits[1].posterior)
    assert fits[0].posterior.equals(fits[2].posterior)
    assert set(fits[0].score(plots)) == {"n", "auc", "brier", "log_score"}
    separated = quick("seen ~ response", plots, family="binomial", draws=100)
    slope = separated.summary().loc["response"]
    assert any("separation" in note for note in separated.notes)
    assert 0 < slope["q2.5"] < slope["q97.5"] < 10


def test_an_offset_scales_the_expected_count(plots):
    plots["area"] = 1.0 + plots.index % 3
    plots["count"] = np.random.default_rng(0).poisson(plots["area"] * np.exp(plots["w"]))
    fit = quick("count ~ 1", plots, family="poisson", offset="log(area)")
    np.testing.assert_allclose(
        fit.predict(plots.assign(area=4))["mean"], 4 * fit.predict(plots.assign(area=1))["mean"], rtol=1e-5
    )
    unit = fit.predict_raster(resolution=3000)
    np.testing.assert_allclose(
        fit.predict_raster(resolution=3000, rasters={"area": 4})["mean"], 4 * unit["mean"], rtol=1e-5
    )


def svc_at(table, places, **options):
    return gn.fit("response ~ a", table, varying=["Intercept", "a"], seed=1, draws=250, **options).predict(places)


@pytest.fixture(scope="module")
def baseline():
    return svc_at(make_plots(60), make_plots(40, seed=1))


@unconverged
@settings(max_examples=2, phases=["generate"])
@given(st.floats(0.3, 6), st.sampled_from([1e-3, 3.28]), st.sampled_from([1e4, -1e-3]), st.sampled_from([1e4, 1e-5]))
def test_moving_or_rescaling_anything_leaves_the_maps_the_same(baseline, angle, unit, a_scale, y_scale):
    def changed(plots):
        place = unit * (plots.geometry.x + 1j * plots.geometry.y - 7e5).to_numpy() * np.exp(1j * angle)
        return pd.DataFrame(
            {
                "x": place.real,
                "y": place.imag,
                "a": a_scale * (plots["a"] + 273.15),
                "response": y_scale * (plots["response"] + 273.15),
            }
        )

    found = svc_at(changed(make_plots(60)), changed(make_plots(40, seed=1)), crs="planar")
    assert (np.abs(found["median"] / y_scale - 273.15 - baseline["median"]) < 0.2 * baseline["sd"]).all()
    np.testing.assert_allclose(found["ci_width"] / y_scale, baseline["ci_width"], rtol=0.08)
    assert (
        np.abs(found["coef_a_median"] * a_scale / y_scale - baseline["coef_a_median"]) < 0.25 * baseline["coef_a_sd"]
    ).all()


@unconverged
def test_the_unit_of_the_crs_leaves_the_maps_the_same(baseline):
    found = svc_at(make_plots(60).to_crs("+proj=utm +zone=33 +datum=WGS84 +units=us-ft"), make_plots(40, seed=1))
    np.testing.assert_allclose(found["median"], baseline["median"], atol=1e-9)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([2010, 2020, 2005], ["2005", "2010", "2015", "2020"]),
        (["0.1", "0.2", "0.4"], ["0.1", "0.2", "0.3", "0.4"]),
        (["2019-11", "2020-02", "2019-12"], ["2019-11", "2019-12", "2020-01", "2020-02"]),
        ([201911, 201912, 202001], ["2019-11", "2019-12", "2020-01"]),
        (pd.to_datetime(["2020-01-31", "2020-02-29", "2020-03-31"]), ["2020-01", "2020-02", "2020-03"]),
        (["2020-01-01", "2020-01-08", "2020-01-22"], ["2020-01-01", "2020-01-08", "2020-01-15", "2020-01-22"]),
        (["30/01/2020", "01/02/2020", "31/01/2020"], ["2020-01-30", "2020-01-31", "2020-02-01"]),
        (["2020-01-01T00:00Z", "2020-01-01T12:00Z"], ["2020-01-01T00:00:00", "2020-01-01T12:00:00"]),
    ],
)
def test_periods_fall_on_an_even_grid(values, labels):
    assert find_periods(pd.Series(values, name="t")).labels() == labels


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2020", "01/03/2020"], "ambiguous"),
        (["2020-01", "spring"], "'spring' in row 2"),
        ([1, 1], "fewer than two"),
        ([0, 1, 2.718], "even grid"),
    ],
)
def test_unclear_periods_get_a_message(values, message):
    with pytest.raises(gn.InputError, match=message):
        find_periods(pd.Series(values, name="t"))
