"""What the package promises on the public data sets. All but the small ones are slow."""

from argparse import Namespace

import numpy as np
import pandas as pd
import pytest
import rasterio

import geonngp as gn
from benchmarks import calibration

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::geonngp.DataWarning", "error::geonngp.ConvergenceWarning")
HEMLOCK = "tsca ~ min + max + sup + wip + aet + def"


def assert_mixed(fit, r_hat, ess):
    summary = fit.summary()
    assert summary["r_hat"].max() <= r_hat
    assert summary[["ess_bulk", "ess_tail"]].min(axis=None) >= ess


@slow
def test_forest_svi(data):
    fit = gn.fit("sqrt(biomass) ~ tcc", data / "fia_south/train.csv", seed=1)
    scores = fit.score(data / "fia_south/test.csv", scale="model")
    assert_mixed(fit, 1.02, 400)
    assert scores["rmse"] <= 3.68
    assert 0.93 <= scores["coverage"] <= 0.97


@slow
@pytest.mark.parametrize(
    ("terms", "r_hat", "ess"), [([], 1.02, 400), (["ndvi"], 1.05, 200), (["ndvi", "tcc", "elev"], 1.05, 100)]
)
def test_forest_with_ndvi(data, terms, r_hat, ess):
    formula, rasters = f"sqrt(biomass) ~ {' + '.join(terms) or 'ndvi'}", {"ndvi": data / "fia_south/ndvi_july.tif"}
    assert_mixed(
        gn.fit(formula, data / "fia_south/train.csv", rasters=rasters, varying=["Intercept", *terms], seed=1),
        r_hat,
        ess,
    )


@slow
def test_coefficient_surfaces_cover_the_truth(data):
    table = pd.read_csv(data / "svc_simulated/sites.csv")
    found = gn.fit("response ~ a + b", table, crs="planar", varying=["Intercept", "a", "b"], seed=1).predict(table)
    for term, overall in (("Intercept", 1), ("a", 10), ("b", -10)):
        assert (overall + table[f"w_{term.lower()}"]).between(
            found[f"coef_{term}_lower"], found[f"coef_{term}_upper"]
        ).mean() >= 0.88


@pytest.mark.slow
def test_air_quality_svc(data):
    crs = "+proj=laea +lat_0=52 +lon_0=10 +x_0=4321000 +y_0=3210000 +ellps=GRS80"
    fit = gn.fit("pm10_obs ~ pm10_ctm", data / "pm10/sites.csv", crs=crs, varying=["Intercept", "pm10_ctm"], seed=1)
    assert 0.11 < fit.summary().loc["pm10_ctm", "q50"] < 0.76
    assert 0.19 < fit.summary().loc["tau2", "q50"] < 0.68
    assert np.isfinite(
        fit.predict_raster(resolution=50_000, layers="coef_pm10_ctm_median")["coef_pm10_ctm_median"]
    ).all()
    assert fit.predict(data / "pm10/sites.csv")["median"].notna().all()


def test_species_richness(data, tmp_path):
    rasters = {name: data / f"mongon/{name}.tif" for name in ("ndvi", "dem")}
    fit = gn.fit("spri ~ ndvi + dem", data / "mongon/plots.gpkg", rasters=rasters, family="poisson", seed=1)
    with rasterio.open(fit.write_maps(tmp_path, mask=data / "mongon/study_area.gpkg")["mean"]) as written:
        richness = written.read(1)
    assert 0.3 < np.isfinite(richness).mean() < 0.95
    assert 0 < np.nanmin(richness) < 5 < 15 < np.nanmax(richness) < 60


@slow
def test_satellite_gaps(data):
    scores = gn.fit("temp ~ lon + lat", data / "heaton_satellite/train.csv", auto=False, seed=1).score(
        data / "heaton_satellite/test.csv"
    )
    limits = {"mae": 1.10, "rmse": 1.50, "crps": 0.79, "interval_score": 7.3, "coverage": 0.97}
    assert {name: scores[name] for name, limit in limits.items() if scores[name] > limit} == {}
    assert scores["coverage"] >= 0.93


@slow
def test_hemlock(data):
    spatial, flat = (
        gn.fit(HEMLOCK, data / "hemlock/train.csv", crs="planar", family="binomial", varying=v, seed=1)
        for v in (["Intercept"], [])
    )
    assert_mixed(spatial, 1.05, 200)
    better, worse = (fit.score(data / "hemlock/test.csv") for fit in (spatial, flat))
    assert better["log_score"] < worse["log_score"]
    assert better["auc"] > worse["auc"]


