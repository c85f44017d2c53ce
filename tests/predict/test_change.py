"""Change between dates and means over intervals, against dense kriging in space and time."""

import numpy as np
import oracles
import pandas as pd
import pytest
import rasterio
import shapely
from helpers import make_plots, quick, run
from scipy import stats

import geonngp as gn

NOISE, GRID = 0.2, {"bounds": (0, 0, 1, 1), "resolution": 0.25}
PIXELS = np.stack(np.meshgrid(np.arange(0.125, 1, 0.25), np.arange(0.875, 0, -0.25)), axis=-1).reshape(-1, 2)


def visits(revisited):
    rng = np.random.default_rng(0)
    points = np.tile(rng.random((8, 2)), (3, 1)) if revisited else rng.random((24, 2))
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "t": np.repeat([0, 1, 2], 8), "z": rng.normal(size=24)})


def covariance(form, first, second):
    """Of the surfaces, and of a level whose prior is N(0, 1)."""
    near = lambda phi: oracles.correlation(first[:, :2], second[:, :2], phi)  # noqa: E731
    lags, earlier = np.abs(first[:, [2]] - second[:, 2]), np.minimum(first[:, [2]], second[:, 2])
    if form == "along":
        scale = np.array([3, 3, -np.log(0.05) / 6])
        return 1 + 1.2 * near(2) + 0.5 * oracles.correlation(first * scale, second * scale, 1)
    if form == "random_walk":
        return 1 + 0.1 * earlier + 0.5 * near(3) * (earlier + 1)
    return 1 + 0.1 * earlier + 1.2 * near(2) + 0.4 * (near(1) == 1) + 0.5 / (1 - 0.36) * near(3) * 0.6**lags


def fitted(form, table):
    known, options = {"beta": gn.Normal(0.0, 1.0), "tau2": gn.Fixed(NOISE)}, {"time": "t", "dynamics": form}
    pair = {"sigma2": [gn.Fixed(1.2), gn.Fixed(0.5)], "phi": [gn.Fixed(2.0), gn.Fixed(3.0)]}
    if form == "along":
        ranges = {"Intercept,changing": -np.log(0.05) / 3, "Intercept,lasting": -np.log(0.05) / 2, "t": 6.0}
        known |= {"K": gn.Fixed(np.diag([0.5, 1.2])), "range": {name: gn.Fixed(each) for name, each in ranges.items()}}
        options = {"along": "t"}
    elif form == "random_walk":
        known |= {"sigma2": gn.Fixed(0.5), "phi": gn.Fixed(3.0), "drift": gn.Fixed(0.1)}
    else:
        known |= pair | {"rho": gn.Fixed(0.6), "site": gn.Fixed(0.4), "drift": gn.Fixed(0.1)}
    return gn.fit("z ~ 1", table, crs="planar", priors=gn.Priors(**known), neighbors=23, draws=500, seed=1, **options)


def exact(form, table, times, weights):
    """Return the mean and covariance of a weighted sum over times, at the pixels."""
    new = np.vstack([np.column_stack([PIXELS, np.full(16, t)]) for t in times])
    both = np.vstack([table[["x", "y", "t"]], new])
    joint = covariance(form, both, both) + np.diag(NOISE * (np.arange(len(both)) < 24))
    (mean, spread), sums = oracles.condition(joint, np.arange(24), table["z"]), np.kron(weights, np.eye(16))
    return sums @ mean[24:], sums @ spread[24:, 24:] @ sums.T


@pytest.mark.parametrize(
    ("form", "revisited"), [("along", True), ("along", False), ("autoregressive", True), ("random_walk", True)]
)
def test_change_is_that_of_dense_kriging(form, revisited):
    table = visits(revisited)
    fit, (mean, spread) = fitted(form, table), exact(form, table, [1, 2], [-1, 1])
    maps = fit.predict_raster(change=(1, 2), target="mean", **GRID)
    oracles.assert_normal(maps["mean"].values.ravel(), maps["sd"].values.ravel(), mean, spread.diagonal())
    np.testing.assert_allclose(
        maps["prob_increase"].values.ravel(), stats.norm.cdf(mean / spread.diagonal() ** 0.5), atol=0.07
    )
    of_plots = fit.predict_raster(change=(1, 2), tile_size=3, **GRID)
    oracles.assert_normal(
        of_plots["median"].values.ravel(), of_plots["sd"].values.ravel(), mean, spread.diagonal() + 2 * NOISE
    )
    assert of_plots.equals(fit.predict_raster(change=(1, 2), **GRID))
    area = fit.area_summary(shapely.box(0, 0, 1, 1), change=(1, 2), resolution=0.25).iloc[0]
    oracles.assert_normal(area["mean"], area["mean_sd"], mean.mean(), spread.mean())
    assert area["prob_increase"] == pytest.approx(stats.norm.cdf(mean.mean() / spread.mean() ** 0.5), abs=0.07)
    earlier, later = (table["z"][table["t"] == t].to_numpy() for t in (1, 2))
    error = stats.sem(later - earlier) if revisited else np.hypot(stats.sem(earlier), stats.sem(later))
    assert (area["plots"], area["design_mean"], area["design_se"]) == pytest.approx(
        (16 - 8 * revisited, (later - earlier).mean(), error)
    )
    points = pd.DataFrame(np.tile(PIXELS, (2, 1)), columns=["x", "y"]).assign(t=np.repeat([1, 2], 16))
    draws = fit.sample(points, 1000, target="mean").to_numpy()
    np.testing.assert_allclose((draws[:, 16:] - draws[:, :16]).std(axis=0), spread.diagonal() ** 0.5, rtol=0.14)


