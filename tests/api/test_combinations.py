"""Options that the mathematics allows together."""

import numpy as np
import oracles
import pandas as pd
import pytest
from helpers import quick

import geonngp as gn

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
SHORT = {"crs": "planar", "draws": 40, "seed": 1}


def visits(count=50, periods=4):
    table, rng = oracles.simulate(count, 3), np.random.default_rng(3)
    rows = [table.assign(t=t, response=table["response"] + 2 * t + rng.normal(0, 0.2, count)) for t in range(periods)]
    return pd.concat(rows, ignore_index=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"family": "student_t"}, marks=pytest.mark.slow),
        {"trend": "first"},
        pytest.param({"time": "t"}, marks=pytest.mark.slow),
        *({"sampler": name} for name in ("collapsed", "response", "conjugate")),
        pytest.param({"time": "t", "dynamics": "random_walk"}, marks=pytest.mark.slow),
        pytest.param({"sampler": "sequential"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_an_offset_is_taken_off_the_response(options):
    table = visits() if "time" in options else oracles.simulate(120, 3)
    table["known"] = np.random.default_rng(1).uniform(0, 40, len(table))
    table["z"] = table["response"] + table["known"]
    new, options = table[-30:].assign(x=table["x"][-30:] + 0.01), SHORT | {"draws": 150} | options
    without = gn.fit("response ~ a", table, auto=False, **options).predict(new)
    found = gn.fit("z ~ a", table, offset="known", **options).predict(new)
    assert ((found["median"] - new["known"] - without["median"]).abs() / without["sd"]).mean() < 0.1
    assert found["sd"].mean() == pytest.approx(without["sd"].mean(), rel=0.1)


def test_a_hurdles_offset_scales_the_amounts_alone():
    table, rng = oracles.simulate(150, 4), np.random.default_rng(4)
    table["area"] = rng.uniform(1, 30, 150)
    table["rate"] = np.exp(table["response"] / 3) * (rng.random(150) < 0.6)
    table["catch"], new = table["rate"] * table["area"], oracles.simulate(30, 5).assign(area=7.0)
    rates = gn.fit("log(rate) ~ a", table, family="hurdle", **SHORT).predict(new)
    fit = gn.fit("log(catch) ~ a", table, family="hurdle", offset="log(area)", **SHORT)
    found = fit.predict(new)
    np.testing.assert_allclose(found["prob_present"], rates["prob_present"], atol=0.08)
    assert (found["mean"] / rates["mean"]).median() == pytest.approx(7, rel=0.1)
    assert fit.validate().loc["whole map", "coverage"] > 0.88


def test_an_offset_in_the_responses_units_must_be_mapped_and_needs_a_fixed_scale():
    table = oracles.simulate(60, 3).assign(known=np.arange(60.0), z=lambda own: own["response"] + own["known"] + 50)
    with pytest.raises(gn.InputError, match="'known' have no raster"):
        quick("z ~ 1", table, offset="known", crs="planar").predict_raster(resolution=0.2)
    with pytest.raises(gn.InputError, match="does not go with offset="):
        quick("boxcox(z) ~ 1", table, offset="known", crs="planar")


@pytest.mark.slow
def test_two_scales_along_an_axis_are_dense_kriging():
    table = visits(20, 3)
    ranges = {"Intercept,changing": 0.4, "Intercept,short": 0.2, "Intercept,long": 1.5, "t": 3.0}
    priors = gn.Priors(
        beta=gn.Normal(0, 3),
        tau2=gn.Fixed(0.1),
        K=gn.Fixed([0.5, 1.0, 2.0]),
        range={name: gn.Fixed(value) for name, value in ranges.items()},
    )
    options = SHORT | {"along": "t", "scales": 2, "neighbors": 59, "priors": priors, "draws": 500, "auto": False}
    new = oracles.simulate(8, 9).assign(t=1.0)
    found = gn.fit("response ~ 1", table, **options).predict(new, neighbors=60)
    points, rates = pd.concat([table, new])[["x", "y", "t"]].to_numpy(), -np.log(0.05) / np.array([*ranges.values()])
    scaled = points * rates[[0, 0, 3]]
    covariance = 9 + 0.1 * np.eye(68) + 0.5 * oracles.correlation(scaled, scaled, 1.0)
    covariance += sum(k * oracles.correlation(points[:, :2], points[:, :2], rates[k]) for k in (1, 2))
    mean, covariance = oracles.condition(covariance, np.arange(60), table["response"].to_numpy())
    sds = np.sqrt(covariance.diagonal()[60:])
    assert (np.abs(found["mean"] - mean[60:]) < 0.2 * sds).all()
    np.testing.assert_allclose(found["sd"], sds, rtol=0.08)


def test_two_scales_along_an_axis_are_estimated_in_order_and_saved(tmp_path):
    fit = gn.fit("response ~ a + t", visits(40, 3), along="t", scales=2, family="gaussian", **SHORT)
    fit.save(tmp_path / "fit.nc")
    ranges = gn.load(tmp_path / "fit.nc").summary()["q50"].filter(like="range[")
    assert len(ranges) == 4 and ranges["range[Intercept,short]"] < ranges["range[Intercept,long]"]


@pytest.mark.parametrize("dynamics", ["autoregressive", "random_walk"])
@pytest.mark.slow
def test_a_fit_with_periods_is_validated_as_whole_refits_score_it(dynamics):
    table, options = visits(50, 2), SHORT | {"time": "t", "dynamics": dynamics, "auto": False}
    found = gn.fit("response ~ a", table, **options).validate()
    whole = gn.cross_validate("response ~ a", table, folds=4, **options).scores
    assert (found["crps"] * found["n"])[:-1].sum() / found["n"].iloc[-1] == pytest.approx(whole["crps"], rel=0.2)
    levelled = table["response"] - 2 * table["t"]
    errors = levelled - np.polyval(np.polyfit(table["a"], levelled, 1), table["a"])
    assert found.loc["whole map", "regression_rmse"] == pytest.approx(errors.std(), rel=0.25)
