import numpy as np
import oracles
import pandas as pd
import pytest
from helpers import GRID, UTM, WEST, green_pixels, make_plots, write_raster
from scipy.linalg import block_diag
from scipy.signal import lfilter

import geonngp as gn

SITES, AHEAD = 10, 2


def network(count=6):
    """Simulated stations, the last of them never visited. Period 3 is empty, and the last two lie ahead."""
    rng = np.random.default_rng(0)
    points = rng.random((SITES, 2))
    table = pd.DataFrame(
        [(s, t, *points[s]) for t in range(count + AHEAD) for s in range(SITES)], columns=["s", "t", "x", "y"]
    )
    table["a"] = rng.normal(size=SITES)[table["s"]] + 0.5 * rng.normal(size=len(table))
    table["response"] = 1 + table["a"] + rng.normal(size=SITES)[table["s"]] + rng.normal(size=len(table))
    seen = (table["s"] < SITES - 1) & (table["t"] < count) & (table["t"] != 3) & (rng.random(len(table)) < 0.85)
    return points, table, seen


# The autoregressive model has a sampler for up to six periods, and one for more.
FORMS = [("autoregressive", 6), ("autoregressive", 7), ("random_walk", 6)]


@pytest.mark.parametrize(("form", "count"), [FORMS[0], pytest.param(*FORMS[1], marks=pytest.mark.slow), FORMS[2]])
def test_with_known_parameters_each_form_is_the_kalman_smoother(form, count):
    points, table, seen = network(count)
    known = {"beta": gn.Normal(0.0, 2.0), "tau2": gn.Fixed(0.3), "drift": [gn.Fixed(0.2), gn.Fixed(0.05)]}
    steps, drift, eye = 0.8 * oracles.correlation(points, points, 4.0), np.diag([0.2, 0.05]), np.eye(SITES)
    if form == "random_walk":
        known |= {"sigma2": gn.Fixed(0.8), "phi": gn.Fixed(4.0)}
        start, transition, step, loads = (
            block_diag(4 * np.eye(2), steps),
            np.eye(2 + SITES),
            block_diag(drift, steps),
            eye,
        )
    else:
        known |= {"sigma2": [gn.Fixed(1.2), gn.Fixed(0.8)], "phi": {"lasting": gn.Fixed(2.0), "anomaly": gn.Fixed(4.0)}}
        known |= {"rho": gn.Fixed(0.6), "site": gn.Fixed(0.4)}
        start = block_diag(
            4 * np.eye(2), steps / (1 - 0.36), 1.2 * oracles.correlation(points, points, 2.0) + 0.4 * eye
        )
        transition, step, loads = (
            block_diag(np.eye(2), 0.6 * eye, eye),
            block_diag(drift, steps, 0 * eye),
            np.hstack([eye, eye]),
        )
    periods = [
        (np.column_stack([np.ones(SITES), part["a"], loads]), part, seen[part.index].to_numpy())
        for _, part in table.groupby("t")
    ]
    smoothed = oracles.kalman_smoother(
        start, transition, step, [(H[s], part["response"][s].to_numpy(), 0.3) for H, part, s in periods]
    )

    fit = gn.fit(
        "response ~ a",
        table[seen],
        crs="planar",
        time="t",
        dynamics=form,
        priors=gn.Priors(**known),
        standardize=False,
        seed=1,
    )
    found = fit.predict(table, target="mean")
    mean = np.concatenate([H @ state for (H, *_), (state, _) in zip(periods, smoothed)])
    variance = np.concatenate(
        [(H @ covariance @ H.T).diagonal() for (H, *_), (_, covariance) in zip(periods, smoothed)]
    )
    oracles.assert_normal(found["mean"], found["sd"], mean, variance)
    slopes = fit.summary().loc[[f"a[{t}]" for t in range(count)]]
    oracles.assert_normal(slopes["mean"], slopes["sd"], *np.array([(m[1], c[1, 1]) for m, c in smoothed[:count]]).T)
    joint = fit.sample(table[table["t"] == count + 1], 2000, target="mean").to_numpy()
    H, (_, covariance) = periods[-1][0], smoothed[-1]
    np.testing.assert_allclose(np.cov(joint.T), H @ covariance @ H.T, atol=0.15 * variance[-SITES:].max())


@pytest.mark.slow
@pytest.mark.parametrize(("form", "periods"), FORMS)
def test_the_nugget_and_the_innovations_are_those_of_a_dense_posterior(form, periods):
    points, table, seen = network(periods)
    table, rng = table[seen], np.random.default_rng(1)
    s, t, count, wide = table["s"].to_numpy(), table["t"].to_numpy(), 30_000, gn.LogNormal(-0.7, 0.6)
    near, lag = oracles.correlation(points, points, 4.0)[np.ix_(s, s)], np.abs(t[:, None] - t)
    drift, rho = rng.lognormal(-0.7, 0.6, (count, 1, 1)), rng.uniform(0.1, 0.9, (count, 1, 1))
    tau2, sigma2 = rng.lognormal(-0.7, 0.6, (2, count, periods))
    known = {"beta": gn.Normal(0.0, 2.0), "tau2": wide, "drift": wide, "phi": gn.Fixed(4.0), "sigma2": wide}
    if form == "random_walk":
        covariance = sigma2.cumsum(axis=1)[:, np.minimum.outer(t, t)] * near + tau2[:, t, None] * np.eye(len(t))
        dense = {"tau2[1]": tau2[:, 1], "tau2[4]": tau2[:, 4], "sigma2[0]": sigma2[:, 0], "sigma2[4]": sigma2[:, 4]}
    else:
        known |= {"rho": gn.Uniform(0.1, 0.9), "site": wide}
        covariance = (sigma2[:, :1, None] + sigma2[:, 1:2, None] * rho**lag / (1 - rho**2)) * near
        covariance += tau2[:, :1, None] * np.eye(len(t)) + tau2[:, 1:2, None] * (s[:, None] == s)
        dense = {
            "tau2": tau2[:, 0],
            "sigma2_site": tau2[:, 1],
            "sigma2[lasting]": sigma2[:, 0],
            "sigma2[anomaly]": sigma2[:, 1],
            "rho": rho.ravel(),
        }
    covariance += 4 + drift * np.minimum.outer(t, t)
    y = table["response"].to_numpy()
    logs = -0.5 * (np.linalg.slogdet(covariance)[1] + np.linalg.solve(covariance, y[None, :, None])[..., 0] @ y)
    picks = rng.choice(count, count, p=np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum())
    fit = gn.fit(
        "response ~ 1", table, crs="planar", time="t", dynamics=form, priors=gn.Priors(**known), seed=1, draws=400
    )
    dense = {name: np.log(values[picks]) for name, values in (dense | {"drift[Intercept]": drift.ravel()}).items()}
    oracles.assert_same_posterior(np.log(fit.summary().loc[list(dense)]), dense, median=0.2, tails=0.5)


@pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
@pytest.mark.parametrize("periods", [25, pytest.param(26, marks=pytest.mark.slow)])
def test_a_long_series_gives_back_its_parameters(periods):
    rng = np.random.default_rng(0)
    points = rng.random((40, 2))
    steps = rng.multivariate_normal(np.zeros(40), oracles.correlation(points, points, 4.0), periods)
    anomalies = lfilter([1], [1, -0.6], steps, axis=0)
    table = pd.concat([pd.DataFrame(points, columns=["x", "y"]).assign(t=t, z=own) for t, own in enumerate(anomalies)])
    table["z"] += np.tile(rng.normal(size=40), periods) + 0.3 * rng.normal(size=len(table))
    summary = gn.fit("z ~ 1", table, crs="planar", time="t", draws=80, chains=1, seed=1).summary()
    for name, truth in {"rho": 0.6, "tau2": 0.09, "phi[anomaly]": 4.0}.items():
        mean, sd = summary.loc[name, ["mean", "sd"]]
        assert abs(mean - truth) < 3 * sd and sd < truth / 3


@pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
def test_a_vanishing_drift_gives_one_coefficient_for_all_periods():
    _, table, seen = network()
    priors = gn.Priors(drift=gn.Fixed(1e-30), tau2=gn.Fixed(0.5), sigma2=gn.Fixed(0.5), phi=gn.Fixed(4.0))
    fit = gn.fit(
        "response ~ a", table[seen], crs="planar", time="t", dynamics="random_walk", priors=priors, draws=20, seed=1
    )
    slopes = fit.posterior["beta"].sel(coefficient="a").to_numpy()
    assert np.ptp(slopes, axis=2).max() < 1e-3
    assert slopes.mean() == pytest.approx(1, abs=0.6)


@pytest.fixture(scope="module")
def monthly(tmp_path_factory):
    months, stations = ["2020-11", "2020-12", "2021-01", "2021-02"], make_plots(25)
    table = pd.concat(
        [stations.assign(month=month, response=stations["response"] + k) for k, month in enumerate(months) if k != 2]
    )
    bands = np.array([green_pixels() + k for k in range(5)])[::-1]
    path = write_raster(tmp_path_factory.mktemp("months") / "g.tif", bands, descriptions=[*months, "2021-03"][::-1])
    with pytest.warns(gn.ConvergenceWarning):
        return gn.fit("response ~ green", table, rasters={"green": path}, time="month", draws=20, seed=1), stations


def test_maps_have_a_band_per_period_and_read_their_own_band_of_a_covariate(monthly, tmp_path):
    import rasterio

    fit, times = monthly[0], ["2020-12", "2021-03"]
    maps = fit.predict_raster(times=times, layers=["median"])
    assert maps["median"].dims == ("time", "y", "x")
    assert list(maps["time"].dt.strftime("%Y-%m")) == times
    assert fit.predict_raster(layers=["median"], resolution=2000).sizes["time"] == 4
    pixel = maps["median"].isel(x=7, y=9)
    green = green_pixels()[int((pixel.y - GRID.f) / GRID.e), int((pixel.x - GRID.c) / GRID.a)]
    point = pd.DataFrame({"x": float(pixel.x), "y": float(pixel.y), "month": times, "green": [green + 1, green + 4]})
    np.testing.assert_allclose(fit.predict(point, crs=UTM)["median"], pixel, rtol=1e-6)
    with rasterio.open(fit.write_maps(tmp_path, times=times)["median"]) as written:
        assert list(written.descriptions) == times
        np.testing.assert_array_equal(written.read(), maps["median"])
    with pytest.raises(gn.InputError, match="no band for the period 2021-04"):
        fit.predict_raster(times="2021-04")


def test_forecasts_widen_and_survive_saving(monthly, tmp_path):
    fit = monthly[0]
    point = pd.DataFrame(
        {"x": WEST + 5000, "y": 5_005_000, "green": 1.0, "month": pd.date_range("2021-02", periods=6, freq="MS")}
    )
    found = fit.predict(point)
    assert (np.diff(found["ci_width"]) > 0).all()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(gn.load(tmp_path / "fit.nc").predict(point), found, check_exact=True)
    with pytest.raises(gn.InputError, match="not a period of this fit"):
        fit.predict(point.assign(month="2019-01"))
    assert "Verdict" in fit.report(tmp_path / "report.html").read_text()