@pytest.mark.parametrize("form", ["along", "autoregressive"])
def test_the_mean_over_an_interval_is_that_of_dense_kriging(form, tmp_path):
    table, times = visits(True), (np.arange(40) + 0.5) / 20 if form == "along" else [0, 1, 2]
    fit, (mean, spread) = fitted(form, table), exact(form, table, times, np.full(len(times), 1 / len(times)))
    asked = {"at" if form == "along" else "times": [(0, 2), "0-1"]}
    with rasterio.open(fit.write_maps(tmp_path, layers=["mean", "sd"], **asked, **GRID)["sd"]) as raster:
        assert raster.descriptions == ("0-2", "0-1")
        oracles.assert_normal(
            rasterio.open(tmp_path / "mean.tif").read(1).ravel(),
            raster.read(1).ravel(),
            mean,
            spread.diagonal() + NOISE,
        )
    area = fit.area_summary(shapely.box(0, 0, 1, 1), resolution=0.25, **asked)
    assert area["t"].tolist() == ["0-2", "0-1"] and area["mean"].iloc[0] == pytest.approx(
        mean.mean(), abs=0.2 * spread.mean() ** 0.5
    )


@pytest.fixture(scope="module")
def soil():
    table = make_plots(90).assign(depth=["0-5", "5 – 15 cm", "15-30"] * 30)
    return table, quick("w ~ depth", table, along="depth", priors=None)


def test_depths_written_as_intervals_count_as_their_middles(soil, tmp_path, capsys):
    table, fit = soil
    middles = table.assign(depth=[2.5, 10, 22.5] * 30)
    pd.testing.assert_frame_equal(fit.predict(table), fit.predict(middles))
    assert fit._data.design.along.low == 2.5
    fit.save(tmp_path / "fit.nc")
    for flags, name in ((["--at=0-5"], "0-5"), (["--change", "0-5", "15-30"], "15-30 minus 0-5")):
        assert not run(
            capsys, "map", tmp_path / "fit.nc", "--resolution=2000", "--out", tmp_path, "--overwrite", *flags
        )[0]
        assert rasterio.open(tmp_path / "median.tif").descriptions == (name,)
    with pytest.raises(gn.InputError, match="row 2 .* has '5-Oct'"):
        gn.fit("response ~ 1", table.assign(depth=["0-5", "5-Oct"] * 45), along="depth")


def test_cells_may_have_a_row_for_each_date():
    table = visits(True).assign(a=np.arange(24) % 5)
    fit = quick("z ~ a", table, crs="planar", along="t", priors=None)
    cells = pd.DataFrame(np.tile(PIXELS, (2, 1)), columns=["x", "y"]).assign(
        t=np.repeat([0, 2], 16), a=np.arange(32) / 8
    )
    found = fit.area_summary(shapely.box(0, 0, 1, 1), cells=cells, change=(0, 2))
    assert found["mean"][0] == pytest.approx(np.diff(fit.predict(cells)["mean"].groupby(cells["t"]).mean())[0])
    with pytest.raises(gn.InputError, match="no row for 1"):
        fit.area_summary(shapely.box(0, 0, 1, 1), cells=cells, at=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"change": (2.5, 60)}, "60 lies outside the data, which run from 2.5 to 22.5"),
        ({"change": (10, 2.5)}, "the earlier first"),
        ({"change": 10}, "the earlier and the later"),
        ({"change": (2.5, 10), "at": 5}, "Leave at= out"),
        ({"at": [(100, 200)]}, "outside the data"),
        ({"at": [(15, 5)]}, "runs backward"),
    ],
)
def test_dates_that_cannot_be_used_are_refused(soil, svc, arguments, message):
    with pytest.raises(gn.InputError, match=message):
        soil[1].predict_raster(**arguments)
    with pytest.raises(gn.InputError, match="needs a fit"):
        svc.predict_raster(**arguments)


@pytest.mark.filterwarnings("ignore::geonngp.ConvergenceWarning")
def test_a_change_that_all_places_share_is_a_term_unless_the_formula_holds_it():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((80, 2)), columns=["x", "y"]).assign(year=[2010, 2020] * 40, visit=["a", "b"] * 40)
    table["z"] = 0.1 * table["year"] + rng.normal(size=80)
    options = {"along": "year", "crs": "planar", "family": "gaussian", "draws": 30, "seed": 1}
    fit = gn.fit("z ~ 1", table, **options)
    plain = np.diff(table.groupby("year")["z"].mean())[0]
    assert fit.area_summary(shapely.box(0, 0, 1, 1), change=(2010, 2020), resolution=0.1)["mean"][0] == pytest.approx(
        plain, abs=0.1
    )
    assert "'year' was added as a term" in " ".join(fit.notes)
    assert "year" not in gn.fit("z ~ visit", table, **options).summary().index
