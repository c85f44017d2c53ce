"""The choice of a process, on simulated data whose right model is known."""

import numpy as np
import oracles
import pandas as pd
import pytest
from helpers import run

import geonngp as gn
from geonngp.inference.selection._forms import Form, possible_forms
from geonngp.inference.selection._moves import transformed, with_terms

pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
TABLE, RNG = oracles.simulate(700, 1), np.random.default_rng(0)
TABLE["amount"] = np.exp(1.5 * np.sin(2 * TABLE["a"]) + 0.7 * TABLE["w"] + RNG.normal(0, 0.2, 700))
TRAIN, TEST = TABLE[:300], TABLE[300:]
SHORT = {"crs": "planar", "draws": 30, "seed": 1}
SURFACE = {"anisotropic": False, "kernel": "exponential", "scales": 1, "spread": None}  # given, so not chosen
Z = RNG.normal(size=400)


@pytest.fixture(scope="module")
def chosen():
    return gn.fit("amount ~ a", TRAIN, **SHORT)


def test_by_default_it_finds_a_logarithm_and_a_curve(chosen):
    assert chosen.recipe["formula"] == "log(amount) ~ s(a)"
    assert "positive amounts" in chosen.notes[0] and "is a stack" in chosen.notes[-1]
    assert chosen.candidates["chosen"].sum() == 1 and set(chosen.candidates["step"]) == {"response", "trend", "surface"}
    with pytest.warns(gn.DataWarning, match="intervals reach below zero.*auto=True"):
        plain = gn.fit("amount ~ a", TRAIN, auto=False, **SHORT)
    scores = chosen.score(TEST, scale="response")
    assert scores["crps"] < 0.5 * plain.score(TEST)["crps"] and 0.9 < scores["coverage"] < 0.99
    assert plain.candidates.empty and plain.recipe == {"formula": "amount ~ a", "family": "gaussian"}


def test_the_recipe_gives_the_same_draws_and_is_saved(chosen, tmp_path):
    chosen.save(tmp_path / "fit.nc")
    loaded = gn.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.candidates, chosen.candidates)
    pd.testing.assert_frame_equal(gn.fit(data=TRAIN, **loaded.recipe, **SHORT).predict(TEST), chosen.predict(TEST))


def test_where_there_is_no_stack_it_tries_a_forest_as_a_term():
    fit = gn.fit("log(amount) ~ a + w", TRAIN[:80], auto=True, error_sd=0.05, **SHORT, **SURFACE)
    assert "a forest of the covariates" in set(fit.candidates["candidate"]) and "stack" not in " ".join(fit.notes)


def test_one_seed_gives_one_choice_on_threads_or_a_cluster_and_in_any_order_of_rows(cluster):
    options = SHORT | SURFACE | {"auto": True, "draws": 8}
    first = gn.fit("amount ~ a + w", TRAIN[:80], threads=1, **options)
    second = gn.fit("amount ~ a + w", TRAIN[:80][::-1], scheduler=cluster, **options)
    pd.testing.assert_frame_equal(first.validate(scheduler=cluster), first.validate(threads=1))
    pd.testing.assert_frame_equal(first.candidates, second.candidates)
    pd.testing.assert_frame_equal(first.predict(TEST), second.predict(TEST))
    assert "surface" not in set(first.candidates["step"])


def test_it_keeps_what_was_written_and_a_candidate_that_fails_is_a_row():
    table = TRAIN[:120].assign(catch=lambda t: t["amount"] * (t["w"] + Z[:120] > 0))
    fit = gn.fit("log(catch) ~ 1", table, auto=True, **SHORT, **SURFACE)
    assert fit.recipe == {"formula": "log(catch) ~ 1", "family": "hurdle"}
    assert "log() fails" in fit.candidates["problem"][0] and np.isnan(fit.candidates["crps"][0])
    assert gn.fit("catch ~ 1", table, auto=True, family="gaussian", **SHORT, **SURFACE).recipe["family"] == "gaussian"


@pytest.mark.parametrize(
    ("values", "extras", "form"),
    [
        (1.0 * (Z > 0), (), Form(family="binomial")),
        (RNG.binomial(9, 0.5, 400), ("trials",), Form(family="binomial")),
        (RNG.poisson(np.exp(Z)), (), Form(family="poisson")),
        (np.round(np.exp(4 + Z)), (), Form("log")),
        (np.round(np.exp(4 + Z)), ("offset",), Form(family="poisson")),
        (1 / (1 + np.exp(2 * Z)), (), Form("logit")),
        (np.clip(0.5 + Z / 2, 0, 1), (), Form(family="beta")),
        (np.exp(3 + Z) * (Z[::-1] > 0), (), Form("boxcox", "hurdle")),
        (np.append(np.exp(3 + Z), 0), (), Form("sqrt")),
        (7 + Z / 2, (), Form()),
        (np.clip(60 + 30 * Z, 0, 100), (), Form("bounded({}, 0, 100)")),
        (Z, (), Form()),
    ],
)
def test_the_values_tell_what_kind_of_response_it_is(values, extras, form):
    assert possible_forms("z", values, extras, None, False, False, False).simplest[0] == form


def test_rewriting_leaves_the_rest_of_a_formula_alone():
    text = "`a ~ b` ~ Elev + I(elev + 1) + `x + y` + (1 | crew)"
    assert (
        with_terms(transformed(text, "log"), ["s(elev)"], ["elev"])
        == "log(`a ~ b`) ~ I(elev + 1) + `x + y` + (1 | crew) + s(elev)"
    )


def test_with_few_plots_it_takes_the_simplest_model_from_the_shell(tmp_path, capsys):
    TRAIN[:20].to_csv(points := tmp_path / "plots.csv", index=False)
    flags = ["--auto", "--crs", "planar", "--draws", 8, "--out", tmp_path / "fit.nc"]
    status, text, _ = run(capsys, "fit", points, "--formula", "amount ~ a", "--seed", 1, *flags)
    assert status == 0 and "20 places are too few" in text and "Formula: log(amount) ~ a" in text


def test_more_listed_covariates_than_rows_are_shrunk():
    many = pd.DataFrame(RNG.normal(size=(25, 250))).add_prefix("a_covariate_with_a_long_name_")
    table = pd.concat([TRAIN[:25], many], axis=1)
    assert gn.fit(f"response ~ {' + '.join(many)}", table, auto=True, varying=[], **SHORT | {"draws": 8}).recipe[
        "shrink"
    ]


def test_overdispersed_counts_get_the_warning():
    counts = RNG.negative_binomial(0.3, 0.03, 300)
    with pytest.warns(gn.DataWarning, match="far from the distribution.*auto=True"):
        gn.fit("z ~ a", TRAIN.assign(z=counts), family="poisson", varying=[], **SHORT)


def test_a_new_value_that_the_chosen_form_cannot_take_is_scored_as_a_miss(chosen):
    with pytest.warns(gn.DataWarning, match="1 of these values lie beyond a bound"):
        scores = chosen.score(TEST[:1].assign(amount=-5.0), scale="response")
    found = chosen.predict(TEST[:1]).iloc[0]
    assert scores["coverage"] == 0 and scores["mae"] == pytest.approx(found["mean"] + 5, rel=0.01)
    assert found["lower"] + 5 < scores["crps"] < scores["mae"]
