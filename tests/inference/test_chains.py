"""What the chains promise: the same draws on any threads, priors as stated, and finite fits of awkward data."""

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats

import geonngp as gn
from geonngp._resources import Pool
from geonngp.inference._posterior import prior_dataset, rows_of

PLANAR = {"auto": False, "crs": "planar", "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")


def surface(n, seed, noise=0.1, **options):
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    w = gn.NNGP(points, neighbors=30, **options).simulate(seed=seed)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": w + noise * rng.normal(size=n)})


def test_draws_do_not_depend_on_the_threads():
    table = surface(1600, 0, phi=8.0)
    one, *others = (gn.fit("z ~ 1", table, draws=30, threads=threads, **PLANAR) for threads in (1, 2, 5))
    for other in others:
        assert other.posterior.equals(one.posterior)
        assert other.predict(table[:20]).equals(one.predict(table[:20]))
    assert not gn.fit("z ~ 1", table, draws=30, crs="planar", auto=False, seed=2).posterior.equals(one.posterior)


@pytest.mark.parametrize(("memory", "threads"), [(1e9, 6), (1e6, 2)])
def test_spare_threads_are_used_only_where_memory_allows(monkeypatch, memory, threads):
    pools = []
    monkeypatch.setattr("geonngp.inference._fitting.memory_limit", lambda: memory)
    monkeypatch.setattr("geonngp.inference._fitting.Pool", lambda count: pools.append(count) or Pool(count))
    gn.fit("z ~ 1", surface(1600, 0, phi=8.0), draws=8, threads=6, **PLANAR)
    assert max(pools) == threads


def test_a_random_seed_is_recorded():
    first = gn.fit("response ~ a", oracles.simulate(30, 0), crs="planar", varying=[], draws=20)
    assert gn.fit(
        "response ~ a", oracles.simulate(30, 0), crs="planar", varying=[], draws=20, seed=first.seed
    ).posterior.equals(first.posterior)


@pytest.mark.parametrize(
    ("priors", "expected"),
    [
        (
            gn.Priors(K=gn.InverseWishart(6, [[2, 0], [0, 0.02]]), phi=gn.Gamma(3, 0.5), tau2=gn.Exponential(2)),
            {
                "sigma2[a]": stats.invgamma(2.5, scale=0.01),
                "phi[a]": stats.gamma(3, scale=2),
                "tau2": stats.expon(scale=0.5),
            },
        ),
        (
            gn.Priors(sigma2=gn.InverseGamma(3, 2), range={"a": gn.Uniform(0.1, 0.9)}, nu=gn.Uniform(0.2, 2)),
            {
                "sigma2[a]": stats.invgamma(3, scale=2),
                "range[a]": stats.uniform(0.1, 0.8),
                "nu[a]": stats.uniform(0.2, 1.8),
                "corr[Intercept,a]": stats.uniform(-1, 2),
            },
        ),
    ],
)
def test_priors_hold_in_the_users_units(priors, expected):
    table = oracles.simulate(12, 0)
    table["a"] = 3 * table["a"] + 2
    fit = gn.fit(
        "response ~ a",
        table,
        varying=["Intercept", "a"],
        kernel="matern" if priors.nu else "exponential",
        priors=priors,
        draws=8,
        chains=1,
        **PLANAR,
    )
    draws = dict(rows_of(prior_dataset(fit._posterior.structure)))
    for name, distribution in expected.items():
        assert stats.kstest(draws[name].ravel(), distribution.cdf).statistic < 0.06, name


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_smoothness_is_recovered(nu):
    fit = gn.fit(
        "z ~ 1",
        surface(1200, 1, noise=0.03, phi=12 * np.sqrt(nu), kernel=gn.Matern(nu)),
        kernel="matern",
        draws=90,
        **PLANAR,
    )
    found = fit.summary().loc["nu[Intercept]"]
    assert abs(found["q50"] - nu) < 3 * found["sd"]
    assert found["sd"] < 0.2 * nu


def test_a_direction_and_a_ratio_of_ranges_are_recovered():
    table, angle = surface(1200, 2, phi=15.0), np.radians(30)
    across, along = table["x"].copy(), 3 * table["y"]
    table["x"], table["y"] = (
        across * np.cos(angle) + along * np.sin(angle),
        along * np.cos(angle) - across * np.sin(angle),
    )
    summary = gn.fit("z ~ 1", table, anisotropic=True, draws=90, **PLANAR).summary()
    assert summary.loc["anisotropy_direction", "q50"] == pytest.approx(30, abs=6)
    assert summary.loc["anisotropy_ratio", "q50"] == pytest.approx(3, rel=0.2)


def test_a_dense_second_outcome_lowers_the_first_ones_error():
    table, rng = surface(500, 3, noise=0, phi=10.0), np.random.default_rng(0)
    table["first"], table["second"] = (
        table["z"] + 0.2 * rng.normal(size=500),
        5 - 2 * table["z"] + 0.4 * rng.normal(size=500),
    )
    train = table.assign(first=table["first"].where(table.index < 60))
    alone = gn.fit("first ~ 1", train[:60], draws=90, **PLANAR).score(table[60:])
    together = gn.fit(["first ~ 1", "second ~ 1"], train, draws=90, **PLANAR).score(table[60:])["first"]
    assert together["rmse"] < 0.6 * alone["rmse"]


@pytest.mark.parametrize(
    ("table", "options", "note"),
    [
        (lambda: surface(400, 4, noise=1, phi=5.0, sigma2=1e-9), {}, "little spatial signal"),
        (lambda: surface(400, 4, noise=0, phi=5.0), {}, "nugget of z from zero"),
        (lambda: surface(400, 4, noise=0.02, phi=0.05), {}, "longer than the study area"),
        (
            lambda: surface(600, 4, noise=0.05, phi=3.0, kernel="gaussian"),
            {"kernel": "gaussian"},
            "Gaussian kernel is singular",
        ),
    ],
)
def test_awkward_data_give_a_finite_fit_and_a_note(table, options, note):
    fit = gn.fit("z ~ 1", table(), draws=90, **options, **PLANAR)
    assert np.isfinite(fit.summary().to_numpy()).all()
    assert np.isfinite(fit.predict_raster(resolution=0.1).to_dataarray()).all()
    assert note in " ".join(fit.notes)


def test_chains_with_too_few_draws_warn_everywhere(tmp_path):
    with pytest.warns(gn.ConvergenceWarning, match="more draws"):
        fit = gn.fit("response ~ a", oracles.simulate(40, 0), draws=12, **PLANAR)
    assert not fit.converged
    assert "have not converged" in str(fit)
    assert "do not rely on the intervals" in fit.report(tmp_path / "report.html").read_text()
