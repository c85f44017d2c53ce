"""A run goes on until it converges. If it cannot, no map comes from it unless the user chose its length."""

import pickle
from types import SimpleNamespace

import numpy as np
import oracles
import pandas as pd
import pytest
import rasterio
import xarray as xr
from helpers import run
from scipy.special import expit

import geonngp as gn
from benchmarks.sweep import run_case
from geonngp._resources import InPlace
from geonngp.inference.mcmc._runner import SWEEP_BUDGET, Chain, Job, Run

TABLE, PLANAR = oracles.simulate(40, 0), {"crs": "planar", "seed": 1}
# Early cases of the sweep that take seconds: Gaussian, rare presence, counts, conjugate, curves and censored.
SLICE = [0, 11, 14, 15, 17, 19]
BAR = SimpleNamespace(set_description=str, reset=dict, update=dict)
STRUCTURE = SimpleNamespace(sort_scales=lambda *_: None)


class Counter(Chain):
    sweeps = 0

    def sweep(self):
        self.sweeps += 1

    def record(self, with_fields):
        return {"sweeps": np.array(self.sweeps)}, np.full((1, 50), self.sweeps) if with_fields else None


def counted(draws, chains, sweeps, suffices):
    job = Job(draws, chains, 0, InPlace(), BAR, suffices=suffices)
    return Run(STRUCTURE, [Counter() for _ in range(chains)], job, sweeps, (1, 50)).draws()


def test_a_fraction_of_a_sweep_per_draw_is_spread_evenly():
    assert counted(8, 1, 1.25, None).parameters["sweeps"].tolist() == [1, 2, 3, 5, 6, 7, 8, 10]


@pytest.mark.parametrize("chains", [1, 2, 3, 7])
def test_an_extended_run_is_one_unbroken_path_thinned_evenly(chains):
    draws = counted(500, chains, 1, lambda _, so_far: so_far.fields.max() > 1000)
    assert draws.parameters["sweeps"].tolist() == list(range(4, 2001, 4)) * chains
    np.testing.assert_array_equal(draws.fields[0, -1], draws.parameters["sweeps"][draws.kept])
    assert draws.sweeps_per_draw == 4 and 490 < len(draws.kept) <= 500


def test_a_run_ends_at_its_budget():
    assert counted(500, 1, 1, lambda *_: False).parameters["sweeps"][-1] == 500 * SWEEP_BUDGET


def test_chains_that_mix_slowly_are_extended_until_they_converge(monkeypatch, capsys):
    """Only one independent step in 25 is let through."""
    rng = np.random.default_rng(0)
    monkeypatch.setattr(
        "geonngp.inference.mcmc.proposals._proposal.AcceptanceVariable.passes",
        lambda _, log_ratio: np.log(25 * rng.random()) < min(log_ratio, 0),
    )
    fit = gn.fit("response ~ a", TABLE, varying=[], progress=True, **PLANAR)
    assert fit.converged and fit._posterior.draws.sweeps_per_draw > 2 and fit.posterior.sizes["draw"] == 500
    assert "extending" in capsys.readouterr().err


def test_a_model_as_written_raises_an_error_whose_fit_makes_no_map_and_whose_remedy_works(failing_solver, tmp_path):
    with pytest.raises(gn.ConvergenceError, match=r"have not converged.*varying=\[\]") as raised:
        gn.fit("response ~ 1", TABLE, auto=False, **PLANAR)
    fit = pickle.loads(pickle.dumps(raised.value)).fit
    assert not fit.converged and "tau2" in fit.summary().index
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(gn.ConvergenceWarning):
        loaded = gn.load(tmp_path / "fit.nc")
    for each in (fit, loaded):
        for call, arguments in (
            (each.predict, [TABLE]),
            (each.sample, [TABLE]),
            (each.predict_raster, []),
            (each.plot_layers, []),
            (each.area_summary, [None]),
            (each.write_maps, [tmp_path / "maps"]),
            (each.report, [tmp_path / "report.html"]),
        ):
            with pytest.raises(gn.ConvergenceError, match="No map"):
                call(*arguments)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert gn.fit("response ~ 1", TABLE, varying=[], **PLANAR).converged


def test_the_shell_names_the_remedy_and_writes_nothing(failing_solver, tmp_path, capsys):
    TABLE.to_csv(points := tmp_path / "plots.csv", index=False)
    flags = ["--formula", "response ~ 1", "--no-auto", "--crs", "planar", "--seed", 1, "--out", tmp_path / "fit.nc"]
    status, _, errors = run(capsys, "fit", points, *flags)
    assert status == 2 and "--constant-intercept" in errors and not (tmp_path / "fit.nc").exists()


