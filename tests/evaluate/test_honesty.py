"""Numbers in the user's units, and checks that can fail."""

import warnings
from dataclasses import replace

import numpy as np
import oracles
import pandas as pd
import pytest
import shapely
import xarray as xr
from helpers import SIDE, SOUTH, WEST, quick

import geonngp as gn
from geonngp.evaluate.report._findings import interval_findings
from geonngp.inference._predictor import PosteriorPredictor
from geonngp.model.parameters._blocks import Parameters

BOX = shapely.box(WEST, SOUTH, WEST + SIDE, SOUTH + SIDE)


@pytest.mark.parametrize("left", ["sqrt(biomass)", "log(biomass)"])
def test_the_mean_target_is_the_expected_value_of_a_plot(plots, left):
    fit = quick(f"{left} ~ a", plots, draws=100)
    plots = plots.set_geometry(plots.translate(150, 100))
    found, on_model = fit.predict(plots[:20], target="mean"), fit.predict(plots[:20], target="mean", scale="model")
    np.testing.assert_allclose(found["mean"], fit.predict(plots[:20])["mean"], rtol=1e-6)
    expected = {"sqrt(biomass)": lambda eta: eta**2 + 0.1, "log(biomass)": lambda eta: np.exp(eta + 0.05)}[left]
    for name in ("lower", "median", "upper"):
        assert (np.abs(found[name] - expected(on_model[name])) < 0.25 * found["sd"]).all()
    draws = fit.sample(plots[:20], 2000, target="mean")
    assert (np.abs(draws.mean("draw") - found["mean"]) < 0.1 * found["sd"]).all()


@pytest.mark.parametrize(
    ("left", "shift"), [("log(biomass + 10)", 10), ("sqrt(2 * 3 + biomass)", 6), ("log(biomass - 1)", -1)]
)
def test_a_constant_inside_the_transform_is_taken_off_again(plots, left, shift):
    fit = quick(f"{left} ~ a", plots)
    moved = quick(f"{left[: left.index('(')]}(z) ~ a", plots.assign(z=plots["biomass"] + shift))
    found, expected = fit.predict(plots, exceed=[70]), moved.predict(plots, exceed=[70 + shift])
    np.testing.assert_allclose(found[["mean", "median", "lower"]] + shift, expected[["mean", "median", "lower"]])
    np.testing.assert_allclose(found["prob_above_70"], expected[f"prob_above_{70 + shift}"])
    means = [
        each.area_summary(BOX, area_unit="ha", resolution=1000, rasters={"a": 0})["mean"][0] for each in (fit, moved)
    ]
    assert means[0] + shift == pytest.approx(means[1])


@pytest.mark.parametrize(
    "term", ["I(center(a) * center(a))", "I(scale(a) + exp(scale(a)) * scale(center(w) - center(w) ** 2))"]
)
def test_a_learnt_function_twice_in_a_term_is_not_relearnt(plots, term):
    fit = quick(f"response ~ {term} + center(a)", plots)
    assert fit.summary().index[1].startswith(term[:12])
    np.testing.assert_allclose(fit.predict(plots[:3])["median"], fit.predict(plots)["median"][:3])


@pytest.mark.parametrize(
    ("formula", "column"),
    [("biomass ~ a", "biomass"), ("sqrt(biomass) ~ a", "biomass"), ("response ~ biomass", "biomass")],
)
def test_a_value_typed_100_times_too_large_is_named(plots, formula, column):
    assert not quick(formula, plots)._data.notes.warned
    plots.loc[[7, 50], column] *= 100
    with pytest.warns(gn.DataWarning) as caught:
        quick(formula, plots)
    assert "2 rows: row 8 (index 7) has" in str(caught[0].message) and "row 51" in str(caught[0].message)


def test_a_slip_within_the_range_of_a_steep_trend_is_named_and_spoils_the_verdict(plots, tmp_path):
    plots["z"] = 1000 * (plots["a"] - plots["a"].min()) + 10 + plots["w"]
    plots.loc[row := plots["a"].idxmin(), "z"] *= 100
    with pytest.warns(gn.DataWarning, match=f"row {row + 1} "):
        quick("z ~ a", plots, varying=[]).save(tmp_path / "fit.nc")
    assert "check this before you use the map" in gn.load(tmp_path / "fit.nc").report(tmp_path / "r.html").read_text()