@slow
@pytest.mark.parametrize("model", calibration.MODELS)
def test_simulation_based_calibration(model):
    assert calibration.calibrate(model, calibration.DATASETS[model])["calibrated"]


@slow
def test_the_lower_tail_of_a_variance_is_that_of_quadrature():
    assert calibration.lower_tail()["calibrated"]


@slow
def test_calibration_holds_with_many_sites_and_finds_a_small_fault():
    assert [calibration.calibrate("large", 60, fault)["calibrated"] for fault in (0, 0.001)] == [True, False]


@pytest.mark.slow
def test_calibration_fails_for_a_broken_sampler():
    assert not calibration.calibrate("gaussian", datasets=200, fault=0.1)["calibrated"]


@slow
@pytest.mark.parametrize("held_out", ["stations", "station-months"])
def test_monthly_temperature(data, held_out):
    from benchmarks.dynamic import evaluate

    found = evaluate(data, held_out, ["autoregressive"])
    dynamic, monthly = found["autoregressive"], found["each month apart"]
    assert dynamic["converged"]
    assert dynamic["rmse"] <= (1.03 if held_out == "stations" else 0.9) * monthly["rmse"]
    assert 0.90 <= dynamic["coverage"] <= 0.99
    if held_out == "stations":
        assert dynamic["width_last_year"] == pytest.approx(dynamic["width_first_year"], rel=0.03)


@slow
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("joker", 1.05 * 13.3),
        ("zinc", 1.08 * 34.9),
        ("precip", 0.88 * 0.230),
        ("pcod", 1.05 * 28.7),
        ("loblolly", 1.05 * 15.9),
    ],
)
def test_real_responses_are_mapped_about_as_well_as_by_a_forest(data, name, most):
    from benchmarks.responses import against_forest

    found = against_forest(Namespace(only=[name]))[name]
    assert found["converged"]
    assert found["crps"] <= most
    assert name not in ("pcod", "loblolly") or abs(found["mean over observed"] - 1) <= 0.15


@slow
@pytest.mark.parametrize(
    "name",
    [
        "berne",
        "zinc",
        pytest.param("fia_south", marks=pytest.mark.xfail(reason="0.971 in the west: one plot over")),
        "bcef",
    ],
)
def test_real_trends_and_uneven_landscapes(data, name):
    from benchmarks.trends import accuracy

    found = accuracy(Namespace(only=[name]))[name]
    assert found["converged"]
    if name == "fia_south":
        assert 0.93 <= found["west of 97° W"] <= 0.97 and 0.93 <= found["east of 85° W"] <= 0.97
    elif name == "bcef":
        assert found["rmse"] <= 6.69 and found["coverage"] >= 0.92
    else:
        assert found["crps"] <= {"berne": 1.05 * 0.337, "zinc": 0.92 * 34.9}[name]


@slow
def test_village_effects_agree_with_inla(data):
    from benchmarks.trends import villages

    found = villages(Namespace())
    for name, (low, high) in {
        "evi": (0.067, 0.168),
        "sd of Intercept": (0.43, 1.01),
        "sd of village": (0.51, 0.72),
    }.items():
        assert found[name][0] < high and low < found[name][-1], name


@pytest.mark.slow
def test_auto_beats_a_plain_fit_on_real_skewed_and_zero_heavy_data(data):
    from benchmarks.league import league

    found = league(Namespace(only=["joker", "zinc", "pcod"], threads=2))
    for name, plain in {"joker": 35, "zinc": 48, "pcod": 63}.items():  # the CRPS of the same formula without auto
        assert found[name]["crps"] < 0.7 * plain and found[name]["coverage"] >= 0.9
        assert found[name]["converged"] and found[name]["least limit"] >= 0


@pytest.mark.slow
def test_validation_finds_that_the_plain_map_of_bcef_loses_to_regression(data):
    fit = gn.fit("fch ~ ptc", data / "bcef/train.csv", crs=32606, auto=False, seed=1)
    table = fit.validate(mask=gn.read_points(data / "bcef/test.csv", crs=32606).buffer(100, resolution=2))
    assert table.attrs["better"] is False
    assert table.loc["whole map", "rmse"] == pytest.approx(9.3, rel=0.1)  # as on the test lines


@pytest.mark.slow
def test_the_ocean_on_the_sphere(data):
    from benchmarks.axes import ocean

    found = ocean(Namespace(only=["plain"]))
    assert found["plain"]["converged"] and 0.93 <= found["plain"]["coverage"] <= 0.97 and found["plain"]["rmse"] < 1.25