def test_auto_falls_back_to_a_simpler_model_and_says_so(failing_solver):
    fit = gn.fit("response ~ a", TABLE[:20], auto=True, **PLANAR)
    assert fit.converged and fit.recipe["varying"] == [] and "fell back to a simpler one" in " ".join(fit.notes)
    assert fit.candidates["chosen"].tolist() == [False, True]
    assert fit.candidates["problem"][0] == "Its chains did not converge."


@pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
@pytest.mark.parametrize("draws", [10, None])
def test_every_file_from_a_short_run_says_that_it_has_not_converged(draws, plots, tmp_path, capsys):
    known = gn.Priors(tau2=gn.Fixed(0.1), K=gn.Fixed(1.0), range=gn.Fixed(5000.0))
    fit, mark = gn.fit("response ~ 1", plots, priors=known, draws=draws, seed=1), "no" if draws else None
    fit.save(saved := tmp_path / "fit.nc")
    with xr.open_dataset(saved, engine="h5netcdf") as file:
        assert file.attrs["converged"] == (mark or "yes")
    for path in fit.write_maps(tmp_path, resolution=2500).values():
        with rasterio.open(path) as file:
            assert file.tags().get("converged") == mark
    results = fit.predict(plots), fit.predict_raster(resolution=2500), fit.sample(plots, 2)
    assert [each.attrs.get("converged") for each in results] == [mark] * 3
    assert ("not converged" in fit.plot_layers(["median"], resolution=2500).get_suptitle()) == bool(draws)
    plots[:2].to_file(tmp_path / "predict.gpkg")
    plots[:2].buffer(500).to_file(tmp_path / "totals.gpkg")
    for command, flags in {"predict": [], "totals": ["--area-unit", "ha", "--resolution", 250]}.items():
        out = tmp_path / f"{command}.csv"
        errors = run(capsys, command, saved, tmp_path / f"{command}.gpkg", "--out", out, *flags)[2]
        assert ("not converged" in errors) == bool(draws)
        assert list(pd.read_csv(out).get("converged", [None] * 2)) == [mark] * 2


@pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
def test_rows_that_were_entered_twice_count_once_unless_other_repeats_differ():
    copied = pd.concat([TABLE, TABLE[:5], TABLE[5:9].assign(x=TABLE["x"] + 1e-9)])
    once, twice = (gn.fit("response ~ a", each, draws=20, **PLANAR) for each in (TABLE, copied))
    assert twice.posterior.equals(once.posterior) and "9 rows, first row 41" in " ".join(twice.notes)
    repeats = pd.concat([TABLE, TABLE[:9], TABLE[9:10].assign(response=0.5)])
    assert "50 observations" in str(gn.fit("response ~ a", repeats, draws=20, **PLANAR))


@pytest.mark.parametrize(
    ("formula", "options"),
    [("v ~ s(a)", {}), ("v ~ a + b + c", {"shrink": True}), ("v ~ a + (1 | crew)", {}), ("v ~ 1", {"time": "year"})],
)
def test_a_term_with_nothing_to_explain_is_shrunk_away(formula, options):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(450, 3)), columns=["a", "b", "c"])
    table[["x", "y"]], table["crew"] = rng.random((225, 2)).repeat(2, axis=0), np.arange(450) % 8
    table["v"], table["year"] = 10 + np.sin(6 * table["x"]) + rng.normal(size=450), np.arange(450) % 2
    fit = gn.fit(formula, table[:150], **options, **PLANAR)
    medians = fit.summary()["q50"]
    assert fit.converged and 0.9 < fit.score(table[150:])["coverage"] < 0.99 and 0.6 < medians["tau2"] < 1.4
    most = 0.25 if "time" in options else 0.1  # an anomaly of a short range cannot be told from the noise
    assert 1e-5 < medians.filter(regex=r"sigma2\[(s|crew|anomaly)").item() < most


@pytest.mark.parametrize("number", SLICE)
def test_a_slice_of_the_sweep(number):
    assert run_case(number)["outcome"] == "passed"


def test_presences_under_a_strong_surface_converge_without_an_extension():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((400, 2)), columns=["x", "y"])
    table["seen"] = 1 * (rng.random(400) < expit(8 * gn.NNGP(table, phi=10.0).simulate(seed=1)))
    fit = gn.fit("seen ~ 1", table, family="binomial", **PLANAR)
    assert fit._posterior.draws.sweeps_per_draw <= 2 and fit.summary()["ess_tail"].min() > 200


@pytest.mark.slow
@pytest.mark.parametrize("number", [50, 455, 224], ids=["t", "another t", "negative binomial"])
def test_chains_do_not_stall_where_a_rough_surface_could_stand_in_for_the_noise(number):
    found = run_case(number)
    assert found["outcome"] == "passed" and found["sweeps"] <= 8