def test_a_parameter_or_a_surface_that_never_moved_has_not_converged(svc):
    model, draws = svc._posterior, svc._posterior.draws
    assert svc.converged and len(svc.surface_diagnostics()) == 60
    still = Parameters(draws.parameters, noise=0 * draws.parameters["noise"] + 1)
    stuck = gn.Fit(PosteriorPredictor(replace(model, draws=replace(draws, parameters=still))))
    assert (stuck.converged, stuck.summary().loc["tau2", "ess_bulk"]) == (False, 1)
    apart = gn.Fit(
        PosteriorPredictor(replace(model, draws=replace(draws, fields=draws.fields + 3 * (np.arange(500) >= 250))))
    )
    assert not apart.converged and "the surface of" in str(apart).splitlines()[-1]


def test_a_solver_that_gives_up_is_a_warning(plots, failing_solver, tmp_path):
    with pytest.warns(gn.ConvergenceWarning, match="gave up"):
        gn.fit("response ~ a", plots, neighbors=3, seed=1, draws=150).save(tmp_path / "fit.nc")
    with pytest.warns(gn.ConvergenceWarning, match="gave up"):
        assert not gn.load(tmp_path / "fit.nc").converged


@pytest.mark.parametrize("sampler", ["response", "conjugate"])
def test_the_response_model_leaves_twins_and_the_nugget_out(sampler):
    table = oracles.simulate(60, 2, noise=0.7)
    priors = gn.Priors(phi=gn.Fixed(6.0))
    twins = pd.concat([table, table.assign(response=table["response"] + 0.01)])
    twice = quick("response ~ a", twins, crs="planar", sampler=sampler, priors=priors, draws=50)
    assert twice.score()["rmse"] > 0.7  # the noise alone, where a twin would give nearly 0
    fit = quick("response ~ a", table, crs="planar", sampler=sampler, priors=priors, draws=250)
    new = pd.DataFrame({"x": [table["x"][0], 0.5, 0.501], "y": [table["y"][0], 0.5, 0.5], "a": 0})
    draws, found = fit.sample(new, 500, target="mean"), fit.predict(new, target="mean")
    oracles.assert_normal(draws.mean("draw"), draws.std("draw"), found["mean"], found["sd"] ** 2)
    assert np.corrcoef(draws.T)[1, 2] > 0.95


def test_wrong_probabilities_fail_the_check_for_presences():
    table, rng = oracles.simulate(1500, 0), np.random.default_rng(0)
    table["seen"] = rng.random(1500) < 1 / (1 + np.exp(-2 * table["a"]))
    fit = quick("seen ~ a", table[:750], crs="planar", family="binomial", varying=[], draws=50)
    checks = [fit._evaluation.checks(test) for test in (table[750:], table[750:].assign(a=3 * table["a"]))]
    assert [interval_findings(fit._predictor, each, True)[0].good for each in checks] == [True, False]
    assert fit.plot_coverage(table[750:]).axes[0].get_xlabel() == "predicted probability"


def test_scoring_the_fitted_rows_is_a_warning_and_a_revisit_is_not(svc, plots):
    with pytest.warns(gn.DataWarning, match="all fitted"):
        svc.score(plots.to_crs(4326))
    with warnings.catch_warnings(action="error"):
        svc.score(plots.assign(biomass=plots["biomass"] + 1))


def test_totals_state_their_unit(svc):
    default = svc.area_summary(BOX, resolution=2000)
    with warnings.catch_warnings(action="error"):
        square_metres, hectares = (svc.area_summary(BOX, resolution=2000, area_unit=unit) for unit in ("m2", "ha"))
    assert square_metres["total"][0] == pytest.approx(1e4 * hectares["total"][0])
    assert (default.attrs["area_unit"], hectares.attrs["area_unit"], "area in ha" in str(hectares)) == (
        "m2",
        "ha",
        True,
    )


@pytest.mark.parametrize("seed", range(4))
def test_pure_noise_has_little_spatial_signal(plots, seed):
    notes = " ".join(
        quick("z ~ 1", plots.assign(z=np.random.default_rng(seed).normal(size=120)), priors=None, draws=100).notes
    )
    assert "little spatial signal" in notes and "longer than" not in notes


def test_a_rare_class_is_left_unscored_in_cross_validation(plots):
    plots["soil"] = ["peat"] + ["mineral"] * 119
    scores, held = gn.cross_validate("response ~ soil + a", plots, folds=3, varying=[], seed=1)
    assert "1 rows have a class" in held.attrs["notes"][0]
    assert (scores["n"], np.flatnonzero(held["median"].isna()).tolist()) == (119, [0])


def test_a_fit_loads_while_xarray_has_it_open(saved, svc):
    with xr.open_dataset(saved, group="posterior", engine="h5netcdf"):
        assert gn.load(saved).posterior.equals(svc.posterior)
